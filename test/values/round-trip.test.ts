import fc from 'fast-check';
import { isDeepStrictEqual } from 'node:util';
import { runInNewContext } from 'node:vm';
import { parse, stringify } from 'lossless-json';
import { describe, expect, test, vi } from 'vitest';
import { richValues, RpcError } from 'wirepeer';
import { Dispatcher } from 'wirepeer/protocol';
import { atEnd } from '../support/cleanup.js';
import { client, collect, events, failure, gate, Inbox, pair, server } from '../support/peers.js';
import { redis, redisPath } from '../support/redis.js';
import { session } from '../support/session.js';
import { redisBackplane } from 'wirepeer/redis';

const rich = { values: richValues };
const echo = ([value]) => value;
const sample = () => ({
  at: new Date(86_400_000),
  big: -(2n ** 70n),
  byId: new Map([[{ key: 1n }, new Set([undefined, NaN])]]),
  bytes: Uint8Array.of(0, 255, 30),
  buffer: Uint8Array.of(255, 1).buffer,
  none: undefined,
  limits: [Infinity, -Infinity, -0],
});

const { anything } = fc.letrec((tie) => ({
  anything: fc.oneof(
    { maxDepth: 4 },
    fc.oneof(
      fc.constantFrom(null, undefined, true, '\r[0,1]', 'rpc.types'),
      fc.double(),
      fc.string({ unit: 'binary' }),
      fc.bigInt(),
      fc.date({ noInvalidDate: true }),
      fc.uint8Array(),
      fc.uint8Array().map((bytes) => bytes.buffer),
    ),
    fc.array(tie('anything'), { maxLength: 4 }),
    fc.array(tie('anything'), { maxLength: 4 }).map((items) => new Set(items)),
    fc
      .array(fc.tuple(tie('anything'), tie('anything')), { maxLength: 3 })
      .map((all) => new Map(all)),
    fc.dictionary(
      fc.oneof(
        fc.constantFrom('constructor', 'toJSON', 'length', '0', ''),
        fc.stringMatching(/^\w{1,3}$/),
      ),
      tie('anything'),
      { maxKeys: 4, noNullPrototype: true },
    ),
  ),
}));

test.each([
  ['with binary frames', {}],
  ['as text', { pack: false }],
  ['in JSON-RPC 1.0', { version: '1.0' }],
])('any mix of values comes back equal, %s', async (_, options) => {
  const { caller } = pair({ ...rich, ...options, methods: { echo } }, { ...rich, ...options });
  await fc.assert(
    fc.asyncProperty(anything, async (value) => {
      const before = structuredClone(value);
      return isDeepStrictEqual([await caller.request('echo', [value]), value], [before, before]);
    }),
    { seed: 15, numRuns: 400 },
  );
});

test('a Buffer, a view, an invalid date, a hole, toJSON and values of another realm', async () => {
  const { caller } = pair({ ...rich, methods: { echo } }, rich);
  const send = (value) => caller.request('echo', [value]);
  for (let round = 0; round < 2; round++) {
    const bytes = await send(Buffer.from('abcdef').subarray(2, 4));
    expect([bytes, bytes.buffer.byteLength]).toStrictEqual([Uint8Array.of(99, 100), 2]);
  }
  expect((await send(new Date(NaN))).getTime()).toBeNaN();
  expect(await send(new Array(1))).toStrictEqual([undefined]);
  expect(await send({ toJSON: () => ({ at: 1n }) })).toStrictEqual({ at: 1n });
  expect(await send(new URL('ws://a/'))).toBe('ws://a/');
  expect(await send(runInNewContext('new Map([[new Date(0), new Uint8Array(1)]])'))).toStrictEqual(
    new Map([[new Date(0), new Uint8Array(1)]]),
  );
  const shared = { n: 1n };
  expect(await send([shared, shared])).toStrictEqual([shared, shared]);
});

