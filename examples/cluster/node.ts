// One node. Start as many as you like against the same Redis.

import { method } from 'wirepeer';
import { redisBackplane } from 'wirepeer/redis';
import { serve } from 'wirepeer/server';
import { z } from 'zod';

interface MemberApi {
  said(params: { text: string }): void;
  name(): string;
}

const open = method.for<MemberApi>();
const params = z.object({ room: z.string() });
const methods = {
  join: open({ params }, ({ room }, { peer, server }) => server.room(room).join(peer)),
  say: open({ params: params.extend({ text: z.string() }) }, ({ room, text }, { peer, server }) =>
    server.room(room).notify('said', { text }, { except: peer }),
  ),
  /** Asks each member for its name, whichever node it is on. */
  rollCall: open({ params }, async ({ room }, { server }) => {
    const ids = await server.room(room).members();
    return Promise.all(ids.map((id) => server.peer(id).request('name')));
  }),
};

const server = await serve({
  port: Number(process.env.PORT ?? 0),
  backplane: redisBackplane({ url: process.env.REDIS_URL, prefix: 'example' }),
  methods,
});
export type App = typeof server;

process.once('SIGTERM', () => void server.close());
console.log(server.url);
