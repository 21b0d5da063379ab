// The pacer against many kinds of hook, under virtual time. logins.test.ts has real sockets.

import { setImmediate } from 'node:timers/promises';
import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { CHECK_TIMEOUT, NOT_STARTED, Pacer } from '../../src/server/pacer.js';
import { backoffDelay } from '../../src/util/timers.js';
import { pool } from '../fixtures/pool.js';
import { gate, never } from '../support/peers.js';

type Hook = (signal: AbortSignal) => unknown;

const sleep = (ms: number) => new Promise((resolve) => setTimeout(resolve, ms));

/** Vitest's fake timers take minutes over this many. This clock has a set of timers for each ms. */
function virtualClock() {
  const slots = new Map<number, Set<() => void>>();
  let now = 0;
  vi.stubGlobal('performance', { now: () => now });
  vi.stubGlobal('clearTimeout', (cancel: () => void) => cancel());
  vi.stubGlobal('setTimeout', (action: (value: unknown) => void, delay: number, value: unknown) => {
    const due = now + Math.max(1, Math.round(delay));
    const fire = () => action(value);
    const slot = slots.get(due) ?? new Set();
    slots.set(due, slot.add(fire));
    return () => slot.delete(fire);
  });
  /** Until no timer is left, or for five minutes. */
  async function run() {
    await setImmediate();
    for (const end = now + 300_000; slots.size > 0 && now < end;) {
      const slot = slots.get(++now);
      slots.delete(now);
      if (!slot?.size) continue;
      for (const fire of slot) fire();
      await setImmediate();
    }
  }
  return { run };
}

let pacer: Pacer;
let clock: ReturnType<typeof virtualClock>;
beforeEach(() => {
  clock = virtualClock();
  pacer = new Pacer();
  // The same jitter in each run.
  let seed = 1;
  vi.spyOn(Math, 'random').mockImplementation(() => (seed = (seed * 48271) % 0x7fffffff) / 2 ** 31);
});

afterEach(() => void vi.unstubAllGlobals());

async function attempt(hook: Hook, isRenewal = false) {
  const [controller, late] = [new AbortController(), gate<false>()];
  const timer = setTimeout(() => (late.open(false), controller.abort('Late')), CHECK_TIMEOUT);
  const check = pacer.run(() => hook(controller.signal), controller.signal, isRenewal);
  const isIn = await Promise.race([late, check.then((result) => result !== NOT_STARTED)]);
  clearTimeout(timer);
  return isIn;
}

/** Resolves to the seconds until all are in. Each comes back as a default client does. */
async function crowd(count: number, hook: Hook, spread = 0) {
  const start = performance.now();
  const clients = Array.from({ length: count }, async (_, index) => {
    if (spread) await sleep((index * spread) / count);
    for (let tries = 1; !(await attempt(hook)); tries++) {
      await sleep(backoffDelay(tries, { minDelay: 250, maxDelay: 10_000 }));
    }
  });
  await Promise.all(clients);
  return (performance.now() - start) / 1000;
}

async function finish<T>(work: Promise<T>) {
  await clock.run();
  return work;
}

const pools = [5, 50].flatMap((size) =>
  [0, 1000, 10_000].flatMap((spread) =>
    [false, true].map((readsSignal) => ({ size, spread, readsSignal })),
  ),
);

test.each(pools)(
  '2,000 get through 50 checks a second: %j',
  async ({ size, spread, readsSignal }) => {
    const query = pool(size, 50);
    const hook: Hook = (signal) => query(readsSignal ? signal : undefined);
    const seconds = await finish(crowd(2000, hook, spread));
    expect(seconds).toBeLessThan(60);
  },
);

test('answers from a cache do not hide the queue of the others', async () => {
  const query = pool(25, 50);
  const times = Promise.all([crowd(2000, () => query(), 1000), crowd(5000, () => true, 30_000)]);
  expect((await finish(times))[0]).toBeLessThan(60);
});

test('a hook that was quick for one crowd is not trusted with the next', async () => {
  await finish(crowd(3000, () => sleep(100)));
  const query = pool(5, 50);
  expect(await finish(crowd(2000, () => query()))).toBeLessThan(60);
});

test.each([
  [750, 8000, 0, 8],
  [2000, 500, 1000, 1.5],
  [2000, 500, 0, 1],
  [2000, 4000, 0, 12],
  [2000, 8000, 0, 45],
  [10_000, 500, 0, 1.5],
  [3000, 7000, 30_000, 37],
])(
  '%i parallel checks of %i ms, which arrive over %i ms, are done in %d s',
  async (count, time, spread, seconds) => {
    expect(await finish(crowd(count, () => sleep(time), spread))).toBeLessThanOrEqual(seconds);
  },
);

test('a hook that refuses by throwing is not slowed', async () => {
  const hook = () => sleep(200).then(() => Promise.reject(new Error('Expired')));
  const checks = Array.from({ length: 2000 }, () => attempt(hook).catch(() => 'refused'));
  expect(new Set(await finish(Promise.all(checks)))).toEqual(new Set(['refused']));
});

test('parallel checks of uneven length are not slowed', async () => {
  const hook = () => sleep(100 + 900 * Math.random());
  expect(await finish(crowd(2000, hook, 2000))).toBeLessThanOrEqual(3);
});

test('checks that hang for some clients do not slow the others', async () => {
  for (let count = 0; count < 200; count++) void attempt(never);
  await clock.run();
  expect(await finish(crowd(500, () => sleep(500)))).toBe(0.5);
});

test('after a hook has hung for a whole crowd, the crowd gets in', async () => {
  const mendedAt = performance.now() + 30_000;
  const hook = () => (performance.now() < mendedAt ? never() : sleep(10));
  expect(await finish(crowd(2000, hook))).toBeLessThan(55);
});

test('a renewal runs while a crowd waits', async () => {
  for (let count = 0; count < 2000; count++) void attempt(never);
  expect(await attempt(() => true, true)).toBe(true);
  await clock.run();
});

test('a check that is given up while it waits is never started', async () => {
  const [verdict, controller, hook] = [gate(), new AbortController(), vi.fn()];
  const running = crowd(750, () => verdict);
  const waiting = pacer.run(hook, controller.signal);
  controller.abort();
  verdict.open();
  await running;
  expect([await waiting, hook.mock.calls]).toEqual([NOT_STARTED, []]);
});
