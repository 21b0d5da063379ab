// A batch that waits for a connection, while some of its entries are given up.

import { describe, expect, test } from 'vitest';
import { type Interceptor, type RequestOptions, TimeoutError } from 'wirepeer';
import { deployment } from '../support/deploy.js';
import { client, events, gate, Inbox } from '../support/peers.js';
import { reconnect } from '../support/session.js';

const answered = (name: string) => ({ status: 'fulfilled', value: name });
const timedOut = { status: 'rejected', reason: expect.any(TimeoutError) };

/** Each call is `echo` with a name. An interceptor gives those in `special` options of their own. */
async function connected(special: Record<string, RequestOptions>, resume = true) {
  const [ran, failures, finish] = [new Inbox<string>(), new Inbox(), gate()];
  const servers = await deployment(() => ({
    methods: { echo: ([name]) => (ran.push(name), name), slow: () => finish, ping() {} },
  }));
  const setOptions: Interceptor = (call, next) => {
    Object.assign(call.options, special[String(call.params)]);
    const outcome = next();
    outcome.catch(failures.push);
    return outcome;
  };
  const peer = client(servers.link.url, { resume, reconnect, interceptors: [setOptions] });
  const [opens, frames] = [events(peer, 'open'), events(peer, 'frame')];
  await opens.next();

  /** Sends a batch of these names. One that begins with "note" is a notification. */
  function send(names: string[], options?: RequestOptions) {
    const batch = peer.batch();
    for (const name of names) batch[name.startsWith('note') ? 'notify' : 'request']('echo', [name]);
    return batch.send(options).catch((error: unknown) => error);
  }
  async function goOffline() {
    servers.link.down();
    await events(peer, 'reconnecting').next();
  }
  /** Lets the client connect, and gives the names in each array that it has sent. */
  async function comeBack() {
    servers.link.up = true;
    await opens.next();
    await peer.request('ping');
    return frames.all
      .filter(({ direction, text }) => direction === 'out' && text.startsWith('['))
      .map(({ text }) => JSON.parse(text).map(({ params }: any) => params[0]));
  }
  return { ...servers, peer, frames, ran, failures, finish, send, goOffline, comeBack };
}

describe.each([true, false])('in a batch that is queued offline, with resume %s', (resume) => {
  test.each([['a'], ['b'], ['c'], ['a', 'c']].map((late) => ({ late })))(
    'only $late times out, and the rest leave as one array',
    async ({ late }) => {
      const special = Object.fromEntries(late.map((name) => [name, { timeout: 5 }]));
      const { send, goOffline, comeBack, failures, ran } = await connected(special, resume);
      const names = ['a', 'b', 'c'];
      const rest = names.filter((name) => !late.includes(name));
      await goOffline();
      const outcomes = send(names);
      await failures.take(late.length);
      expect([await comeBack(), ran.all]).toEqual([[rest], rest]);
      expect(await outcomes).toEqual(
        names.map((name) => (late.includes(name) ? timedOut : answered(name))),
      );
    },
  );
});

test('only the entry whose own signal is aborted fails', async () => {
  const controller = new AbortController();
  const { send, goOffline, comeBack } = await connected({ b: { signal: controller.signal } });
  await goOffline();
  const outcomes = send(['a', 'b', 'c']);
  controller.abort('Not wanted');
  expect(await comeBack()).toEqual([['a', 'c']]);
  const aborted = { status: 'rejected', reason: 'Not wanted' };
  expect(await outcomes).toEqual([answered('a'), aborted, answered('c')]);
});

test('what is left keeps its notifications, and its place in the queue', async () => {
  const { peer, send, goOffline, comeBack, failures, ran } = await connected({ a: { timeout: 5 } });
  await goOffline();
  peer.notify('echo', ['before']);
  const outcomes = send(['note 1', 'a', 'b', 'note 2']);
  peer.notify('echo', ['after']);
  await failures.next();
  expect(await comeBack()).toEqual([['note 1', 'b', 'note 2']]);
  expect(ran.all).toEqual(['before', 'note 1', 'b', 'note 2', 'after']);
  expect(await outcomes).toEqual([timedOut, answered('b')]);
});

