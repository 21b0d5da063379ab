import { EventEmitter, on } from 'node:events';
import { createReadStream } from 'node:fs';
import { PassThrough } from 'node:stream';
import { setImmediate as turn } from 'node:timers/promises';
import { describe, expect, test, vi } from 'vitest';
import { ConnectionClosedError, method, type PeerOptions, RpcError, TimeoutError } from 'wirepeer';
import { z } from 'zod';
import {
  bare,
  client,
  collect,
  error,
  events,
  failure,
  gate,
  notification,
  pair,
  request,
  result,
  scripted,
  server,
} from '../support/peers.js';

async function* count([to]: [number]) {
  for (let n = 1; n <= to; n++) yield n;
}

/** An endless generator that says how far it got, and when its `finally` ran. */
function endless(item: unknown = 0) {
  const state = { produced: 0, stopped: gate() };
  async function* handler() {
    try {
      for (;;) yield (state.produced++, item);
    } finally {
      state.stopped.open();
    }
  }
  return Object.assign(state, { handler });
}

const item = (id: number, value: unknown) => notification('rpc.stream.item', [id, value]);
const start = (id: number) => notification('rpc.stream.start', [id]);

describe('streams', () => {
  test.each([1, 2, 3, 64])('flow in both directions with a window of %i', async (window) => {
    const { caller, callee } = pair({ methods: { count } }, { methods: { count } });
    const both = [caller, callee].map((peer) => collect(peer.stream('count', [200], { window })));
    const expected = await collect(count([200]));
    expect(await Promise.all(both)).toEqual([expected, expected]);
    expect(await collect(caller.stream('count', [0]))).toEqual([]);
  });

  test('a slow reader holds the producer back, and delays no other call', async () => {
    const source = endless();
    const { caller } = pair({ methods: { source: source.handler, other: () => 1 } });
    const stream = caller.stream('source');
    await stream.next();
    for (let round = 0; round < 20; round++) await Promise.all([caller.request('other'), turn()]);
    expect(source.produced).toBe(65);
    await stream.return!();
  });

  test('a full socket holds the producer back, whatever the window', async () => {
    const source = endless('x'.repeat(100_000));
    const { url } = await server({ methods: { source: source.handler } });
    const { socket, send } = await bare(url);
    socket.pause();
    send(request(1, 'rpc.stream', ['source', null, 1e9]));
    let before = -1;
    await vi.waitUntil(() => before === (before = source.produced) && before > 0, {
      interval: 100,
      timeout: 10_000,
    });
    expect(source.produced).toBeLessThan(300);
    socket.resume();
    await vi.waitUntil(() => source.produced > before);
    socket.terminate();
    await source.stopped;
  });

  test('an endless synchronous producer lets the event loop run', async () => {
    const source = endless();
    const { caller } = pair({ methods: { source: source.handler } });
    const controller = new AbortController();
    setTimeout(() => controller.abort('a timer ran'), 5);
    await expect(
      collect(caller.stream('source', [], { window: 1e9, signal: controller.signal })),
    ).rejects.toBe('a timer ran');
  });

  test.each(['break', 'abort', 'disconnect'])("%s runs the generator's finally", async (how) => {
    const source = endless();
    const { caller } = pair({ methods: { source: source.handler } });
    const controller = new AbortController();
    async function read() {
      for await (const value of caller.stream('source', [], { signal: controller.signal })) {
        if (how === 'break') return value;
        if (how === 'abort') controller.abort('aborted');
        else await caller.close();
      }
    }
    const expected = { break: 0, abort: 'aborted', disconnect: expect.any(ConnectionClosedError) };
    expect(await read().catch((reason) => reason)).toEqual(expected[how as 'break']);
    await source.stopped;
  });

  test('leaving releases an iterator that is waiting for its next item', async () => {
    const emitter = new EventEmitter();
    const { caller } = pair({ methods: { ticks: () => on(emitter, 'tick'), sync() {} } });
    const stream = caller.stream('ticks');
    const waiting = stream.next();
    await caller.request('sync');
    expect(emitter.listenerCount('tick')).toBe(1);
    await stream.return!();
    await caller.request('sync');
    expect([(await waiting).done, emitter.listenerCount('tick')]).toEqual([true, 0]);
  });

  test.each<[string, () => unknown, number]>([
    ['an RpcError', () => Promise.reject(new RpcError(7, 'No')), 7],
    ['an Error', () => Promise.reject(new Error('secret')), -32603],
    ['an item that cannot be written', () => 1n, -32603],
    ['an item that fails the schema', () => 'three', -32603],
  ])('items arrive before %s', async (_, last, code) => {
    const cleaned = vi.fn();
    const failing = method({ result: z.number().or(z.bigint()) }, async function* () {
      try {
        yield* [1, 2];
        yield last() as any;
      } finally {
        cleaned();
      }
    });
    const { caller, callee } = pair({ methods: { failing } });
    callee.on('error', () => {});
    const items: unknown[] = [];
    await expect(collect(caller.stream('failing'), items)).rejects.toMatchObject({ code });
    expect([items, cleaned.mock.calls.length]).toEqual([[1, 2], 1]);
  });

  test('the wrong kind of call gets a clear error', async () => {
    const { caller } = pair({ methods: { count, plain: () => [1] } });
    await expect(caller.request('count', [1])).rejects.toThrow('"count" is a stream');
    await expect(collect(caller.stream('plain'))).rejects.toThrow('"plain" is not a stream');
    await expect(collect(caller.stream('none'))).rejects.toMatchObject({ code: -32601 });
    await expect(collect(caller.stream('count', [1], { window: 0 }))).rejects.toThrow('window');
  });

  test.each([error(1, -32601), result(1, 'ok')])(
    'so does a server with no streams',
    async (reply) => {
      const { peer, send } = scripted();
      const reading = failure(collect(peer.stream('count')));
      send(reply);
      expect((await reading).message).toMatch(/"count".*without streams/);
    },
  );

  test.each([
    ['stream', item(1, 'c')],
    ['maxDepth', item(1, [[[[[]]]]])],
  ])('a producer that breaks the rule %s fails the stream', async (rule, frame) => {
    const { peer, send, next } = scripted({ limits: { maxDepth: 5 } });
    const stream = peer.stream('count', [], { window: rule === 'stream' ? 2 : 9 });
    await next();
    for (const sent of [start(1), item(1, 'a'), item(1, 'b'), frame]) send(sent);
    expect(await next()).toEqual(notification('$/cancelRequest', { id: 1 }));
    const items: unknown[] = [];
    await expect(collect(stream, items)).rejects.toMatchObject({ rule });
    expect(items).toEqual(['a', 'b']);
  });

  test('the timeout holds only until the stream starts', async () => {
    vi.useFakeTimers();
    const { peer, send } = scripted();
    const [started, ignored] = [collect(peer.stream('a')), failure(collect(peer.stream('b')))];
    send(start(1));
    await vi.advanceTimersByTimeAsync(3_600_000);
    send([item(1, 'late'), result(1, null)]);
    expect([await started, await ignored]).toEqual([['late'], expect.any(TimeoutError)]);
  });
});

