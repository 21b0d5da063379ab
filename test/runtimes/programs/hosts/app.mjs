// The one application that every host serves.

import { richValues } from 'wirepeer';

/** `start` is `serve` or `createServer`. */
export async function startApp(start, more) {
  let release;
  const server = await start({
    ...more,
    path: '/rpc',
    http: true,
    values: richValues,
    origins: ['https://app.test'],
    heartbeat: { interval: 200, timeout: 1500 },
    limits: { maxMessageBytes: 2_000_000, maxBufferedBytes: 30_000_000 },
    authenticate: async ({ url }) => {
      if (url.includes('held')) await new Promise((resolve) => (release = resolve));
      return !url.includes('stranger') && { query: url.split('?')[1] ?? '' };
    },
    login: (token, { request, data }) => {
      const header = request.headers.get?.('x-note') ?? request.headers['x-note'] ?? '';
      return token.startsWith('user') && { user: token, header, ...data };
    },
    resume: { identity: ({ user }) => ({ user }) },
    methods: {
      whoami: (_, { peer }) => peer.data,
      greet: async (_, { peer }) => `Hello, ${await peer.request('name')}`,
      echo: (params) => params,
      join: (_, { peer }) => server.room('all').join(peer),
      say: (params) => server.room('all').notify('news', params),
      async *count([to]) {
        for (let n = 1; n <= to; n++) yield n;
      },
      add: ([item]) => server.topic('t').publish(item),
      feed: (_, { cursor, signal }) => server.topic('t').read({ after: cursor, signal }),
      async flood([count, drains], { peer }) {
        for (let n = 0; n < count; n++) {
          peer.notify('news', [n, 'x'.repeat(1_000_000)]);
          if (drains) await peer.drain();
        }
      },
      isHolding: () => !!release,
      release: () => release(),
      peers: () => server.peers.size,
      shutDown: () => void setTimeout(() => server.close(), 10),
    },
  });
  return server;
}
