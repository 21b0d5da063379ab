import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { richValues } from 'wirepeer';
import { MARK } from '../../src/transport/packs.js';
import {
  bare,
  client,
  collect,
  events,
  failure,
  Inbox,
  never,
  notification,
  pair,
  request,
  result,
  scripted,
  server,
} from '../support/peers.js';

const rich = { values: richValues };
const echo = ([value]) => value;
const typed = (message, ...types) => ({ ...message, 'rpc.types': types });
const binary = (message, ...bytes) =>
  Buffer.concat([Buffer.from(JSON.stringify(message)), Buffer.of(0xff, ...bytes)]);
const hello = (...features) => notification('rpc.hello', { features, maxFrameBytes: null });

describe('what is sent', () => {
  const value = () => [
    new Date(0),
    5n,
    new Map([['a', 1]]),
    new Set([2]),
    undefined,
    NaN,
    Uint8Array.of(1, 2, 3),
  ];
  const natural = ['1970-01-01T00:00:00.000Z', '5', [['a', 1]], [2], null, null, 'AQID'];

  test('the first frame is marked, and a message with no rich value is as without the option', async () => {
    const { peer, frames } = scripted(rich);
    peer.notify('a', { b: [1] });
    peer.notify('a', { b: [1] });
    const text = JSON.stringify(notification('a', { b: [1] }));
    expect(await frames.take(2)).toEqual([text + MARK, text]);
  });

  test('a plain client reads the natural forms', async () => {
    const { url } = await server({ ...rich, methods: { value } });
    const plain = await bare(url);
    plain.send(request(1, 'value'));
    const kinds = ['Date', 'bigint', 'Map', 'Set', 'undefined', 'NaN', 'Uint8Array'];
    const types = kinds.map((kind, index) => [kind, 'result', index]);
    expect(await plain.next()).toEqual(typed(result(1, natural), ...types));

    const withoutValues = client(url);
    for (let round = 0; round < 3; round++)
      expect(await withoutValues.request('value')).toEqual(natural);
  });

  test.each([
    [['packs', 'bytes'], true],
    [['packs'], false],
  ])('after a hello with %j, bytes go raw: %s', async (features, isRaw) => {
    const methods = { two: () => [Uint8Array.of(255, 0), Uint8Array.of(7)] };
    const end = await bare((await server({ ...rich, methods })).url);
    const frames = new Inbox();
    end.socket.on('message', (data, isBinary) => frames.push({ data, isBinary }));
    end.send(hello(...features));
    end.send(request(1, 'two'));
    expect((await end.next()).params.features).toEqual(['packs', 'bytes']);
    const [, { data, isBinary }] = await frames.take(2);
    expect(isBinary).toBe(isRaw);
    if (!isRaw) return expect(JSON.parse(data).result).toEqual(['/wA=', 'Bw==']);
    const split = data.indexOf(0xff);
    expect(JSON.parse(data.subarray(0, split)).result).toEqual([
      [0, 2],
      [2, 1],
    ]);
    expect([...data.subarray(split + 1)]).toEqual([255, 0, 7]);
  });

  test('our own replies are the same with the option as without', async () => {
    const options = {
      pack: false,
      methods: { echo, never },
      limits: { maxConcurrent: 1 },
      discover: { title: 'A', version: '1' },
    };
    const replies = [];
    for (const more of [{}, rich]) {
      const end = await bare((await server({ ...options, ...more })).url);
      for (const name of ['rpc.discover', 'missing', 'never', 'echo']) end.send(request(1, name));
      replies.push(await end.frames.take(3));
    }
    expect(replies[1]).toEqual(replies[0]);
  });

  test('a broadcast reaches each client in a form that it takes', async () => {
    const started = await server({ ...rich, methods: { echo } });
    const heard = new Inbox();
    const methods = { news: ([value]) => heard.push(value) };
    const peers = [rich, { ...rich, pack: false }, {}].map((options) =>
      client(started.url, { ...options, methods }),
    );
    for (const peer of [...peers, ...peers]) await peer.request('echo', [1]);
    started.broadcast('news', [Uint8Array.of(1)]);
    expect((await heard.take(3)).sort()).toEqual([Uint8Array.of(1), Uint8Array.of(1), 'AQ==']);
  });

  test('a frame event has the JSON of a binary frame, and attributes leave out rpc.types', async () => {
    const { caller } = pair({ ...rich, methods: { see: (_, { attributes }) => attributes } }, rich);
    await caller.request('see');
    const frames = events(caller, 'frame');
    expect(await caller.request('see', [new Uint8Array(5)])).toEqual({});
    expect(JSON.parse(frames.all[0].text).params).toEqual([[0, 5]]);
  });
});

