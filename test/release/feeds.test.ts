import { describe, expect, test } from 'vitest';
import type { Peer } from 'wirepeer';
import type { ServeOptions, Server } from 'wirepeer/server';
import { collect, events } from '../support/peers.js';
import { redis, redisPath } from '../support/redis.js';
import { type Build, late, mixesWith, take, upTo } from './builds.js';
import { deployment, deploys, linked } from './link.js';

const ROWS = 100;

/** Serves `rows`, a tracked stream whose items name their server, and notes each cursor it gets. */
const rowsOf = (name: string, build: Build, cursors: unknown[]): ServeOptions => ({
  methods: {
    async *rows(_, { cursor }) {
      cursors.push(cursor);
      const start = cursor === undefined ? 0 : Number(cursor) + 1;
      for (let n = start; n < ROWS; n++) yield build.tracked(`${n}`, { n, name });
    },
  },
});

/** Serves `feed`, which reads the topic `t` of the server that `server` gives. */
const feedOf = (server: () => Server, snapshot?: () => unknown): ServeOptions => ({
  methods: {
    feed: (_, { cursor, signal }) => server().topic('t').read({ after: cursor, signal, snapshot }),
  },
});

/** Opens `feed`, and waits until the server has told it the position that it starts from. */
async function follow(peer: Peer) {
  const frames = events(peer, 'frame');
  const feed = peer.stream('feed', [], { cursor: undefined });
  while (!/"rpc\.stream\.start","params":\[\d+,"/.test((await frames.next()).text));
  return feed;
}

const publish = (server: Server, values: unknown[]) =>
  Promise.all(values.map((value) => server.topic('t').publish(value)));

describe.each(mixesWith(late))('the %s client and the %s server', (_, __, client, build) => {
  describe.each([true, false])('through a cut, with resume %s', (resume) => {
    test('a tracked stream gives each item once', async () => {
      const cursors: unknown[] = [];
      const { peer, link, opens } = await linked(
        client,
        { resume },
        build,
        rowsOf('a', build, cursors),
      );
      const rows = peer.stream('rows', [], { window: 4, cursor: undefined });
      const items = await take(rows, 10);
      link.wire.cut();
      expect(await collect(rows, items)).toEqual(upTo(ROWS).map((n) => ({ n, name: 'a' })));
      expect(rows.cursor).toBe(`${ROWS - 1}`);
      expect(await opens.next()).toEqual({ resumed: resume });
      // The reader may have had up to a window of items more than it had read.
      const reopened = resume ? [] : [expect.stringMatching(/^(9|1[0-3])$/)];
      expect(cursors).toEqual([undefined, ...reopened]);
    });

    test('a feed gives what was published meanwhile, before its first item too', async () => {
      const ends = await linked(
        client,
        { resume },
        build,
        feedOf((): Server => ends.server),
      );
      const { server, peer, link, opens } = ends;
      const feed = await follow(peer);
      for (const values of [upTo(20), ['a', 'b']]) {
        link.down();
        const cursors = await publish(server, values);
        link.up = true;
        expect(await opens.next()).toEqual({ resumed: resume });
        expect(await take(feed, values.length)).toEqual(values);
        expect(feed.cursor).toBe(cursors.at(-1));
      }
    });
  });
});

describe.each(deploys)('the %s client, in a deploy from %s to %s', (_, __, ___, builds) => {
  test('a tracked stream goes on at the new server', async () => {
    const cursors = { old: [], new: [] };
    const { peer, retire } = await deployment(builds, (name, build) =>
      rowsOf(name, build, cursors[name]),
    );
    const rows = peer.stream('rows', [], { window: 4 });
    const items = await take(rows, 10);
    await retire();
    await collect(rows, items);
    const last = Number(cursors.new[0]);
    expect(cursors).toEqual({ old: [undefined], new: [expect.stringMatching(/^(9|1[0-3])$/)] });
    expect(items).toEqual(upTo(ROWS).map((n) => ({ n, name: n <= last ? 'old' : 'new' })));
  });

  test('a feed in memory begins again with a snapshot', async () => {
    const ends = await deployment(builds, (name) =>
      feedOf(
        (): Server => (name === 'old' ? ends.old : ends.next),
        () => `${name} snapshot`,
      ),
    );
    const feed = ends.peer.stream('feed');
    expect(await take(feed, 1)).toEqual(['old snapshot']);
    await publish(ends.old, [1, 2]);
    expect(await take(feed, 2)).toEqual([1, 2]);
    await ends.retire();
    expect(await take(feed, 1)).toEqual(['new snapshot']);
    await publish(ends.next, [3, 4]);
    expect(await take(feed, 2)).toEqual([3, 4]);
  });

  test.skipIf(!redisPath)('a feed in Redis goes on with no gap', async () => {
    const { url } = await redis();
    const ends = await deployment(builds, (name, build) => ({
      ...feedOf((): Server => (name === 'old' ? ends.old : ends.next)),
      backplane: build.redisBackplane({ url }),
    }));
    const feed = await follow(ends.peer);
    const values = upTo(300);
    await publish(ends.old, values.slice(0, 100));
    const items = await take(feed, 10);
    // The client stays away until these are stored, so it can only get them by its cursor.
    ends.link.up = false;
    await Promise.all([ends.retire(), publish(ends.next, values.slice(100, 200))]);
    ends.link.up = true;
    items.push(...(await take(feed, 190)));
    const cursors = await publish(ends.next, values.slice(200));
    items.push(...(await take(feed, 100)));
    expect(items).toEqual(values);
    expect(feed.cursor).toBe(cursors.at(-1));
  });
});
