import crossws from 'crossws/adapters/node';
import { serve } from '@hono/node-server';
import { createServer } from 'wirepeer/web';
import { startApp } from './app.mjs';

const server = await startApp(createServer);
const adapter = crossws({ hooks: server.hooks });
serve({ hostname: '127.0.0.1', port: 0, fetch: (request) => server.fetch(request) }, ({ port }) =>
  console.log(`port ${port}`),
).on('upgrade', adapter.handleUpgrade);
