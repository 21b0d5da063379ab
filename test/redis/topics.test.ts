import { describe, expect, test, vi } from 'vitest';
import { richValues } from 'wirepeer';
import {
  expectExpired,
  follow,
  publishAll,
  range,
  take,
  topicContract,
} from '../server/topics/contract.js';
import { failure } from '../support/peers.js';
import { admin, patient, redis, redisPath, topicNode } from '../support/redis.js';

describe.skipIf(!redisPath)('topics in Redis', () => {
  topicContract(async (options) => topicNode({ url: (await redis()).url }, options));

  test('nodes share a topic, unless their prefix or database differs', async () => {
    const { url } = await redis();
    const places = [{ url }, { url }, { url, prefix: 'other' }, { url: `${url}/1` }];
    const topics = await Promise.all(places.map(async (at) => (await topicNode(at)).topic('t')));
    const readers = await Promise.all(topics.map((topic) => follow(topic)));
    for (const n of [0, 2, 3]) await topics[n]!.publish(n);
    const heard = await Promise.all(readers.map(async ({ first }) => (await first).value.value));
    expect(heard).toEqual([0, 0, 2, 3]);
    expect(await take(topics[1]!.read({ after: readers[0]!.cursor }), 1)).toEqual([0]);
  });

  test('a node reads each item once, for live readers and for those that catch up', async () => {
    const { url } = await redis();
    const [own, a, b] = [await admin(url), await topicNode({ url }), await topicNode({ url })];
    const sent = async () => Number(/total_net_output_bytes:(\d+)/.exec(await own.info())![1]);
    const items = range(400).map((n) => `${n}`.padEnd(2000));
    const cursors = await publishAll(a.topic('t'), items);
    const before = await sent();
    // Each reader is further behind than the last, so that their pages would overlap.
    const readers = range(100).map((n) => {
      const from = 396 - 4 * n;
      return take(b.topic('t').read({ after: cursors[from] }), 799 - from);
    });
    await publishAll(a.topic('t'), items);
    expect((await Promise.all(readers)).at(-1)).toEqual([...items.slice(1), ...items]);
    expect((await sent()) - before).toBeLessThan(1.2 * 800 * 2000);

    await Promise.all(range(50).map((n) => follow(b.topic(`${n}`))));
    expect(await own.clientList()).toHaveLength(5);
  });

  test('Redis has keys only while topics are in use', async () => {
    const { url } = await redis();
    const [own, node] = [await admin(url), await topicNode({ url }, { topics: { maxAge: 100 } })];
    expect(await own.dbSize()).toBe(0);
    const { items } = await follow(node.topic('read'));
    node.topic('never iterated').read();
    await node.topic('written').publish(1);
    await items.return!();
    expect(await own.dbSize()).toBeGreaterThan(0);
    await vi.waitFor(async () => expect(await own.keys('*')).toEqual([]), patient);
    expect(await own.pubSubChannels('*topics*')).toEqual([]);
  });

  test.each([10, 3000])('Redis stays within maxTotalBytes with items of %i bytes', async (size) => {
    const { url } = await redis();
    const topics = { maxTotalBytes: 500_000 };
    const [own, node] = [await admin(url), await topicNode({ url }, { topics })];
    await Promise.all(range(1500).map((n) => node.topic(`${n % 700}`).publish('x'.repeat(size))));
    const sizes = await Promise.all((await own.keys('*')).map((key) => own.memoryUsage(key)));
    expect(sizes.reduce((sum, bytes) => sum! + bytes!, 0)).toBeLessThan(500_000);
  });

  test('limits may be Infinity', async () => {
    const topics = { maxItems: Infinity, maxAge: Infinity, maxTotalBytes: Infinity };
    const topic = (await topicNode({ url: (await redis()).url }, { topics })).topic('t');
    const [after] = await publishAll(topic, range(3));
    expect(await take(topic.read({ after }), 2)).toEqual([1, 2]);
  });

  test('what was published before close() is stored', async () => {
    const node = await topicNode({ url: (await redis()).url });
    const stored = publishAll(node.topic('t'), range(500));
    await node.close();
    expect(await stored).toHaveLength(500);
  });

  test('version 1 of the stored format is read, and written', async () => {
    const { url } = await redis();
    const [own, node] = [await admin(url), await topicNode({ url }, { values: richValues })];
    const run = (command: string) => own.sendCommand(command.split(' '));
    const [items, now] = ['wirepeer:topics:v1:items:"t"', Date.now()];
    await run(
      `XADD ${items} 7-0 cursor e.7.b previous e.6.a time ${now} types [["bigint","result"]] value "5"`,
    );
    await run(
      `HSET wirepeer:topics:v1:head:"t" cursor e.7.b bytes 152 newest ${now} oldest ${now} dropped 0 idleFrom ${now}`,
    );
    const reader = node.topic('t').read({ after: 'e.6.a' });
    expect((await reader.next()).value).toMatchObject({ cursor: 'e.7.b', value: 5n });
    await expectExpired(node.topic('t').read({ after: 'e.6.z' }).next());

    const cursor = await node.topic('t').publish({ a: 1 });
    expect(cursor).toMatch(/^e\.8\.[\w-]{8}$/);
    const time = expect.stringMatching(/^\d{13}$/);
    expect(await run(`XRANGE ${items} 8 8`)).toEqual([
      [
        '8-0',
        ['cursor', cursor, 'previous', 'e.7.b', 'time', time, 'types', '', 'value', '{"a":1}'],
      ],
    ]);
    expect((await own.keys('*')).sort()).toEqual(
      ['head:"t"', 'idle', 'items:"t"', 'oldest', 'sizes'].map(
        (key) => `wirepeer:topics:v1:${key}`,
      ),
    );
    await vi.waitFor(async () => {
      expect(await own.pubSubChannels('*topics*')).toEqual(['wirepeer:topics:v1:0:"t"']);
    });
  });

  test.each([
    ['small', '', 30],
    ['large', 'x'.repeat(16_000), 4],
  ])('a reader keeps up with 500 loops that publish %s items', async (_, padding, rounds) => {
    const { url } = await redis();
    const topic = (await topicNode({ url }, { topics: { maxItems: 2000 } })).topic('t');
    const items = topic.read({ after: await topic.publish('start') });
    let published = 0;
    async function loop() {
      for (let n = 0; n < rounds; n++) await topic.publish([published++, padding]);
    }
    const [read] = await Promise.all([take(items, 500 * rounds), ...range(500).map(loop)]);
    expect(read.map(([n]) => n)).toEqual(range(500 * rounds));
  });

  describe('under an ACL', () => {
    const RIGHTS =
      '~wirepeer:topics:* +eval +evalsha +time +exists +del +pttl +pexpireat +hget +hmget +hset ' +
      '+hdel +hincrby +xadd +xlen +xrange +xtrim +zadd +zrem +zrange +zrangebyscore';

    async function topicWith(rights: string) {
      const { url } = await redis();
      const user = `ACL SETUSER app on >secret &wirepeer:* +@pubsub ${rights}`.trim();
      await (await admin(url)).sendCommand(user.split(' '));
      const login = url.replace('//', '//app:secret@');
      return (await topicNode({ url: login }, { topics: { maxItems: 2 } })).topic('t');
    }

    test('the documented rights are enough', async () => {
      const topic = await topicWith(RIGHTS);
      const [after] = await publishAll(topic, range(3));
      expect(await take(topic.read({ after }), 2)).toEqual([1, 2]);
    });

    const writes = ['xtrim', 'hset', 'pexpireat', 'hincrby', 'zadd', 'zrem', 'pttl', 'del', 'hdel'];

    test.each(writes)('a topic recovers once %s is allowed again', async (command) => {
      const { url } = await redis();
      const own = await admin(url);
      const allow = (rights: string) => own.sendCommand(['ACL', 'SETUSER', 'default', rights]);
      const started = await topicNode({ url }, { topics: { maxItems: 3 } });
      const [topic, other] = [started.topic('t'), started.topic('u')];
      await publishAll(topic, range(3));
      await allow(`-${command}`);
      // The values grow, so that the counts of bytes change with each.
      const attempts = [10, 100, 1000].flatMap((n) => [topic.publish(n), other.publish(n)]);
      const outcomes = await Promise.allSettled(attempts);
      expect(outcomes.some(({ status }) => status === 'rejected')).toBe(true);
      expect(await own.xLen('wirepeer:topics:v1:items:"t"')).toBeLessThanOrEqual(4);

      await allow(`+${command}`);
      const [after] = await publishAll(topic, range(3));
      expect(await take(topic.read({ after }), 2)).toEqual([1, 2]);
      await other.publish(0);
      expect(await own.hGet('wirepeer:topics:v1:head:"t"', 'bytes')).toBe(`${3 * (1 + 128)}`);
      const sizes = await own.hGetAll('wirepeer:topics:v1:sizes');
      expect(Number(sizes.total)).toBe(Number(sizes['"t"']) + Number(sizes['"u"']));
    });

    test.each(['', `${RIGHTS} -xlen -hset`])('a refusal is explained: %#', async (rights) => {
      const topic = await topicWith(rights);
      expect((await failure(topic.publish(1))).message).toMatch(/was not stored.*ACL must allow/);
      expect((await failure(topic.read().next())).message).toMatch(
        /cannot be read.*ACL must allow/,
      );
    });
  });
});