test('the notifications still leave when the only request has timed out', async () => {
  const { send, goOffline, comeBack } = await connected({ a: { timeout: 5 } });
  await goOffline();
  expect(await send(['note 1', 'a', 'note 2'])).toBeInstanceOf(TimeoutError);
  expect(await comeBack()).toEqual([['note 1', 'note 2']]);
});

test('nothing leaves, not even an empty array, when every entry has timed out', async () => {
  const { send, goOffline, comeBack } = await connected({ a: { timeout: 1 }, b: { timeout: 5 } });
  await goOffline();
  expect(await send(['a', 'b'])).toBeInstanceOf(TimeoutError);
  expect(await comeBack()).toEqual([]);
});

test('nothing leaves when the whole batch is aborted', async () => {
  const controller = new AbortController();
  const { send, goOffline, comeBack } = await connected({});
  await goOffline();
  const outcome = send(['a', 'note'], { signal: controller.signal });
  controller.abort('Not wanted');
  expect([await outcome, await comeBack()]).toEqual(['Not wanted', []]);
});

test('nothing leaves when the whole batch is aborted, though a request has its own timeout', async () => {
  const controller = new AbortController();
  const { send, goOffline, comeBack } = await connected({ a: { timeout: 60_000 } });
  await goOffline();
  const outcome = send(['a', 'note'], { signal: controller.signal });
  controller.abort('Not wanted');
  expect([await outcome, await comeBack()]).toEqual(['Not wanted', []]);
});

test.each(['is aborted', 'times out'])(
  "nothing leaves when the whole batch %s, though each entry's signal is derived",
  async (ending) => {
    const controller = new AbortController();
    const derived = () => ({ signal: AbortSignal.any([controller.signal]) });
    const { send, goOffline, comeBack } = await connected({ a: derived(), note: derived() });
    await goOffline();
    const outcome = send(['a', 'note'], { signal: controller.signal, timeout: 5 });
    if (ending === 'is aborted') controller.abort('Not wanted');
    expect(await outcome).toEqual(ending === 'is aborted' ? 'Not wanted' : timedOut.reason);
    expect(await comeBack()).toEqual([]);
  },
);

test('only that entry fails in a batch that is held for the next server', async () => {
  const { peer, link, frames, retire, finish, send, failures, comeBack } = await connected({
    b: { timeout: 5 },
  });
  const slow = peer.request('slow');
  await peer.request('ping');
  link.up = false;
  const closed = retire({ timeout: Infinity });
  // From the first refusal on, the client holds its calls.
  const refused = peer.request('ping');
  while (!(await frames.next()).text.includes('-32000'));
  const outcomes = send(['a', 'b', 'c']);
  await failures.next();
  finish.open();
  await Promise.all([slow, closed]);
  expect(await comeBack()).toEqual([['a', 'c']]);
  await refused;
  expect(await outcomes).toEqual([answered('a'), timedOut, answered('c')]);
});

test('only that entry fails in a batch that a closing server never read', async () => {
  const { link, retire, send, failures, comeBack, ran } = await connected({ b: { timeout: 5 } });
  const { wire } = link;
  wire.allowance.up = 0;
  wire.onSpent = () => {};
  const outcomes = send(['a', 'b', 'note', 'c']);
  await failures.next();
  const closed = retire({ timeout: 0 });
  // The server's last ack and its close reach the client, whose answer does not get back.
  wire.server.on('data', () => wire.seen.down.includes('shutting down') && wire.cut());
  await Promise.all([closed, comeBack()]);
  expect(ran.all).toEqual(['a', 'note', 'c']);
  expect(await outcomes).toEqual([answered('a'), timedOut, answered('c')]);
});
