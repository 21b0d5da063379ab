import { createServer } from 'node:http';
import { setTimeout as delay } from 'node:timers/promises';
import { type Handlers, method } from 'wirepeer';
import { serve } from 'wirepeer/server';
import { z } from 'zod';
import type { ChatMessage, PageApi, ServerApi } from './api.js';
import { serveAssets } from './assets.js';
import { cutLink, trackLink } from './scissors.js';

interface Guest {
  name: string;
}

const NAMES = ['Otter', 'Heron', 'Lynx', 'Wren', 'Marten', 'Ibis', 'Vole', 'Tern'];
const MAX_HISTORY = 100;

let history: ChatMessage[] = [];
let arrivals = 0;

const methods: Handlers<ServerApi, PageApi, Guest> = {
  say: method({ params: z.object({ text: z.string().min(1).max(500) }) }, ({ text }, { peer }) => {
    const message = { from: peer.data.name, text };
    history = [...history, message].slice(-MAX_HISTORY);
    server.broadcast('message', message);
  }),

  async clear(_, { peer, signal }) {
    const question = 'Clear the chat for everyone?';
    if (!(await peer.request('confirm', { question }, { signal, timeout: Infinity }))) return false;
    history = [];
    server.broadcast('cleared', { by: peer.data.name });
    return true;
  },

  async *work(_, { signal }) {
    for (let percent = 1; percent <= 100; percent++) yield await delay(40, percent, { signal });
  },
};

const http = createServer((request, response) => {
  if (request.url?.startsWith('/cut?')) cutLink(request, response);
  else serveAssets(request, response);
});
http.on('upgrade', trackLink);

const server = await serve<PageApi, Guest>({ server: http, path: '/rpc', methods });

function announcePresence(): void {
  server.broadcast('presence', { names: [...server.peers].map(({ data }) => data.name) });
}

server.on('connection', (peer) => {
  const round = Math.floor(arrivals / NAMES.length);
  peer.data = { name: NAMES[arrivals++ % NAMES.length] + (round ? ` ${round + 1}` : '') };
  peer.notify('welcome', { name: peer.data.name, history });
  peer.on('close', announcePresence);
  announcePresence();
});

http.listen(Number(process.env.PORT ?? 8080), '127.0.0.1', () => {
  console.log(`Chat is at http://127.0.0.1:${server.port}/ (open it in two windows)`);
});
