import { createServer } from 'node:http';
import { setTimeout as delay } from 'node:timers/promises';
import { method } from 'wirepeer';
import { serve } from 'wirepeer/server';
import { z } from 'zod';
import type { ChatMessage, Guest, PageApi } from './api.js';
import { serveAssets } from './assets.js';
import { cutLink, trackLink } from './scissors.js';

const NAMES = ['Otter', 'Heron', 'Lynx', 'Wren', 'Marten', 'Ibis', 'Vole', 'Tern'];
const MAX_HISTORY = 100;

let history: ChatMessage[] = [];
let arrivals = 0;

const open = method.for<PageApi, Guest>();
const methods = {
  say: open(
    { params: z.object({ text: z.string().min(1).max(500) }) },
    ({ text }, { peer, server }) => {
      const message = { from: peer.data.name, text };
      history = [...history, message].slice(-MAX_HISTORY);
      server.broadcast('message', message);
    },
  ),

  /** Asks the caller to confirm first. */
  clear: open({}, async (_, { peer, server, signal }) => {
    const question = 'Clear the chat for everyone?';
    if (!(await peer.remote.confirm({ question }, { signal, timeout: Infinity }))) return false;
    history = [];
    server.broadcast('cleared', { by: peer.data.name });
    return true;
  }),

  here: open({}, (_, context) =>
    context.server.presence<Guest>('chat').join(context, context.peer.data),
  ),

  /** A pretend job that reports how far it has come, from 1 to 100. */
  work: open({}, async function* (_, { signal }) {
    for (let percent = 1; percent <= 100; percent++) yield await delay(40, percent, { signal });
  }),
};

const http = createServer((request, response) => {
  if (request.url?.startsWith('/cut?')) cutLink(request, response);
  else serveAssets(request, response);
});
http.on('upgrade', trackLink);

// `data` stands in until the `connection` listener has chosen a name.
const server = await serve({ server: http, path: '/rpc', methods, data: { name: '' } });
export type App = typeof server;

server.on('connection', (peer) => {
  const round = Math.floor(arrivals / NAMES.length);
  peer.data = { name: NAMES[arrivals++ % NAMES.length] + (round ? ` ${round + 1}` : '') };
  peer.notify('welcome', { name: peer.data.name, history });
});

http.listen(Number(process.env.PORT ?? 8080), '127.0.0.1', () => {
  console.log(`Chat is at http://127.0.0.1:${server.port}/ (open it in two windows)`);
});
