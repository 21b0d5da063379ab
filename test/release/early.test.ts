// What the current build does with an end that lacks login, topics and held calls.

import { expect, test, vi } from 'vitest';
import { events, failure, gate, Inbox, never } from '../support/peers.js';
import { current, early, late } from './builds.js';

test('an early 0.1.0 client reads a topic, and hears of the shutdown that ends it', async () => {
  const opened = gate();
  const started: any = await current.server({
    methods: {
      feed: (_, { cursor, signal }) => (
        opened.open(),
        started.topic('t').read({ after: cursor, signal })
      ),
    },
  });
  const peer = early.client(started.url, { resume: true, reconnect: false });
  const stream = peer.stream('feed');
  await opened;
  await started.topic('t').publish({ n: 1 });
  expect((await stream.next()).value).toEqual({ n: 1 });
  const [ending, closes] = [failure(stream.next()), events(peer, 'close')];
  await started.close();
  expect(await ending).toMatchObject({ code: -32000 });
  expect(await closes.next()).toMatchObject({ code: 1001 });
});

test('a call that an early 0.1.0 server may have run is not sent again after its shutdown', async () => {
  const calls = new Inbox();
  const started = await early.server({ methods: { stuck: () => (calls.push(0), never()) } });
  const call = failure(current.client(started.url, { resume: true }).request('stuck'));
  await calls.next();
  await started.close({ timeout: 0 });
  expect(await call).toMatchObject({ closeCode: 1001, sent: true });
});

test.each([late, current])(
  'a $name client with credentials can use an early 0.1.0 server',
  async (build) => {
    const warn = vi.spyOn(console, 'warn').mockImplementation(() => {});
    // That server knows no login, and takes `rpc.resume` only as a socket's first message.
    const faults = ['rpc.login', 'rpc.resume'].map(
      (name) => `ProtocolError: "${name}" is reserved`,
    );
    const started = await early.server({ methods: { echo: (params) => params } }, faults);
    const peer = build.client(started.url, { credentials: 'secret', resume: true });
    expect(await peer.request('echo', [1])).toEqual([1]);
    expect(warn).toHaveBeenCalledOnce();
  },
);
