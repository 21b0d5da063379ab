import { expect, test, vi } from 'vitest';
import { backoffDelay } from '../../src/util/timers.js';
import { failure, scripted, result } from '../support/peers.js';

test('a call times out by the clock in force when it is made, whichever came before', async () => {
  const { peer, send, next } = scripted({ timeout: 60_000 });
  async function answeredCall() {
    const call = peer.request('m');
    send(result((await next()).id, 1));
    await call;
  }
  await answeredCall();
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  const underFake = failure(peer.request('m'));
  await vi.advanceTimersByTimeAsync(60_000);
  expect((await underFake).name).toBe('TimeoutError');

  const abandoned = failure(peer.request('m', [], { timeout: 5, signal: undefined }));
  vi.useRealTimers();
  await expect(peer.request('m', [], { timeout: 10 })).rejects.toThrow('No reply');
  expect((await abandoned).name).toBe('TimeoutError');
});

test('each call times out on time where performance.now is not faked, as in node:test', async () => {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  const { peer } = scripted({ timeout: 1000 });
  const expired: string[] = [];
  const call = (name: string) => void peer.request(name).catch(() => expired.push(name));
  call('first');
  await vi.advanceTimersByTimeAsync(600);
  call('second');
  await vi.advanceTimersByTimeAsync(999);
  expect(expired).toEqual(['first']);
  await vi.advanceTimersByTimeAsync(1);
  expect(expired).toEqual(['first', 'second']);

  call('third');
  await peer.close();
  expect(vi.getTimerCount()).toBe(0);
});

test.each<[Parameters<typeof backoffDelay>, number, number]>([
  [[1, { minDelay: 250, maxDelay: 10_000 }], 250, 500],
  [[3, { minDelay: 250, maxDelay: 10_000 }], 1000, 2000],
  [[2000, { minDelay: 250, maxDelay: 10_000 }], 5000, 10_000],
  [[1, { minDelay: 250, maxDelay: 10_000 }, 60_000], 60_000, 60_250],
  [[2, { minDelay: 0, maxDelay: 100 }], 2, 4],
  [[5, { minDelay: 80, maxDelay: 100 }], 80, 100],
  [[Infinity, { minDelay: 200, maxDelay: 1000, jitter: 1 }], 200, 1000],
])('the back-off for %j is from %i to %i ms', (args, shortest, longest) => {
  vi.spyOn(Math, 'random').mockReturnValueOnce(0).mockReturnValueOnce(1);
  expect([backoffDelay(...args), backoffDelay(...args)]).toEqual([shortest, longest]);
});
