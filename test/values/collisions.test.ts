import { describe, expect, test, vi } from 'vitest';
import { richValues } from 'wirepeer';
import { atEnd } from '../support/cleanup.js';
import { collect, failure, notification, pair, request, scripted } from '../support/peers.js';

const rich = { values: richValues };
const methods = { size: ([collection]) => collection.size };
const range = (count: number) => Array.from({ length: count }, (_, n) => n);

// V8's two hashes, written with shifts as it has them.
function hash32(key: number) {
  let hash = (~key + (key << 15)) | 0;
  hash ^= hash >>> 12;
  hash = (hash + (hash << 2)) | 0;
  hash ^= hash >>> 4;
  hash = Math.imul(hash, 2057);
  return hash ^ (hash >>> 16);
}

function hash64(key: bigint) {
  let hash = BigInt.asUintN(64, ~key + (key << 18n));
  hash = BigInt.asUintN(64, (hash ^ (hash >> 31n)) * 21n);
  hash ^= hash >> 11n;
  hash = BigInt.asUintN(64, hash + (hash << 6n));
  return Number(BigInt.asUintN(32, hash ^ (hash >> 22n)));
}

/** Keys that all share one of the 256 buckets that a table of them has. */
function colliding<T>(keyAt: (n: number) => T, hash: (key: T) => number) {
  const keys: T[] = [];
  for (let n = 0; keys.length < 400; n++) if (hash(keyAt(n)) % 256 === 0) keys.push(keyAt(n));
  return keys;
}

const bitsOf = (key: number) => new BigUint64Array(Float64Array.of(key).buffer)[0];
const integers = colliding((n) => n - 50_000, hash32);

describe('keys that share a bucket are refused', () => {
  test.each([
    ['integers', () => integers],
    [
      'fractions',
      () =>
        colliding(
          (n) => n + 0.1,
          (key) => hash64(bitsOf(key)),
        ),
    ],
    [
      'bigints',
      () =>
        colliding(
          (n) => BigInt(-n),
          (key) => hash64(-key),
        ),
    ],
  ])('%s, in a Set and in a Map', async (_, find) => {
    const { caller } = pair({ ...rich, methods }, rich);
    const keys: unknown[] = find();
    for (const collection of [new Set(keys), new Map(keys.map((key) => [key, 0]))]) {
      const { data } = await failure(caller.request('size', [collection]));
      expect(data.reason).toContain('the same hash');
    }
  });

  const calls = range(3).map((id) =>
    JSON.stringify({ ...request(id, 'size', [integers]), 'rpc.types': [['Set', 'params', 0]] }),
  );

  test.each([
    ['a batch', `[${calls.join()}]`],
    ['the lines of a frame', calls.join('\n')],
    ['a pack', `\x1e${calls.join('\x1e')}`],
  ])('in each message of %s, though one alone is quick', async (_, frame) => {
    const end = scripted({ ...rich, methods });
    end.send(notification('rpc.hello', { features: [], maxFrameBytes: null }));
    expect((await end.next()).method).toBe('rpc.hello');
    end.send(frame);
    const replies: any[] = [];
    while (replies.length < calls.length) replies.push(...[await end.next()].flat());
    for (const { error } of replies) expect(error.data.reason).toContain('the same hash');
  });

  test("in a stream's item", async () => {
    async function* feed() {
      yield new Set(integers);
    }
    const { caller } = pair({ ...rich, methods: { feed } }, rich);
    expect((await failure(collect(caller.stream('feed')))).message).toContain('the same hash');
  });
});

test.each([
  ['counting numbers', range(50_000)],
  ['multiples of 65,536', range(20_000).map((n) => n * 0x10000)],
  ['times', range(20_000).map((n) => 1_800_000_000_000 + n * 60_000)],
  ['halves', range(20_000).map((n) => n / 2)],
  ['snowflake ids', range(5000).map((n) => BigInt(n) << 22n)],
  ['flags of 256 bits', range(256).map((n) => 1n << BigInt(n))],
])('%s pass, however slow the machine seems', async (_, keys: unknown[]) => {
  const { caller } = pair({ ...rich, methods }, { ...rich, timeout: Infinity });
  let now = performance.now();
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => (now += 30));
  atEnd(() => clock.mockRestore());
  expect(await caller.request('size', [new Set(keys)])).toBe(keys.length);
});