test('base64 works without Buffer', async () => {
  const options = { ...rich, pack: false };
  const { caller } = pair({ ...options, methods: { echo } }, options);
  const bytes = Uint8Array.from({ length: 20_000 }, (_, n) => n);
  vi.stubGlobal('Buffer', undefined);
  atEnd(() => vi.unstubAllGlobals());
  const echoed = await caller.request('echo', [bytes]).finally(() => vi.unstubAllGlobals());
  expect(isDeepStrictEqual(echoed, bytes)).toBe(true);
});

test('it works with a codec', async () => {
  const options = { ...rich, codec: { parse, stringify } };
  const { caller } = pair({ ...options, methods: { echo } }, options);
  for (let round = 0; round < 2; round++) {
    expect(await caller.request('echo', [sample()])).toStrictEqual(sample());
  }
});

describe('a value that cannot be sent rejects its call, with the path', () => {
  const cycle = { list: [] };
  cycle.list.push(cycle);
  test.each([
    [{ files: [new Blob([])] }, 'params.files[0] is a Blob'],
    [{ 'on done': () => {} }, 'params["on done"] is a function'],
    [cycle, 'params.list[0] is a cycle'],
    [[new Map([['a', Symbol()]])], 'params[0][0][1] is a symbol'],
    [[new Float32Array(1)], 'params[0] is a Float32Array'],
    [[Promise.resolve()], 'params[0] is a Promise'],
    [[10n ** 4300n], 'params[0] is a bigint of over 4300 digits'],
    [{ ['__proto__']: 1n }, 'params.__proto__ is a bigint under "__proto__"'],
  ])('%#', async (params, words) => {
    const { caller } = pair({ ...rich, methods: { echo } }, rich);
    const message = `The params of "echo" cannot be serialised: ${words}`;
    await expect(caller.request('echo', params)).rejects.toThrow(new TypeError(message).message);
    expect(() => caller.notify('echo', params)).toThrow(message);
    expect(await caller.request('echo', [1n])).toBe(1n);
  });

  test('in a result, where the path is a local error', async () => {
    const { caller, callee } = pair({ ...rich, methods: { get: () => ({ f() {} }) } }, rich);
    const errors = events(callee, 'error');
    expect(await failure(caller.request('get'))).toMatchObject({ code: -32603 });
    expect((await errors.next()).message).toContain('result.f is a function');
  });
});

