// Serves the built page, and one counter that every visitor shares.

import { preview } from 'vite';
import { serve } from 'wirepeer/server';

const site = await preview({
  preview: { host: '127.0.0.1', port: Number(process.env.PORT ?? 8080) },
});

let count = 0;
let connections = 0;

const server = await serve({
  server: site.httpServer,
  path: '/rpc',
  methods: {
    read: () => ({ count, connections }),
    increment: () => server.broadcast('changed', { count: ++count, connections }),
  },
});
server.on('connection', () => connections++);
console.log(`Open http://127.0.0.1:${server.port}/`);
