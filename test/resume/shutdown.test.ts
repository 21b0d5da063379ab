// What becomes of notifications that a server has read, and has had no room to start, when it closes.

import { describe, expect, test } from 'vitest';
import { type ConnectOptions, type Peer, richValues } from 'wirepeer';
import type { ServeOptions } from 'wirepeer/server';
import { deployment } from '../support/deploy.js';
import { client, events, gate, server } from '../support/peers.js';
import { reconnect } from '../support/session.js';

const upTo = (count: number) => [...Array(count).keys()];

/** Room for only a few handlers, so that the calls behind them wait. */
const tight = { limits: { maxInFlightBytes: 1000 } };

/** Gives a function that resolves once the server has read that many calls of `work`. */
function countReads(started: Awaited<ReturnType<typeof server>>) {
  let [read, onRead] = [0, () => {}];
  started.on('connection', (remote) =>
    remote.on('frame', ({ direction, text }) => {
      if (direction === 'in') read += text.split('"work"').length - 1;
      onRead();
    }),
  );
  return async (count: number) => {
    while (read < count) await new Promise<void>((resolve) => (onRead = resolve));
  };
}

/** On the old server, `work` runs until `finish` is opened. On the new one it returns at once. */
async function busyServer(serverOptions: ServeOptions = tight, clientOptions: ConnectOptions = {}) {
  const finish = gate();
  /** The params of each `work`, in the order that they started, on whichever server. */
  const started: any[][] = [];
  const servers = await deployment((name) => ({
    ...serverOptions,
    methods: {
      work: (params) => (started.push(params), name === 'old' ? finish : undefined),
      ping: () => 'pong',
    },
  }));
  const hasRead = countReads(servers.old);
  const errors = events<Error>(servers.old, 'error');
  const peer = client(servers.link.url, { resume: true, reconnect, ...clientOptions });
  const opens = events(peer, 'open');
  await opens.next();
  /** The numbers that have started, once the client has sent all that it has to the next server. */
  async function startedInTheEnd() {
    await opens.next();
    await peer.request('ping');
    return started.map(([n]) => n);
  }
  return { ...servers, peer, opens, errors, finish, started, hasRead, startedInTheEnd };
}

describe('with resume, each notification starts once and in order', () => {
  test.each([0, 20])('when close has a timeout of %i ms', async (timeout) => {
    const { peer, hasRead, retire, started, startedInTheEnd, errors } = await busyServer();
    for (const n of upTo(100)) peer.notify('work', [n]);
    await hasRead(100);
    expect(started.length).toBeLessThan(100);
    await retire({ timeout });
    expect(await startedInTheEnd()).toEqual(upTo(100));
    expect(errors.all).toEqual([]);
  });

  test('when the running handlers finish during the shutdown', async () => {
    const { peer, hasRead, retire, finish, startedInTheEnd } = await busyServer();
    for (const n of upTo(100)) peer.notify('work', [n]);
    await hasRead(100);
    const closed = retire({ timeout: Infinity });
    finish.open();
    await closed;
    expect(await startedInTheEnd()).toEqual(upTo(100));
  });

  test('when they wait behind the default maxConcurrent', async () => {
    const { peer, hasRead, retire, startedInTheEnd } = await busyServer({});
    for (const n of upTo(10_050)) peer.notify('work', [n]);
    await hasRead(10_050);
    await retire({ timeout: 0 });
    const numbers = await startedInTheEnd();
    expect([numbers.length, numbers.every((n, place) => n === place)]).toEqual([10_050, true]);
  });

  // An ack is due after 32 kB, and the socket is no longer read once 1 MiB is waiting.
  test.each([
    ['an ack has fallen due since they came', 100, 100],
    ['the server has stopped reading the rest', 300, 200],
  ])('when %s', async (_, sent, read) => {
    const { peer, hasRead, retire, startedInTheEnd } = await busyServer();
    for (const n of upTo(sent)) peer.notify('work', [n, 'x'.repeat(5000)]);
    await hasRead(read);
    await retire({ timeout: 0 });
    expect(await startedInTheEnd()).toEqual(upTo(sent));
  });

  test('when they come after the shutdown has begun', async () => {
    const { peer, hasRead, retire, startedInTheEnd } = await busyServer();
    peer.notify('work', [0]);
    await hasRead(1);
    const closed = retire({ timeout: 50 });
    for (const n of upTo(100).slice(1)) peer.notify('work', [n]);
    await closed;
    expect(await startedInTheEnd()).toEqual(upTo(100));
  });

  test('when they are in batches, one of which has started in part', async () => {
    const { peer, hasRead, retire, started, startedInTheEnd } = await busyServer();
    for (const first of [0, 50]) {
      const batch = peer.batch();
      for (const n of upTo(50)) batch.notify('work', [first + n]);
      await batch.send();
    }
    await hasRead(100);
    expect(started.length % 50).not.toBe(0);
    await retire({ timeout: 0 });
    expect(await startedInTheEnd()).toEqual(upTo(100));
  });

  test('when they hold rich values, which arrive unchanged', async () => {
    const values = richValues;
    const { peer, hasRead, retire, started, startedInTheEnd } = await busyServer(
      { ...tight, values },
      { values },
    );
    // Bytes go in binary frames once the two ends have exchanged a message.
    await peer.request('ping');
    const sent = upTo(60).map((n) => [n, [new Date(n), 2n ** 70n, Uint8Array.of(n, 255)][n % 3]]);
    for (const params of sent) peer.notify('work', params);
    await hasRead(60);
    await retire({ timeout: 0 });
    expect(await startedInTheEnd()).toEqual(upTo(60));
    expect(started).toEqual(sent);
  });

  test('when requests wait among them, which are answered by the next server', async () => {
    const { peer, hasRead, retire, startedInTheEnd } = await busyServer();
    for (const n of upTo(50)) peer.notify('work', [n]);
    const answers = Promise.allSettled([
      peer.request('work', [50]),
      peer.batch().notify('work', [51]).request('work', [52]).notify('work', [53]).send(),
    ]);
    peer.notify('work', [54]);
    await hasRead(55);
    await retire({ timeout: 0 });
    const numbers = await startedInTheEnd();
    const isRequest = (n: number) => n === 50 || n === 52;
    expect(numbers.filter((n) => !isRequest(n))).toEqual([...upTo(50), 51, 53, 54]);
    expect(numbers.filter(isRequest)).toEqual([50, 52]);
    expect(await answers).toMatchObject([{ value: null }, { value: [{ value: null }] }]);
  });

  test('when the session was cut and resumed while they waited', async () => {
    const { peer, hasRead, link, opens, retire, startedInTheEnd } = await busyServer();
    for (const n of upTo(100)) peer.notify('work', [n]);
    await hasRead(100);
    link.wire.cut();
    expect(await opens.next()).toEqual({ resumed: true });
    await retire({ timeout: 0 });
    expect(await startedInTheEnd()).toEqual(upTo(100));
  });

  test('when the next server is busy and closes too', async () => {
    const { peer, hasRead, link, opens, old, next, started, startedInTheEnd } = await busyServer();
    const work = (params: any) => (started.push(params), gate());
    const between = await server({ ...tight, methods: { work, ping: () => 'pong' } });
    const hasReadAgain = countReads(between);
    for (const n of upTo(100)) peer.notify('work', [n]);
    await hasRead(100);
    link.port = between.port;
    await old.close({ timeout: 0 });
    await opens.next();
    peer.notify('work', [100]);
    await hasReadAgain(1);
    link.port = next.port;
    await between.close({ timeout: 0 });
    expect(await startedInTheEnd()).toEqual(upTo(101));
  });
});

