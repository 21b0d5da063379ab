import { beforeEach, expect, test, vi } from 'vitest';
import { Resequencer, Sequencer } from '../../src/redis/ordering.js';
import { range } from '../server/topics/contract.js';
import { closing } from '../support/cleanup.js';

beforeEach(() => void vi.useFakeTimers());

/** A receiver that has long been subscribed to `channels`. */
function receiver(channels: string[], ping = (): Promise<unknown> => Promise.resolve()) {
  const [heard, onLoss] = [[] as string[], vi.fn()];
  const resequencer = closing(
    new Resequencer({ ping, onLoss, deliver: (_, message) => heard.push(message) }),
  );
  for (const channel of channels) resequencer.add(channel);
  vi.advanceTimersByTime(10_000);
  return { resequencer, heard, onLoss };
}

/** The stamped messages of a burst that Redis has not yet acknowledged. Each is its channel's name. */
function burst(...channels: string[]) {
  const sent: [channel: string, text: string][] = [];
  const sequencer = new Sequencer((...message) => (sent.push(message), new Promise(() => {})));
  for (const channel of channels) void sequencer.publish(channel, channel);
  return sent;
}

test.each(range(20, 1))('shards of random speeds change no order (seed %i)', async (seed) => {
  function random(limit: number) {
    seed = (Math.imul(seed, 1664525) + 1013904223) >>> 0;
    return Math.floor((seed / 2 ** 32) * limit);
  }
  /** One direction of a socket: it keeps the order, and now and then stalls. */
  function pipe() {
    let last = 0;
    return (arrive: () => void) => {
      last = Math.max(last, Date.now() + (random(20) ? random(4) : random(100)));
      setTimeout(arrive, last - Date.now());
    };
  }
  const shards = range(3).map(() => ({ in: pipe(), reply: pipe(), out: pipe() }));
  const own = range(50).filter(() => random(3) === 0);
  const ping = () => Promise.all(shards.map(({ out }) => new Promise<void>(out)));
  const { resequencer, heard, onLoss } = receiver(own.map(String), ping);
  const sequencer = new Sequencer((channel, text) => {
    const shard = shards[+channel % 3]!;
    return new Promise((resolve) =>
      shard.in(() => {
        if (own.includes(+channel)) shard.out(() => resequencer.receive(channel, text));
        shard.reply(() => resolve(1));
      }),
    );
  });
  const [expected, answered] = [[] as string[], [] as number[]];
  for (const n of range(300)) {
    const channel = random(50);
    if (own.includes(channel)) expected.push(`${n}`);
    void sequencer.publish(`${channel}`, `${n}`).then(() => answered.push(n));
    if (random(20) === 0) await vi.advanceTimersByTimeAsync(random(30));
    if (random(20) === 0) resequencer.tick();
  }
  // With no more ticks, so no message can have been freed by waiting too long.
  await vi.runAllTimersAsync();
  expect([heard, answered]).toEqual([expected, range(300)]);
  expect(onLoss).not.toHaveBeenCalled();
});

test('a message does not wait for one that came before a tick', () => {
  const { resequencer, heard } = receiver(['a', 'b']);
  for (const message of burst('a', 'b')) {
    resequencer.receive(...message);
    resequencer.tick();
  }
  expect(heard).toEqual(['a', 'b']);
});

test('a copy, as a demoted master can pass on, is dropped', () => {
  const { resequencer, heard, onLoss } = receiver(['a', 'b']);
  const [a, b] = burst('a', 'b');
  for (const message of [a, b, a, b]) resequencer.receive(...message!);
  resequencer.tick();
  expect([heard, onLoss.mock.calls]).toEqual([['a', 'b'], []]);
});

test('a message that is overtaken after five seconds is dropped, and reported', async () => {
  const { resequencer, heard, onLoss } = receiver(['a', 'b']);
  const [a, b] = burst('a', 'b');
  resequencer.receive(...b!);
  for (const expected of [[], ['b']]) {
    await vi.advanceTimersByTimeAsync(3000);
    resequencer.tick();
    expect(heard).toEqual(expected);
  }
  resequencer.receive(...a!);
  resequencer.tick();
  expect([heard, onLoss.mock.calls]).toEqual([['b'], [[]]]);
});
