import { expect, test, vi } from 'vitest';
import type { PeerOptions } from 'wirepeer';
import { notification, result, scripted } from '../support/peers.js';

const turn = () => new Promise(setImmediate);

/** Plays a producer that spends all its credit in each round trip. Gives the credit of each. */
async function creditByRound(
  rounds: number,
  value: unknown,
  window?: number,
  options: PeerOptions = {},
  isSlow = false,
) {
  const { peer, send, next, frames } = scripted({ pack: false, ...options });
  const stream = peer.stream('items', [], { window });
  let credit: number = (await next()).params[2];
  const reading = (async () => {
    while (!(await stream.next()).done) if (isSlow) await turn();
  })();
  const credits = [];
  for (let seen = 1; credits.push(credit) < rounds; seen = frames.all.length) {
    for (let n = 0; n < credit; n++) send(notification('rpc.stream.item', [1, value]));
    for (let n = 0; n < (isSlow ? 40 : 2); n++) await turn();
    credit = frames.all.slice(seen).reduce((sum, text) => sum + JSON.parse(text).params[1], 0);
  }
  send(result(1, null));
  await reading;
  return credits;
}

test('with no window given, it starts at 64 and grows up to a bound while the reader waits', async () => {
  const credits = await creditByRound(16, 0);
  expect(credits[0]).toBe(64);
  expect(Math.max(...credits)).toBeGreaterThan(12_000);
  expect(Math.max(...credits)).toBeLessThanOrEqual(32_768);
});

test('it is bounded in bytes too', async () => {
  const credits = await creditByRound(8, 'x'.repeat(1000), undefined, {
    limits: { maxBufferedBytes: 400_000 },
  });
  expect(Math.max(...credits)).toBeGreaterThan(100);
  expect(Math.max(...credits)).toBeLessThanOrEqual(164);
});

test('it does not grow for a reader that is behind', async () => {
  expect(Math.max(...(await creditByRound(6, 0, undefined, {}, true)))).toBe(64);
});

test('a given window stays fixed', async () => {
  expect(await creditByRound(5, 0, 64)).toEqual(Array(5).fill(64));
});

test('nor for a producer that is slow', async () => {
  let now = performance.now();
  vi.spyOn(performance, 'now').mockImplementation(() => now);
  const { peer, send, frames } = scripted({ pack: false });
  const stream = peer.stream('items');
  for (let n = 0; n < 64; n++, now += 100) {
    const reading = stream.next();
    send(notification('rpc.stream.item', [1, n]));
    await reading;
  }
  await stream.return();
  const credits = (await frames.take(5)).slice(1).map((text) => JSON.parse(text).params[1]);
  expect(credits).toEqual([16, 16, 16, 16]);
});
