import { expect, test, vi } from 'vitest';
import type { Backplane } from 'wirepeer/server';
import { server } from '../../support/peers.js';
import { expectExpired, follow, publishAll, take, topicContract } from './contract.js';

topicContract(server);

test("a cursor from another server's memory has expired", async () => {
  const [old, fresh] = [(await server()).topic('t'), (await server()).topic('t')];
  const [[after]] = [await publishAll(old, [1, 2]), await publishAll(fresh, [1, 2])];
  await expectExpired(fresh.read({ after }).next());
});

test('items last for exactly maxAge, and a topic for as long after its last use', async () => {
  const topic = (await server({ topics: { maxAge: 10_500 } })).topic('t');
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval', 'performance'] });
  const [after, head] = await publishAll(topic, [0, 1]);
  vi.advanceTimersByTime(10_499);
  const items = topic.read({ after });
  expect(await take(items, 1)).toEqual([1]);
  vi.advanceTimersByTime(1);
  await expectExpired(topic.read({ after }).next());

  vi.advanceTimersByTime(3_600_000);
  await items.return!();
  vi.advanceTimersByTime(10_499);
  await (
    await follow(topic, head)
  ).items.return!();
  // A read that is never iterated does not keep the topic.
  topic.read();
  vi.advanceTimersByTime(11_500);
  expect(vi.getTimerCount()).toBe(0);
  await expectExpired(topic.read({ after: head }).next());
});

test('a backplane without a log says so when a topic is used', async () => {
  const nothing = async () => {};
  const connection = { subscribe: nothing, unsubscribe: nothing, close: nothing };
  const backplane: Backplane = { connect: async () => ({ ...connection, publish: async () => 0 }) };
  const topic = (await server({ backplane })).topic('t');
  await expect(topic.publish(1)).rejects.toThrow('this backplane has none');
  await expect(topic.read().next()).rejects.toThrow('this backplane has none');
});

test.each([{ maxItems: 0.5 }, { maxAge: 0 }, { maxTotalBytes: 1000 }])(
  'topics: %o is refused',
  (topics) => expect(server({ topics })).rejects.toThrow(`topics.${Object.keys(topics)[0]} must`),
);