test.each(['is closed', 'does not reconnect'])(
  'a client that %s reports the notifications that it was given back',
  async (ending) => {
    const options = ending === 'is closed' ? {} : { reconnect: false as const };
    const { peer, hasRead, retire, finish } = await busyServer(tight, options);
    const [errors, frames] = [events<Error>(peer, 'error'), events(peer, 'frame')];
    const closes = events(peer, 'close');
    for (const n of upTo(100)) peer.notify('work', [n]);
    await hasRead(100);
    const closed = retire({ timeout: Infinity });
    while (!(await frames.next()).text.includes('rpc.refused'));
    if (ending === 'is closed') await peer.close();
    finish.open();
    await Promise.all([closed, closes.next()]);
    expect(errors.all.map(({ message }) => message)).toEqual([expect.stringContaining('dropped')]);
  },
);

test.each([{ maxBufferedBytes: 20_000 }, { maxMessageBytes: 600 }])(
  'what a client with %o cannot take back runs on the closing server',
  async (limits) => {
    const { peer, hasRead, retire, finish, startedInTheEnd } = await busyServer(
      { ...tight, resume: { maxBytes: 4000 } },
      { limits },
    );
    for (const n of upTo(100)) {
      peer.notify('work', [n, 'x'.repeat(n < 50 ? 400 : 900)]);
      await peer.drain();
    }
    await hasRead(100);
    const closed = retire({ timeout: Infinity });
    finish.open();
    await closed;
    expect((await startedInTheEnd()).sort((a, b) => a - b)).toEqual(upTo(100));
  },
);

describe('notifications that cannot be given back', () => {
  const reportOf = (count: number) => [expect.stringMatching(new RegExp(`\\b${count}\\b`))];

  test.each([0, 20])('are counted in one error at a timeout of %i ms', async (timeout) => {
    const { peer, hasRead, retire, errors, startedInTheEnd } = await busyServer(tight, {
      resume: false,
    });
    for (const n of upTo(60)) peer.notify('work', [n]);
    await peer.batch().notify('work', [60]).notify('work', [61]).send();
    // A request is not counted, since its caller is told.
    const request = peer.request('work', [62]).catch(() => {});
    await hasRead(63);
    await Promise.all([retire({ timeout }), request]);
    const dropped = 62 - (await startedInTheEnd()).length;
    expect(errors.all.map(({ message }) => message)).toEqual(reportOf(dropped));
    expect(errors.all[0]!.message).toContain('notifications');
  });

  test('are counted too if their client has resume, but is away', async () => {
    const { peer, hasRead, link, old, retire, errors, startedInTheEnd } = await busyServer();
    for (const n of upTo(100)) peer.notify('work', [n]);
    await hasRead(100);
    const [remote] = old.peers as Set<Peer>;
    link.down();
    await expect.poll(() => remote!.state, { interval: 1, timeout: 10_000 }).toBe('reconnecting');
    await retire({ timeout: 0 });
    link.up = true;
    const dropped = 100 - (await startedInTheEnd()).length;
    expect(errors.all.map(({ message }) => message)).toEqual(dropped ? reportOf(dropped) : []);
  });

  test('all run, with no error, if there is room for them before the timeout', async () => {
    const { peer, hasRead, retire, finish, errors, startedInTheEnd } = await busyServer(tight, {
      resume: false,
    });
    for (const n of upTo(100)) peer.notify('work', [n]);
    await hasRead(100);
    const closed = retire({ timeout: Infinity });
    finish.open();
    await closed;
    expect([await startedInTheEnd(), errors.all]).toEqual([upTo(100), []]);
  });
});
