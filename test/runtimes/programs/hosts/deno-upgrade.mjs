/* global Deno */

// Each path takes a socket that is still connecting in another way, and uses it at once.

import { Peer } from 'wirepeer';
import { createServer } from 'wirepeer/web';

function greetAndClose(peer) {
  peer.notify('news', [peer.state]);
  peer.close(4003, 'Bye');
}

const server = await createServer();
server.on('connection', greetAndClose);

Deno.serve(
  { hostname: '127.0.0.1', port: 0, onListen: ({ port }) => console.log(`port ${port}`) },
  (request) => {
    const { pathname } = new URL(request.url);
    if (pathname === '/fetch') return server.fetch(request, () => Deno.upgradeWebSocket(request));
    const { socket, response } = Deno.upgradeWebSocket(request);
    if (pathname === '/accept') server.accept(socket);
    else greetAndClose(new Peer(socket));
    return response;
  },
);
