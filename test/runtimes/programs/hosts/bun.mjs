/* global Bun */

import { createServer } from 'wirepeer/web';
import { startApp } from './app.mjs';

const { default: crossws } = await import(`${process.argv[2]}/adapters/bun`);
const server = await startApp(createServer);
const adapter = crossws({ hooks: server.hooks });
const { port } = Bun.serve({
  hostname: '127.0.0.1',
  port: 0,
  websocket: adapter.websocket,
  fetch: (request, bun) =>
    request.headers.get('upgrade')?.toLowerCase() === 'websocket'
      ? adapter.handleUpgrade(request, bun)
      : server.fetch(request),
});
console.log(`port ${port}`);