test('a bare socket can speak the frames of docs/protocol.md', async () => {
  const { send, next } = await bare((await server({ methods: { count } })).url);
  send(request(7, 'rpc.stream', ['count', [3], 2]));
  expect([await next(), await next(), await next()]).toEqual([start(7), item(7, 1), item(7, 2)]);
  send(request(8, 'rpc.ping'));
  expect(await next()).toEqual(result(8, 'pong'));
  send(notification('rpc.stream.credit', [7, 1]));
  expect([await next(), await next()]).toEqual([item(7, 3), result(7, null)]);

  send(request(9, 'rpc.stream', ['count', [3], 1]));
  expect([await next(), await next()]).toEqual([start(9), item(9, 1)]);
  send(notification('rpc.stream.credit', [9, -5]));
  send(notification('$/cancelRequest', { id: 9 }));
  expect(await next()).toEqual(error(9, -32800, 'Request cancelled'));
  send(request(10, 'rpc.stream', { method: 'count' }));
  expect((await next()).error.code).toBe(-32602);
});

test('a thousand streams run at once on one socket', async () => {
  let running = 0;
  const all = gate();
  async function* together([n]: [number]) {
    if (++running === 1000) all.open();
    await all;
    for (let step = 0; step < 100; step++) yield n;
  }
  const peer = client((await server({ methods: { together } })).url);
  const faults = events(peer, 'protocolError');
  const streams = Array.from({ length: 1000 }, (_, n) => collect(peer.stream('together', [n])));
  const outcomes = await Promise.all(streams);
  expect(
    outcomes.every((items, n) => items.length === 100 && items.every((value) => value === n)),
  ).toBe(true);
  expect(faults.all).toEqual([]);
});

describe.each<[string, PeerOptions['middleware']]>([
  ['alone', []],
  [
    'wrapped by middleware',
    [
      async (_, next) =>
        (async function* (items: any) {
          yield* items;
        })(await next()),
    ],
  ],
])('an idle source is released, %s', (_, middleware) => {
  test.each(['break', 'request', 'early cancel'])('a Node stream, on %s', async (how) => {
    const source = new PassThrough({ objectMode: true });
    const closed = new Promise((resolve) => source.on('close', resolve));
    source.write(1);
    const { caller, callee } = pair({ middleware, methods: { tail: () => turn(source) } });
    const errors = events(callee, 'error');
    if (how === 'request') await failure(caller.request('tail'));
    else {
      const stream = caller.stream('tail');
      if (how === 'break') await stream.next();
      await stream.return!();
    }
    await closed;
    await turn();
    expect([source.destroyed, errors.all]).toEqual([true, []]);
  });
});

test('a web stream is cancelled, and a failing file stream crashes nothing', async () => {
  const cancelled = gate();
  const { caller } = pair({
    methods: {
      web: () =>
        new ReadableStream({ start: (out) => out.enqueue(1), cancel: () => cancelled.open() }),
      file: () => createReadStream('test/fixtures/no-such-file'),
    },
  });
  for await (const value of caller.stream('web')) if (value === 1) break;
  await cancelled;
  await expect(caller.request('file')).rejects.toThrow('is a stream');
});
