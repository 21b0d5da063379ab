import { serve } from '@hono/node-server';
import { createServer } from 'wirepeer/web';
import { startApp } from './app.mjs';

const { default: crossws } = await import(`${process.argv[2]}/adapters/node`);
const server = await startApp(createServer);
const adapter = crossws({ hooks: server.hooks });
serve({ hostname: '127.0.0.1', port: 0, fetch: (request) => server.fetch(request) }, ({ port }) =>
  console.log(`port ${port}`),
).on('upgrade', (request, socket, head) => {
  // With 0.3, as in Nitro 2, our hook can reach the socket and does this itself.
  if (process.argv[2] === 'crossws') socket.on('error', () => {});
  adapter.handleUpgrade(request, socket, head);
});
