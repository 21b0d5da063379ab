import { expect, test, vi } from 'vitest';
import { events, failure, gate, Inbox, never } from '../support/peers.js';
import { current, expectNoFaults, released } from './builds.js';

test('a released client reads a topic, and hears of the shutdown that ends it', async () => {
  const opened = gate();
  const started: any = await current.server({
    methods: {
      feed: (_, { cursor, signal }) => (
        opened.open(),
        started.topic('t').read({ after: cursor, signal })
      ),
    },
  });
  const peer = released.client(started.url, { resume: true, reconnect: false });
  expectNoFaults(peer);
  const stream = peer.stream('feed');
  await opened;
  await started.topic('t').publish({ n: 1 });
  expect((await stream.next()).value).toEqual({ n: 1 });
  const [ending, closes] = [failure(stream.next()), events(peer, 'close')];
  await started.close();
  expect(await ending).toMatchObject({ code: -32000 });
  expect(await closes.next()).toMatchObject({ code: 1001 });
});

test('a call that a released server may have run is not sent again after its shutdown', async () => {
  const calls = new Inbox();
  const started = await released.server({ methods: { stuck: () => (calls.push(0), never()) } });
  const call = failure(current.client(started.url, { resume: true }).request('stuck'));
  await calls.next();
  await started.close({ timeout: 0 });
  expect(await call).toMatchObject({ closeCode: 1001, sent: true });
});

test('a client with credentials can use a released server', async () => {
  const warn = vi.spyOn(console, 'warn').mockImplementation(() => {});
  const started = await released.server({ methods: { echo: (params) => params } });
  const peer = current.client(started.url, { credentials: 'secret', resume: true });
  expectNoFaults(peer);
  expect(await peer.request('echo', [1])).toEqual([1]);
  expect(warn).toHaveBeenCalledOnce();
});