describe('values go', () => {
  const methods = {
    echo,
    fail([data]) {
      throw new RpcError(400, 'No', data);
    },
    async *repeat([value]) {
      yield* [value, undefined, value];
    },
  };

  test('in batches, streams, error data, and bursts that are packed', async () => {
    const peer = client((await server({ ...rich, methods })).url, rich);
    for (let round = 0; round < 2; round++) {
      const batch = peer.batch().request('echo', [sample()]).request('fail', [sample()]);
      const [first, second] = await batch.send();
      expect([first.value, second.reason.data]).toStrictEqual([sample(), sample()]);
      expect(await collect(peer.stream('repeat', [sample()]))).toStrictEqual([
        sample(),
        undefined,
        sample(),
      ]);
      expect((await failure(peer.request('fail', [sample()]))).data).toStrictEqual(sample());
      const burst = Array.from({ length: 100 }, (_, n) => (n % 7 ? new Date(n) : Uint8Array.of(n)));
      expect(await Promise.all(burst.map((each) => peer.request('echo', [each])))).toStrictEqual(
        burst,
      );
    }
  });

  test('in notifications that had to wait', async () => {
    const [seen, open] = [new Inbox(), gate()];
    const note = ([value]) => (seen.push(value), open);
    const options = { ...rich, methods: { echo, note }, limits: { maxInFlightBytes: 1 } };
    const { caller } = pair(options, rich);
    await caller.request('echo', []);
    const values = [1n, sample(), new Date(5), sample()];
    for (const value of values) caller.notify('note', [value]);
    await seen.next();
    open.open();
    await seen.take(3);
    expect(seen.all).toStrictEqual(values);
  });

  test('across a cut, as they were when they were sent', async () => {
    const { peer, link, remote } = await session({ ...rich, methods }, { ...rich, methods });
    await peer.request('echo', []);
    for (const end of [peer, remote]) {
      const [bytes, large] = [Uint8Array.of(1, 2), new Uint8Array(300_000).fill(255)];
      const calls = [end.request('echo', [bytes]), end.request('echo', [large])];
      link.wire.cut();
      await new Promise((resolve) => peer.once('reconnecting', resolve));
      calls.push(end.request('echo', [sample()]));
      bytes.fill(9);
      expect(
        isDeepStrictEqual(await Promise.all(calls), [Uint8Array.of(1, 2), large, sample()]),
      ).toBe(true);
    }
  });

  test.each([false, true])('in large frames, side by side (resume: %s)', async (resume) => {
    const heard = new Inbox();
    const news = ([bytes]) => heard.push(bytes);
    const { peer, started, link } = await session(
      { ...rich, methods },
      { ...rich, resume, methods: { news } },
    );
    await client(started.url, { ...rich, methods: { news } }).request('echo', []);
    const filled = (n) => new Uint8Array(200_000).fill(n);
    const call = async (n) => isDeepStrictEqual(await peer.request('echo', [filled(n)]), filled(n));
    for (let n = 0; n < 40; n += 4) {
      started.broadcast('news', [filled(n)]);
      const calls = [call(n + 1), call(n + 2)];
      await new Promise(setImmediate);
      calls.push(call(n + 3));
      if (resume && n % 12 === 4) link.wire.cut();
      expect(await Promise.all(calls)).toEqual([true, true, true]);
      expect(isDeepStrictEqual(await heard.take(2), [filled(n), filled(n)])).toBe(true);
    }
  });

  test('in POSTs, and through a Dispatcher', async () => {
    const { port } = await server({ ...rich, methods, http: true });
    const call = { jsonrpc: '2.0', id: 1, method: 'echo', params: ['AP8='] };
    const body = JSON.stringify({ ...call, 'rpc.types': [['Uint8Array', 'params', 0]] });
    const reply = {
      jsonrpc: '2.0',
      id: 1,
      result: 'AP8=',
      'rpc.types': [['Uint8Array', 'result']],
    };
    const headers = { 'content-type': 'application/json' };
    const response = await fetch(`http://127.0.0.1:${port}`, { method: 'POST', headers, body });
    expect(await response.json()).toEqual(reply);
    expect(JSON.parse(await new Dispatcher({ ...rich, methods }).handle(body))).toEqual(reply);
  });

  test.skipIf(!redisPath)('to rooms and peers on any node', async () => {
    const { url } = await redis();
    const node = () => server({ ...rich, backplane: redisBackplane({ url }) });
    const [near, far] = [await node(), await node()];
    for (const home of [near, far]) {
      const [joins, heard] = [events(home, 'connection'), new Inbox()];
      client(home.url, { ...rich, methods: { ...methods, news: ([value]) => heard.push(value) } });
      const peer = await joins.next();
      await home.room('a').join(peer);
      const handle = near.peer(peer.id);
      expect(await handle.request('echo', [sample()])).toStrictEqual(sample());
      expect(await handle.request('echo', [undefined])).toBeUndefined();
      expect((await failure(handle.request('fail', [sample()]))).data).toStrictEqual(sample());
      near.room('a').notify('news', [sample()]);
      near.broadcast('news', [sample()]);
      handle.notify('news', [sample()]);
      expect(await heard.take(3)).toStrictEqual([sample(), sample(), sample()]);
    }
  });
});

test('the option takes nothing else', () => {
  expect(() => pair({ values: true })).toThrow('values must be richValues');
});

test('toJSON is given its key, as JSON gives it', async () => {
  const { url } = await server({ ...rich, methods: { echo } });
  const named = { toJSON: (key) => key.toUpperCase() };
  const sent = { a: named, list: [named] };
  expect(await client(url, rich).request('echo', [sent])).toEqual({ a: 'A', list: ['0'] });
});
