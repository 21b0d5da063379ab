import { setTimeout as delay } from 'node:timers/promises';
import { describe, expect, test, vi } from 'vitest';
import { richValues } from 'wirepeer';
import { redisBackplane } from 'wirepeer/redis';
import { presenceContract } from '../server/presence/contract.js';
import { follow, publishAll, range, take, topicContract } from '../server/topics/contract.js';
import { usersContract } from '../server/users/contract.js';
import { closing } from '../support/cleanup.js';
import { failure, Inbox } from '../support/peers.js';
import { sharedCluster } from '../support/redis-cluster.js';
import { node, patient, redisPath, topicNode } from '../support/redis.js';
import { twoNodes } from '../support/team.js';
import { backplaneContract } from './contract.js';

describe.skipIf(!redisPath)('on Redis Cluster', { timeout: 60_000 }, () => {
  const cluster = sharedCluster();
  const setup = twoNodes(() => redisBackplane(cluster.place()));

  describe('the backplane', () => backplaneContract(cluster.place));
  describe('topics', () => topicContract((options) => topicNode(cluster.place(), options)));
  describe('users', () => usersContract(setup));
  describe('presence', () => presenceContract(setup));

  /** A node without a server. `heard` gets each message that Redis sends to it. */
  async function bareNode(place: object) {
    const [heard, errors] = [new Inbox<string>(), new Inbox<Error>()];
    const listener = {
      onMessage: (_: string, text: string) => heard.push(text),
      onError: errors.push,
    };
    return { heard, errors, connection: closing(await redisBackplane(place).connect(listener)) };
  }

  test("one node's messages keep their order across the shards", async () => {
    const place = cluster.place();
    const [a, b] = [await node(place), await node(place)];
    await Promise.all(range(20).map((n) => b.started.room(`${n}`).join(b.remote)));
    for (const n of range(4000)) a.started.room(`${n % 40}`).notify('news', [n]);
    expect(await b.heard.take(2000)).toEqual(range(4000).filter((n) => n % 40 < 20));
    expect([a.errors.all, b.errors.all]).toEqual([[], []]);
  });

  test.each(['WRITE', 'ALL'])('order holds while one shard is paused for %s', async (mode) => {
    const place = cluster.place();
    const [a, b] = [await bareNode(place), await bareNode(place)];
    await Promise.all(range(10).map((n) => b.connection.subscribe(`${n}`)));
    const { master } = await cluster.shardOf(`${place.prefix}:0`);
    await master.run('CLIENT', 'PAUSE', 300, mode);
    await Promise.all(range(200).map((n) => a.connection.send!(`${n % 20}`, `${n}`)));
    expect((await b.heard.take(100)).map(Number)).toEqual(range(200).filter((n) => n % 20 < 10));
  });

  test('subscriptions resolve in order, whatever their shards', async () => {
    const place = cluster.place();
    const [{ connection }, order] = [await bareNode(place), [] as number[]];
    const { master } = await cluster.shardOf(`${place.prefix}:0`);
    await master.run('CLIENT', 'PAUSE', 200, 'ALL');
    await Promise.all(range(10).map((n) => connection.subscribe(`${n}`).then(() => order.push(n))));
    expect(order).toEqual(range(10));
  });

  test('each shard takes 25% to 42% of the commands for 1,000 rooms and topics', async () => {
    // The names decide the slots, so the prefix is fixed.
    const place = { ...cluster.place(), prefix: 'wirepeer' };
    const [a, b] = [await node(place), await node(place)];
    await cluster.onAll('CONFIG', 'RESETSTAT');
    await Promise.all(range(1000).map((n) => b.started.room(`room ${n}`).join(b.remote)));
    for (const n of range(1000)) a.started.room(`room ${n}`).notify('news', [n]);
    await Promise.all(range(1000).map((n) => a.started.topic(`topic ${n}`).publish(n)));
    await b.heard.take(1000);
    const stats = (await cluster.masters()).map(({ run }) => run('INFO', 'commandstats'));
    const texts: string[] = await Promise.all(stats);
    for (const command of ['\\w+', 'ssubscribe', 'spublish', 'xadd']) {
      const pattern = new RegExp(`(?<=cmdstat_${command}:calls=)\\d+`, 'g');
      const counts = texts.map((text) => sum(text.match(pattern)!.map(Number)));
      expect(Math.min(...counts) / sum(counts), command).toBeGreaterThanOrEqual(0.25);
      expect(Math.max(...counts) / sum(counts), command).toBeLessThanOrEqual(0.42);
    }
  });

  test('a node hears only the rooms that it has members in', async () => {
    const place = cluster.place();
    const [a, b] = [await node(place), await node(place)];
    await b.started.room('own').join(b.remote);
    await Promise.all(range(100).map((n) => a.started.room(`${n}`).join(a.remote)));
    await a.started.room('own').members();
    await cluster.onAll('CONFIG', 'RESETSTAT');
    for (const n of range(100)) b.started.room(`${n}`).notify('news', ['x'.repeat(10_000)]);
    for (const n of range(100)) a.started.room(`empty ${n}`).notify('news', ['x'.repeat(10_000)]);
    a.started.room('own').notify('news', ['end']);
    await Promise.all([a.heard.take(100), b.heard.next()]);
    // Redis has sent each message to `a` alone, and those of the empty rooms to nobody.
    const sent = (await cluster.onAll('INFO', 'stats')).map((text) => {
      const bytes = (name: string) =>
        Number(new RegExp(`total_net_${name}_bytes:(\\d+)`).exec(text)![1]);
      return bytes('output') - bytes('repl_output');
    });
    expect(sum(sent)).toBeGreaterThan(1_000_000);
    expect(sum(sent)).toBeLessThan(1_500_000);
  });

  test.each(['{a}', '{}%7B', '}{', '100%*'])(
    'the prefix %s and such names stay text',
    async (prefix) => {
      const place = { ...cluster.place(), prefix };
      const [a, b] = [await node(place), await node(place)];
      const names = [
        '{a}',
        '{}',
        '}{',
        '{',
        '%7B',
        '%257B',
        '%',
        '\ud800',
        ...range(20).map((n) => `{a}${n}`),
      ];
      for (const name of names) await b.started.room(name).join(b.remote);
      for (const name of names) a.started.room(name).notify('news', [name]);
      expect(await b.heard.take(names.length)).toEqual(names);
      for (const name of names) {
        const { first, items } = await follow(b.started.topic(name));
        const cursor = await a.started.topic(name).publish(name);
        expect((await first).value).toMatchObject({ cursor, value: name });
        await items.return!();
      }
      for (const { run } of await cluster.masters()) {
        expect(await run('PUBSUB', 'SHARDCHANNELS', '*room:*a}*')).not.toEqual([]);
        expect(await run('KEYS', '*items:"{a}*')).not.toEqual([]);
      }
      const { connection } = await bareNode(place);
      expect(await connection.channels!('room:"{a}1"')).toEqual(['room:"{a}1"']);
      expect(await connection.channels!('room:"%7')).toEqual(['room:"%7B"']);
    },
  );

  test('version 1 of the format of topics in Redis Cluster is read, and written', async () => {
    const place = { ...cluster.place(), prefix: '{100%}' };
    const topic = (await topicNode(place, { values: richValues })).topic('t');
    const [start, now] = ['%7B100%25}:topics:cluster:v1:{5}:', Date.now()];
    const { master } = await cluster.shardOf(start);
    const run = (command: string) => master.run(...command.split(' '));
    await run(
      `XADD ${start}items:"t" 7-0 cursor e.7.b previous e.6.a time ${now} types [["bigint","result"]] value "5"`,
    );
    await run(
      `HSET ${start}head:"t" cursor e.7.b bytes 152 newest ${now} oldest ${now} dropped 0 idleFrom ${now}`,
    );
    const reader = topic.read({ after: 'e.6.a' });
    expect((await reader.next()).value).toMatchObject({ cursor: 'e.7.b', value: 5n });

    const cursor = await topic.publish({ a: 1 });
    expect(cursor).toMatch(/^e\.8\.[\w-]{8}$/);
    const time = expect.stringMatching(/^\d{13}$/);
    expect(await run(`XRANGE ${start}items:"t" 8 8`)).toEqual([
      [
        '8-0',
        ['cursor', cursor, 'previous', 'e.7.b', 'time', time, 'types', '', 'value', '{"a":1}'],
      ],
    ]);
    expect(await cluster.keys('%7B100*')).toEqual(
      ['head:"t"', 'idle', 'items:"t"', 'oldest', 'sizes'].map((key) => start + key),
    );
    expect(await run(`HMGET ${start}sizes "t" total overhead`)).toEqual(['6449', '6449', '1042']);
    await vi.waitFor(async () => {
      expect(await run('PUBSUB SHARDCHANNELS %7B100*topics*')).toEqual([`${start}"t"`]);
    }, patient);
  });

  describe('topics.maxTotalBytes', () => {
    const topics = { maxTotalBytes: 2_000_000 };
    async function storedBytes(prefix: string) {
      const sizes = (await cluster.masters()).map(async ({ run }) => {
        const keys: string[] = await run('KEYS', `${prefix}:*:sizes`);
        return Promise.all(keys.map(async (key) => Number(await run('HGET', key, 'total'))));
      });
      return sum((await Promise.all(sizes)).flat());
    }

    test('bounds what several nodes write at once', async () => {
      const place = cluster.place();
      const nodes = await Promise.all(range(4).map(() => topicNode(place, { topics })));
      for (let round = 0; round < 6; round++) {
        const writes = nodes.flatMap((it, at) =>
          range(100).map((n) => it.topic(`${at} ${n % 10}`).publish('x'.repeat(3000))),
        );
        await Promise.all(writes);
        expect(await storedBytes(place.prefix)).toBeLessThanOrEqual(topics.maxTotalBytes);
      }
      expect(await storedBytes(place.prefix)).toBeGreaterThan(topics.maxTotalBytes / 2);
    });

    test('bounds nodes that last wrote when there was much room', async () => {
      const place = cluster.place();
      const nodes = await Promise.all(range(6).map(() => topicNode(place, { topics })));
      const write = (at: number, name: string, count: number) =>
        publishAll(nodes[at]!.topic(name), Array(count).fill('x'.repeat(10_000)));
      for (const at of range(6)) await write(at, `own ${at}`, 1);
      for (const n of range(20)) await write(0, `${n}`, 10);
      await delay(1100);
      for (const at of range(5, 1)) await write(at, `own ${at}`, 10);
      expect(await storedBytes(place.prefix)).toBeLessThanOrEqual(topics.maxTotalBytes);
    });
  });

  test('a half-moved slot refuses its topics, holds up no others, and loses nothing', async () => {
    const place = cluster.place();
    const [a, b] = [await topicNode(place), await topicNode(place)];
    b.on('error', () => {});
    const items = b.topic('t').read({ after: await a.topic('t').publish('start') });
    const read = take(items, 2);
    await a.topic('t').publish('before');
    const move = await cluster.startMove((await cluster.keys(`${place.prefix}:*head:"t"`))[0]!);
    await move.moveKeys(2);
    expect((await failure(a.topic('t').publish('lost'))).message).toMatch(
      /was not stored: TRYAGAIN/,
    );

    // Redis is asked once for each, and not again and again while the other topic waits.
    await cluster.onAll('CONFIG', 'RESETSTAT');
    for (const n of range(10)) {
      await Promise.all([failure(a.topic('t').publish('lost')), a.topic('other').publish(n)]);
    }
    const refusals = (await cluster.onAll('INFO', 'errorstats'))
      .join()
      .match(/(?<=TRYAGAIN:count=)\d+/g);
    expect(sum(refusals!.map(Number))).toBeLessThan(250);

    await move.finish();
    await a.topic('t').publish('after');
    expect(await read).toEqual(['before', 'after']);
  });
});

const sum = (numbers: number[]) => numbers.reduce((total, n) => total + n, 0);
