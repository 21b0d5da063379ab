import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { MIB } from '../support/overload.js';
import { redis, redisPath } from '../support/redis.js';

const fixture = fileURLToPath(new URL('../fixtures/topic-heap.js', import.meta.url));
const timeout = 90_000;

/** The default `maxTotalBytes`, a quarter more for decoded values, and a little for the rest. */
const LIMIT = (64 + 16 + 4) * MIB;

async function expectBounded(...args: string[]) {
  const flags = ['--expose-gc', '--max-old-space-size=256'];
  const run = promisify(execFile)(process.execPath, [...flags, fixture, ...args], { timeout });
  const peak = Number((await run).stdout);
  expect(peak).toBeGreaterThan(MIB);
  expect(peak).toBeLessThan(LIMIT);
}

test.each(['empty topics', 'small items', 'wide text', 'dense JSON'])(
  'a flood of %s stays within the bounds of memory',
  { timeout },
  (load) => expectBounded(load),
);

test.skipIf(!redisPath)("a node's cache of Redis stays within its bounds", { timeout }, async () =>
  expectBounded('wide text', (await redis()).url),
);