describe('a wrong rpc.types is refused', () => {
  const params = [{ a: 'x', n: null, list: [[1, 2]] }, '9'.repeat(4301), [0, 3], [1, 9], [-1, 1]];
  test.each([
    [{}, 'must be an array'],
    [['Date'], 'is not [kind, ...path]'],
    [[['RegExp', 'params', 0, 'a']], 'has an unknown kind'],
    [[['constructor', 'params', 0, 'a']], 'has an unknown kind'],
    [[['Date', 'params', 0, 'b']], 'leads to no value'],
    [[['undefined', 'params', 0, 'constructor']], 'leads to no value'],
    [[['bigint', 'params', 'length']], 'leads to no value'],
    [[['bigint', 'params', 0, 'a', 0]], 'leads to no value'],
    [[['undefined', 'params', 0, '__proto__', 'x']], 'has "__proto__" in its path'],
    [[['bigint', 'id']], 'is not within params'],
    [[['Set', 'params']], 'is not within params'],
    [[['Date', 'params', 0, 'a']], 'does not match'],
    [[['bigint', 'params', 0, 'a']], 'does not match'],
    [[['Map', 'params', 2]], 'does not match'],
    [[['Uint8Array', 'params', 0, 'a']], 'is not base64'],
    [[['bigint', 'params', 1]], 'has over 4300 digits'],
    [[['Uint8Array', 'params', 3]], "is past the frame's end"],
    [[['Uint8Array', 'params', 4]], 'does not match'],
    [
      [
        ['Uint8Array', 'params', 2],
        ['Uint8Array', 'params', 0, 'list', 0],
      ],
      'another value has',
    ],
    [
      [
        ['Set', 'params', 2],
        ['Set', 'params', 2],
      ],
      'does not match',
    ],
  ])('%j', async (types, words) => {
    const end = scripted({ ...rich, pack: false, methods: { echo } });
    end.socket.send(binary({ ...request(7, 'echo', params), 'rpc.types': types }, 1, 2, 3));
    const { id, error } = await end.next();
    expect([id, error.code, error.data.rule]).toEqual([7, -32600, 'values']);
    expect(error.data.reason).toContain(words);
  });

  test('in a reply it rejects the call, and in an item it fails the stream', async () => {
    const end = scripted({ ...rich, pack: false });
    const call = failure(end.peer.request('a'));
    end.send(typed(result(1, 'x'), ['Date', 'result']));
    expect(await call).toMatchObject({ name: 'ProtocolError', rule: 'values' });
    const items = failure(collect(end.peer.stream('b')));
    end.send(typed(notification('rpc.stream.item', [2, 'x']), ['Date', 'params', 1]));
    expect(await items).toMatchObject({ rule: 'values' });
  });

  test('keys that all have one hash, while as many ordinary ones pass', async () => {
    const { caller } = pair({ ...rich, methods: { size: ([set]) => set.size } }, rich);
    const numbers = Array.from({ length: 100_000 }, (_, n) => n);
    expect(await caller.request('size', [new Set(numbers)])).toBe(100_000);

    // V8 hashes a bigint by its lowest 64 bits.
    const keys = numbers.map((n) => `${BigInt(n) << 64n}`);
    const types = [...numbers.map((n) => ['bigint', 'params', 0, n]), ['Set', 'params', 0]];
    const end = scripted({ ...rich, pack: false, methods: { echo } });
    end.send({ ...request(1, 'echo', [keys]), 'rpc.types': types });
    expect((await end.next()).error.data.reason).toContain('the same hash');
  });
});

test('whatever a frame says, it is answered once and pollutes nothing', async () => {
  const step = fc.constantFrom(
    'params',
    'result',
    'a',
    '__proto__',
    'constructor',
    'prototype',
    'length',
    0,
    1,
    -1,
    null,
    [],
  );
  const kind = fc.constantFrom(
    'Date',
    'bigint',
    'Map',
    'Set',
    'undefined',
    'NaN',
    '-0',
    'Uint8Array',
    'ArrayBuffer',
    7,
  );
  const leaf = fc.constantFrom(
    null,
    0,
    '12',
    'AAAA',
    '2020-01-01T00:00:00Z',
    [0, 1],
    [[1, 2]],
    [1e300, 1],
  );
  const form = fc.oneof(
    leaf,
    fc.array(leaf),
    fc.dictionary(fc.constantFrom('a', '__proto__', 'constructor'), leaf),
  );
  const entry = fc.oneof(
    {
      weight: 9,
      arbitrary: fc
        .tuple(kind, fc.nat(1), fc.array(step, { maxLength: 1 }))
        .map(([k, n, path]) => [k, 'params', n, ...path]),
    },
    { weight: 1, arbitrary: fc.jsonValue() },
  );
  const end = scripted({ ...rich, pack: false, methods: { take: () => 'taken' } });
  const prototypes = () => [Object, Array, Map].map((type) => Reflect.ownKeys(type.prototype));
  const before = prototypes();
  const outcomes = new Set();
  await fc.assert(
    fc.asyncProperty(
      fc.tuple(form, form),
      fc.array(entry, { minLength: 1, maxLength: 2 }),
      fc.uint8Array(),
      async (params, types, bytes) => {
        end.socket.send(binary(typed(request(1, 'take', params), ...types), ...bytes));
        const reply = await end.next();
        expect(reply.id).toBe(1);
        outcomes.add(reply.result ?? reply.error.data.rule);
      },
    ),
    { seed: 15, numRuns: 2000 },
  );
  await fc.assert(
    fc.asyncProperty(fc.uint8Array({ minLength: 1 }), async (bytes) => {
      end.socket.send(bytes);
      expect((await end.next()).error.code).toBeLessThanOrEqual(-32600);
    }),
    { seed: 15, numRuns: 200 },
  );
  expect([outcomes, prototypes()]).toEqual([new Set(['taken', 'values']), before]);
});

test('a long path above many values is refused, and the error says where', async () => {
  const { caller } = pair({ ...rich, methods: { echo } }, rich);
  const zeros = Array.from({ length: 2000 }, () => -0);
  const { message } = await failure(caller.request('echo', [{ ['k'.repeat(2000)]: zeros }]));
  expect(message).toMatch(/"rpc.types" would be far longer.* -0 at params\[0\]\.kkk/);
  expect(message.length).toBeLessThan(1000);
  const ordinary = { report: { temperatureReadings: { bySensor: zeros } } };
  expect(await caller.request('echo', [ordinary])).toEqual(ordinary);
});
