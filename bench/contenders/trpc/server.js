import { EventEmitter, on } from 'node:events';
import { initTRPC } from '@trpc/server';
import { applyWSSHandler } from '@trpc/server/adapters/ws';
import { listen } from '../listen.js';

export async function serve({ methods, streams }, { token } = {}) {
  const t = initTRPC.create();
  // A procedure gets no input without a parser. No contender checks params, so this one does not.
  const procedure = t.procedure.input((params) => params);
  const events = new EventEmitter().setMaxListeners(0);
  const routes = {
    news: t.procedure.subscription(async function* ({ signal }) {
      for await (const [params] of on(events, 'news', { signal })) yield params;
    }),
  };
  for (const [name, handler] of Object.entries(methods)) {
    routes[name] = procedure.query(({ input }) => handler(input));
  }
  for (const [name, generate] of Object.entries(streams)) {
    routes[name] = procedure.subscription(({ input }) => generate(input));
  }
  const wss = await listen();
  function logIn({ info }) {
    if (info.connectionParams?.token !== token) throw new Error('Refused');
    return {};
  }
  applyWSSHandler({ wss, router: t.router(routes), createContext: token && logIn });
  return { port: wss.address().port, broadcast: (params) => events.emit('news', params) };
}
