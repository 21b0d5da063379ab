import fc from 'fast-check';
import { expect, test, vi } from 'vitest';
import { ErrorCode, method, type Peer, richValues, RpcError, tracked } from 'wirepeer';
import { tracing } from 'wirepeer/otel';
import type { ServeOptions } from 'wirepeer/server';
import { z } from 'zod';
import { deployment } from '../support/deploy.js';
import {
  client,
  collect,
  events,
  failure,
  gate,
  Inbox,
  never,
  notification,
  pair,
  request,
  scripted,
  server,
} from '../support/peers.js';
import { relay } from '../support/relay.js';
import { reconnect } from '../support/session.js';

async function* rows([to]: [number], { cursor }: { cursor?: string }) {
  for (let n = Number(cursor ?? 0) + 1; n <= to; n++) yield tracked(`${n}`, n);
}
const upTo = (count: number) => Array.from({ length: count }, (_, index) => index + 1);

/** A client without resume, so that each cut loses its connection for good. */
async function linked(options: ServeOptions, clientOptions = {}) {
  const started = await server(options);
  const link = await relay(started.port);
  const peer = client(link.url, { reconnect, ...clientOptions });
  const frames = events(peer, 'frame');
  const positioned = async () => {
    while (!/rpc.stream.start","params":\[\d+,/.test((await frames.next()).text));
  };
  return { started, link, peer, positioned };
}

test('the cursor is a third param of an item, and a fourth of the request', async () => {
  const { send, next } = scripted({ methods: { rows } });
  send(request(7, 'rpc.stream', ['rows', [3], 5, '2']));
  expect(await next()).toEqual(notification('rpc.stream.start', [7]));
  expect(await next()).toEqual(notification('rpc.stream.item', [7, 3, '3']));
  expect(await next()).toMatchObject({ id: 7, result: null });
  send(request(8, 'rpc.stream', ['rows', [3], 5, { $gt: 0 }]));
  expect(await next()).toMatchObject({ id: 8, error: { code: -32602 } });
});

test('stream.cursor is that of the last item read, and the option starts from one', async () => {
  const { caller } = pair({ methods: { rows } });
  const stream = caller.stream('rows', [5], { cursor: '1' });
  expect(stream.cursor).toBe('1');
  await caller.request('rpc.ping');
  expect((await stream.next()).value).toBe(2);
  expect(stream.cursor).toBe('2');
  expect(await collect(stream)).toEqual([3, 4, 5]);
  expect(stream.cursor).toBe('5');
});

test('a cursor that is no short string is refused at either end', async () => {
  expect(() => tracked(1 as never, 'x')).toThrow('A cursor must be a string');
  expect(() => tracked('x'.repeat(1025), 'x')).toThrow('at most 1024');
  const stream = pair().caller.stream('rows', [], { cursor: 5 as never });
  await expect(stream.next()).rejects.toThrow('A cursor must be a string');
});

test('each item comes once and in order, wherever the link is cut and however slow the reader', async () => {
  const seen: unknown[] = [];
  const { link, peer } = await linked({
    methods: { rows },
    middleware: [({ cursor }, next) => (seen.push(cursor), next())],
  });
  const cuts = fc.array(fc.integer({ min: 300, max: 2500 }), { minLength: 1, maxLength: 5 });
  await fc.assert(
    fc.asyncProperty(cuts, fc.constantFrom(1, 3, 64, undefined), async (bytes, window) => {
      await peer.ready();
      const stream = peer.stream('rows', [200], { window });
      const got = [(await stream.next()).value];
      link.prepare = (wire) => (wire.allowance.down = bytes.pop() ?? Infinity);
      const reopened = new Promise((resolve) => peer.once('open', resolve));
      link.wire.cut();
      await reopened;
      expect(await collect(stream, got)).toEqual(upTo(200));
      bytes.length = 0;
      link.wire.allowance.down = Infinity;
      await peer.request('rpc.ping').catch(() => {});
    }),
    { seed: 16, numRuns: 12 },
  );
  expect(seen.filter((cursor) => typeof cursor === 'string').length).toBeGreaterThan(12);
});

test('a handler that reads its cursor is run again when cut before its first item', async () => {
  let runs = 0;
  const { link, peer, positioned } = await linked({
    methods: {
      async *late(_, { cursor }) {
        if (++runs === 1) await never();
        yield tracked('1', cursor ?? 'from the start');
      },
    },
  });
  const items = collect(peer.stream('late'));
  await positioned();
  link.wire.cut();
  expect(await items).toEqual(['from the start']);
});

const feeds: Record<string, (topic: () => any) => any> = {
  returned:
    (topic) =>
    (_: any, { cursor }: any) =>
      topic().read({ after: cursor }),
  validated: (topic) =>
    method({ result: z.string() }, (_, { cursor }) => topic().read({ after: cursor })),
  'read in a generator, after a wait': (topic) =>
    async function* (_: any, { cursor, signal }: any) {
      await new Promise((resolve) => setTimeout(resolve, 1));
      for await (const item of topic().read({ after: cursor, signal })) yield item;
    },
};

test.each(Object.keys(feeds))(
  'a topic that is %s misses nothing when cut before its first item',
  async (name) => {
    const { started, link, peer }: any = await linked({
      methods: { feed: feeds[name]!(() => started.topic('t')) },
      middleware: [tracing().middleware],
    });
    const stream = peer.stream('feed');
    await vi.waitUntil(() => stream.cursor, { interval: 2 });
    link.down();
    await started.topic('t').publish('missed');
    link.up = true;
    expect((await stream.next()).value).toBe('missed');
    await stream.return();
  },
);

test('a topic that only wakes a handler does not give the stream its cursor', async () => {
  const cursors = new Inbox();
  const { started, link, peer, positioned }: any = await linked({
    methods: {
      async *feed(_, { cursor, signal }) {
        cursors.push(cursor);
        for await (const item of started.topic('t').read({ signal }))
          yield tracked('own', item.value);
      },
    },
  });
  const stream = peer.stream('feed');
  await positioned();
  link.wire.cut();
  expect(await cursors.take(2)).toEqual([undefined, undefined]);
  await stream.return();
});

test('a stream of plain items still fails, even if middleware or its handler read the cursor', async () => {
  const started = new Inbox();
  const { link, peer } = await linked({
    middleware: [({ cursor }, next) => (void cursor, next())],
    methods: {
      async *silent() {
        yield await (started.push(0), never());
      },
      async *plain(_, { cursor }) {
        await new Promise((resolve) => setTimeout(resolve, 5));
        yield cursor ?? 1;
        await never();
      },
    },
  });
  const [silent, plain] = [peer.stream('silent'), peer.stream('plain')];
  await Promise.all([started.next(), plain.next()]);
  link.wire.cut();
  await expect(silent.next()).rejects.toMatchObject({ name: 'ConnectionClosedError' });
  await expect(plain.next()).rejects.toMatchObject({ name: 'ConnectionClosedError' });
});

test('middleware may refuse the second opening, which ends the loop after what had come', async () => {
  const { link, peer } = await linked({
    methods: { rows },
    middleware: [({ cursor }, next) => (cursor ? Promise.reject(new RpcError(403, 'No')) : next())],
  });
  const stream = peer.stream('rows', [100], { window: 1 });
  await stream.next();
  link.wire.cut();
  expect(await failure(collect(stream))).toMatchObject({ code: 403 });
});

test('it waits out an outage longer than the timeout, and ends with its peer or its signal', async () => {
  const { link, peer } = await linked({ methods: { rows } }, { timeout: 1 });
  const controller = new AbortController();
  await peer.ready();
  const options = { window: 1, cursor: '0' };
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  const streams = [
    peer.stream('rows', [1e6], options),
    peer.stream('rows', [1e6], { ...options, signal: controller.signal }),
  ];
  await Promise.all(streams.map((stream) => stream.next()));
  vi.useRealTimers();
  const [closed, aborted] = streams.map((stream) => failure(collect(stream)));
  link.down();
  await events(peer, 'reconnecting').take(4);
  controller.abort('enough');
  await peer.close();
  expect(await aborted).toBe('enough');
  expect(await closed).toMatchObject({ name: 'ConnectionClosedError', closeCode: 1000 });
});

test('an item that is too large fails the stream, and does not end connections for ever', async () => {
  const { peer } = await linked(
    {
      methods: {
        async *big(_, { cursor }) {
          if (!cursor) yield tracked('1', '');
          yield tracked('2', 'x'.repeat(1500));
        },
      },
    },
    { limits: { maxMessageBytes: 1000 } },
  );
  expect(await failure(collect(peer.stream('big')))).toMatchObject({ closeCode: 1009 });
});

test('rich values, a result schema and an interceptor all keep the cursor', async () => {
  const dates = method({ result: z.date() }, async function* () {
    yield tracked('a"\u2028', new Date(5));
  });
  const values = richValues;
  const { caller } = pair(
    { values, methods: { dates } },
    { values, interceptors: [tracing().interceptor] },
  );
  const stream = caller.stream('dates');
  expect(await collect(stream)).toEqual([new Date(5)]);
  expect(stream.cursor).toBe('a"\u2028');
});

test("a server reads a client's tracked stream, and goes on from its cursor on the next peer", async () => {
  const { started, link } = await linked({}, { methods: { rows } });
  const joins = events<Peer>(started, 'connection');
  const got: unknown[] = [];
  const first = (await joins.next()).stream('rows', [50], { window: 2 });
  got.push((await first.next()).value);
  link.wire.cut();
  expect(await failure(collect(first, got))).toMatchObject({ name: 'ConnectionClosedError' });
  await collect((await joins.next()).stream('rows', [50], { cursor: first.cursor }), got);
  expect(got).toEqual(upTo(50));
});

test.each([false, true])(
  'a closing server ends it at once, and the next goes on (resume: %s)',
  async (resume) => {
    const { link, retire } = await deployment(() => ({ methods: { rows } }));
    const stream = client(link.url, { reconnect, resume }).stream('rows', [500], { window: 4 });
    const got = [(await stream.next()).value];
    await retire({ timeout: Infinity });
    expect(await collect(stream, got)).toEqual(upTo(500));
  },
);

test('one that a closing server has ended can be left while it waits', async () => {
  const [running, finish] = [gate(), gate()];
  const { link, retire } = await deployment(() => ({
    methods: { rows, slow: () => (running.open(), finish) },
  }));
  const peer = client(link.url, { reconnect: false });
  const controller = new AbortController();
  const [left, aborted, closed] = [undefined, controller.signal, undefined].map((signal) =>
    peer.stream('rows', [500], { window: 1, cursor: '0', signal }),
  );
  const slow = peer.request('slow');
  await running;
  const retired = retire();
  await peer.request('rpc.ping');
  await left!.return!();
  controller.abort('enough');
  expect(await failure(collect(aborted!))).toBe('enough');
  finish.open();
  await Promise.all([slow, retired]);
  expect(await failure(collect(closed!))).toMatchObject({ closeCode: 1001 });
});

test('a topic in memory is gone with its server, and the reader is told', async () => {
  const { old, next, link, retire }: any = await deployment((name) => ({
    methods: {
      feed: (_, { cursor }) => (name === 'old' ? old : next).topic('t').read({ after: cursor }),
    },
  }));
  const stream = client(link.url, { reconnect }).stream('feed');
  await vi.waitUntil(() => stream.cursor, { interval: 2 });
  await retire();
  await expect(stream.next()).rejects.toMatchObject({ code: ErrorCode.CursorExpired });
});

test.each(['generator', 'promise'])(
  'middleware that reads the cursor after a handler that gave a %s does not make it run again',
  async (kind) => {
    const runs = new Inbox();
    async function* job() {
      yield await (runs.push(0), never());
    }
    const { link, peer } = await linked({
      middleware: [(context, next) => Promise.resolve(next()).finally(() => context.cursor)],
      methods: { job: kind === 'generator' ? job : async () => job() },
    });
    const ending = failure(peer.stream('job').next());
    await runs.next();
    await peer.request('rpc.ping');
    await peer.request('rpc.ping');
    link.wire.cut();
    expect(await Promise.race([ending, runs.next()])).toMatchObject({ sent: true });
  },
);

test('a handler that ignores its cursor fails the stream, and leaves no silent gap', async () => {
  const opened = new Inbox();
  const { started, link, peer }: any = await linked({
    methods: { feed: () => (opened.push(0), started.topic('t').read()) },
  });
  const errors = events<Error>(started, 'error');
  const stream = peer.stream('feed');
  await opened.next();
  await started.topic('t').publish(1);
  expect((await stream.next()).value).toBe(1);
  link.wire.cut();
  await started.topic('t').publish('missed');
  await opened.next();
  await started.topic('t').publish(3);
  expect(await failure(stream.next())).toMatchObject({ code: ErrorCode.CursorExpired });
  expect((await errors.next()).message).toContain('"feed" did not read context.cursor');
});

test('streams that come back together wait for maxCallsPerSecond', async () => {
  const { next, link, retire } = await deployment((name) => ({
    methods: { rows },
    limits: name === 'new' ? { maxCallsPerSecond: 20 } : {},
  }));
  const errors = events(next, 'error');
  const peer = client(link.url, { reconnect });
  const streams = upTo(24).map(() => peer.stream('rows', [5], { window: 1 }));
  await Promise.all(streams.map((stream) => stream.next()));
  await retire();
  const rests = await Promise.all(streams.map((stream) => collect(stream)));
  expect(rests).toEqual(streams.map(() => [2, 3, 4, 5]));
  expect(errors.all).toEqual([]);
});

test('a next server that starts afresh with plain items fails the stream, and doubles nothing', async () => {
  async function* plain() {
    yield* upTo(9);
  }
  const { link, retire } = await deployment((name) => ({
    methods: { rows: name === 'old' ? rows : plain },
  }));
  const stream = client(link.url, { reconnect }).stream('rows', [9], { window: 1 });
  const got = [(await stream.next()).value];
  await retire();
  expect(await failure(collect(stream, got))).toMatchObject({ code: ErrorCode.CursorExpired });
  expect(got).toEqual(upTo(got.length));
});

test('a handler that heeds its cursor may begin each opening with a plain item', async () => {
  const { link, retire } = await deployment(() => ({
    methods: {
      async *rows(params, { cursor }) {
        if (cursor) yield 'back';
        yield* rows(params, { cursor });
      },
    },
  }));
  const stream = client(link.url, { reconnect }).stream('rows', [9], { window: 1 });
  const got = [(await stream.next()).value];
  await retire();
  expect(await collect(stream, got)).toContain('back');
  expect(got.filter((item) => item !== 'back')).toEqual(upTo(9));
});

test.each([
  [
    'the snapshot option',
    (topic: any, { cursor, signal }: any) =>
      topic.read({ after: cursor, signal, snapshot: () => 'all' }),
  ],
  [
    'its own catch',
    async function* (topic: any, { cursor, signal }: any) {
      try {
        if (cursor) yield* topic.read({ after: cursor, signal });
      } catch {
        // It has expired.
      }
      const live = topic.read({ after: undefined, signal });
      yield 'all';
      yield* live;
    },
  ],
])('a feed that starts afresh by %s outlives one restart after another', async (_, feed) => {
  const start = async () => {
    const started: any = await server({
      methods: { feed: (_, context) => feed(started.topic('t'), context) },
    });
    return started;
  };
  let running = await start();
  const link = await relay(running.port);
  const peer = client(link.url, { reconnect });
  const stream = peer.stream('feed');
  for (let restarts = 0; restarts < 3; restarts++) {
    expect((await stream.next()).value).toBe('all');
    await peer.request('rpc.ping');
    const old = running;
    link.port = (running = await start()).port;
    await old.close({ timeout: Infinity });
  }
  await stream.return!();
});

test('with the cursor option, even undefined, it outlives a cut before any answer', async () => {
  const { link, peer } = await linked({ methods: { rows } });
  await peer.ready();
  link.wire.freeze();
  const [declared, unknown] = [{ cursor: undefined }, {}].map((options) =>
    collect(peer.stream('rows', [2], options)),
  );
  link.wire.cut();
  await expect(unknown).rejects.toMatchObject({ sent: true });
  expect(await declared).toEqual([1, 2]);
});
