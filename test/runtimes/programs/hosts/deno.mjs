/* global Deno */

import { createServer } from 'wirepeer/web';
import { startApp } from './app.mjs';

const server = await startApp(createServer);
Deno.serve(
  { hostname: '127.0.0.1', port: 0, onListen: ({ port }) => console.log(`port ${port}`) },
  (request) => server.fetch(request, () => Deno.upgradeWebSocket(request)),
);
