import { describe, expect, test } from 'vitest';
import type { ServeOptions } from 'wirepeer/server';
import { failure } from '../support/peers.js';
import { redis, redisPath } from '../support/redis.js';
import { type Build, late, mixesWith, RICH, take, upTo } from './builds.js';

const NAMES = ['t', 'a "topic"*\né😀'];

describe.skipIf(!redisPath).each(mixesWith(late))(
  'the %s node and the %s one',
  (_, __, first, second) => {
    describe.each(['plain', 'rich'])('with %s values in Redis', (kind) => {
      const node = (build: Build, url: string, options?: ServeOptions) =>
        build.server({
          backplane: build.redisBackplane({ url }),
          ...(kind === 'rich' && { values: build.richValues }),
          ...options,
        });
      type Topic = ReturnType<Awaited<ReturnType<typeof node>>['topic']>;

      const samples = [null, 0, '', 'é\n😀', [1.5, { yes: true }], 'x'.repeat(5000)];
      const values = kind === 'rich' ? [...samples, RICH, undefined, 5n, RICH.bytes] : samples;

      /** Publishes the values, over and over, and gives the items that a reader must then get. */
      const publish = (topic: Topic, count: number) =>
        Promise.all(
          upTo(count).map(async (n) => {
            const value = values[n % values.length];
            return { cursor: await topic.publish(value), value };
          }),
        );

      const read = async (reader: AsyncIterator<unknown>, count: number) =>
        (await take(reader, count)).map(({ cursor, value }) => ({ cursor, value }));

      /** The cursor of the topic's present end, which a snapshot carries. */
      async function endOf(topic: Topic) {
        const reader = topic.read({ snapshot: () => null });
        const [{ cursor }] = await take(reader, 1);
        await reader.return!();
        return cursor as string;
      }

      test('share a topic, and read what both publish in one order', async () => {
        const { url } = await redis();
        const topics = [await node(first, url), await node(second, url)].map((one) =>
          one.topic(NAMES[1]!),
        );
        const after = await endOf(topics[0]!);
        const readers = topics.map((topic) => topic.read({ after }));

        // The readers have caught up each time, so they depend on hearing of the other node's item.
        for (const topic of [...topics, ...topics]) {
          const startedAt = performance.now();
          const [sent, ...heard] = await Promise.all([
            publish(topic, 1),
            ...readers.map((reader) => read(reader, 1)),
          ]);
          expect(heard).toStrictEqual([sent, sent]);
          // A node that was not told would find the item too, but only at a check every five seconds.
          expect(performance.now() - startedAt).toBeLessThan(3000);
        }

        const sent = await Promise.all(topics.map((topic) => publish(topic, 150)));
        const [heard, heardThere] = await Promise.all(readers.map((reader) => read(reader, 300)));
        expect(heardThere).toStrictEqual(heard);
        for (const items of sent) {
          const cursors = new Set(items.map(({ cursor }) => cursor));
          expect(heard!.filter(({ cursor }) => cursors.has(cursor))).toStrictEqual(items);
        }
      });

      test('the second opens whole what the first stored before it closed, and adds to it', async () => {
        const { url } = await redis();
        const old = await node(first, url);
        const stored = [];
        for (const name of NAMES) {
          const start = await endOf(old.topic(name));
          stored.push({ name, start, items: await publish(old.topic(name), 300) });
        }
        await old.close();

        const next = await node(second, url, { topics: { maxItems: 320 } });
        for (const { name, start, items } of stored) {
          const topic = next.topic(name);
          const after = (index: number) => topic.read({ after: items[index]!.cursor });
          expect(await endOf(topic)).toBe(items.at(-1)!.cursor);
          const whole = topic.read({ after: start });
          expect(await read(whole, 300)).toStrictEqual(items);

          const added = await publish(topic, 20);
          expect(await read(whole, 20)).toStrictEqual(added);
          items.push(...added);
          for (const index of [0, 150, 299]) {
            expect(await read(after(index), 319 - index)).toStrictEqual(items.slice(index + 1));
          }

          // The first node's items count toward `maxItems`, and are the ones to go.
          await publish(topic, 10);
          const fresh = (await node(second, url, { topics: { maxItems: 320 } })).topic(name);
          expect(await failure(fresh.read({ after: items[8]!.cursor }).next())).toMatchObject({
            code: -32010,
          });
          expect(await read(fresh.read({ after: items[9]!.cursor }), 310)).toStrictEqual(
            items.slice(10),
          );
        }
      });
    });
  },
);
