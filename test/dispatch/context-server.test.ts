import { expect, test } from 'vitest';
import { method, Peer, socketPair } from 'wirepeer';
import { createServer } from 'wirepeer/web';
import { z } from 'zod';
import { closing } from '../support/cleanup.js';
import { client, collect, pair, request, server } from '../support/peers.js';

/** Options whose middleware, guard and handlers each note the server that they were given. */
function noting() {
  const seen: unknown[] = [];
  const note = ({ server }: { server?: unknown }) => void seen.push(server);
  const guarded = method.with(z.object({}), note);
  const options = {
    middleware: [(context: object, next: () => unknown) => (note(context), next())],
    methods: {
      call: guarded({}, (_, context) => note(context)),
      feed: guarded({}, async function* (_, context) {
        yield note(context);
      }),
    },
  };
  const expectOnly = (wanted: unknown) =>
    expect(seen.splice(0).map((server) => server === wanted)).toEqual([true, true, true]);
  return { options, expectOnly };
}

const post = {
  method: 'POST',
  headers: { 'content-type': 'application/json' },
  body: JSON.stringify(request(1, 'call')),
};

test('each server of serve gives itself, on a socket and in a POST', async () => {
  const { options, expectOnly } = noting();
  const start = () => server({ ...options, http: true });
  for (const own of [await start(), await start()]) {
    const peer = client(own.url);
    await peer.request('call');
    expectOnly(own);
    await collect(peer.stream('feed'));
    expectOnly(own);
    await (await fetch(own.url.replace('ws', 'http'), post)).text();
    expectOnly(own);
  }
});

test('so does that of createServer', async () => {
  const { options, expectOnly } = noting();
  const own = closing(await createServer({ ...options, http: true }));
  const [ours, theirs] = socketPair();
  own.accept(ours);
  await closing(new Peer(theirs)).request('call');
  expectOnly(own);
  await own.fetch(new Request('http://127.0.0.1/', post));
  expectOnly(own);
});

test('a peer that is no part of a server has none', async () => {
  const { options, expectOnly } = noting();
  await pair(options).caller.request('call');
  expectOnly(undefined);
});
