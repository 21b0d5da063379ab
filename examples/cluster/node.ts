// One node. Start as many as you like against the same Redis.

import type { Handlers } from 'wirepeer';
import { redisBackplane } from 'wirepeer/redis';
import { serve } from 'wirepeer/server';
import type { MemberApi, NodeApi } from './api.js';

const methods: Handlers<NodeApi, MemberApi> = {
  join: ({ room }, { peer }) => server.room(room).join(peer),
  say: ({ room, text }, { peer }) => server.room(room).notify('said', { text }, { except: peer }),
  async rollCall({ room }) {
    const ids = await server.room(room).members();
    return Promise.all(ids.map((id) => server.peer(id).request('name')));
  },
};

const server = await serve<MemberApi>({
  port: Number(process.env.PORT ?? 0),
  backplane: redisBackplane({ url: process.env.REDIS_URL, prefix: 'example' }),
  methods,
});
process.once('SIGTERM', () => void server.close());
console.log(server.url);
