// In Redis, a topic takes a round trip to find where "from now" is. These tests end a feed's
// session during that time.

import { describe, expect, test } from 'vitest';
import { ConnectionClosedError, ErrorCode } from 'wirepeer';
import { redisBackplane } from 'wirepeer/redis';
import type { Topic } from 'wirepeer/server';
import { deployment } from '../support/deploy.js';
import { client, events, Inbox } from '../support/peers.js';
import { redis, redisPath } from '../support/redis.js';
import { relay } from '../support/relay.js';
import { reconnect } from '../support/session.js';

const turn = () => new Promise(setImmediate);

/** Two nodes with the methods of docs/topics.md. The old one's answers from Redis can be held up. */
async function board(resume: boolean, snapshot?: () => unknown) {
  const store = await redis();
  const toRedis = await relay(store.port);
  const urls = { old: toRedis.url.replace('ws:', 'redis:'), new: store.url };
  /** The node of each opening of the feed. */
  const openings = new Inbox<string>();
  const additions = new Inbox();
  const topicAt = (name: string): Topic<unknown> =>
    (name === 'old' ? nodes.old : nodes.next).topic('board');
  const nodes = await deployment((name) => ({
    backplane: redisBackplane({ url: urls[name] }),
    methods: {
      add: ([task]) => (additions.push(task), topicAt(name).publish(task)),
      feed(_, { cursor, signal }) {
        openings.push(name);
        return topicAt(name).read({ after: cursor, signal, ...(snapshot && { snapshot }) });
      },
      ping: () => turn(),
    },
  }));
  nodes.next.on('error', () => {});
  const peer = client(nodes.link.url, { resume, reconnect });
  await peer.ready();
  const fromRedis = toRedis.wires.all.map((wire) => wire.server);
  return {
    ...nodes,
    peer,
    openings,
    additions,
    holdRedis: () => fromRedis.forEach((socket) => socket.pause()),
    releaseRedis: () => fromRedis.forEach((socket) => socket.resume()),
    /** Publishes 2 once the feed has opened again, so that a feed that skips 1 has an item to show. */
    addAnotherLater: () => void openings.next().then(() => topicAt('new').publish(2)),
  };
}

/** The first item, or what the loop throws. */
const firstOf = (stream: AsyncIterator<unknown>) =>
  stream.next().then(
    ({ value }) => value,
    (error) => error,
  );

describe.skipIf(!redisPath).each([true, false])('with resume %s', (resume) => {
  test('a feed that opens just as close() begins gets the item added with it', async () => {
    const { peer, openings, additions, retire, addAnotherLater } = await board(resume);
    const stream = peer.stream('feed');
    const [first, added] = [firstOf(stream), peer.request('add', [1])];
    // On a busy machine the two start in different turns, and close() would refuse the second.
    await Promise.all([openings.next(), additions.next()]);
    addAnotherLater();
    await Promise.all([retire(), added]);
    expect(await first).toBe(1);
    expect(await firstOf(stream)).toBe(2);
    await stream.return!();
  });

  test('it gets that item when Redis answers only after close() has begun', async () => {
    const { peer, openings, retire, holdRedis, releaseRedis, addAnotherLater } =
      await board(resume);
    holdRedis();
    const stream = peer.stream('feed');
    const [first, added] = [firstOf(stream), peer.request('add', [1])];
    await openings.next();
    await peer.request('ping');
    addAnotherLater();
    const closed = retire();
    await turn();
    releaseRedis();
    await Promise.all([closed, added]);
    expect(await first).toBe(1);
    expect(await firstOf(stream)).toBe(2);
    await stream.return!();
  });

  test.each(['a cut', 'the timeout of close()'])(
    'a feed skips nothing in silence when %s comes before Redis has answered',
    async (ending) => {
      const { peer, link, next, openings, retire, holdRedis, releaseRedis, addAnotherLater } =
        await board(resume);
      holdRedis();
      const stream = peer.stream('feed');
      const first = firstOf(stream);
      await openings.next();
      await peer.request('ping');
      await next.topic('board').publish(1);
      addAnotherLater();
      const retries = events(peer, 'reconnecting');
      link.port = next.port;
      if (ending === 'a cut') link.wire.cut();
      else void retire({ timeout: 0 });
      await retries.next();
      releaseRedis();
      const outcome = await first;
      const isTold =
        outcome instanceof ConnectionClosedError || outcome.code === ErrorCode.CursorExpired;
      if (!isTold) expect(outcome).toBe(1);
      await stream.return!();
    },
  );

  test('a feed with a snapshot starts again at the next node', async () => {
    const { peer, link, next, openings, holdRedis, releaseRedis } = await board(
      resume,
      () => 'the snapshot',
    );
    holdRedis();
    const stream = peer.stream('feed');
    const first = firstOf(stream);
    await openings.next();
    await peer.request('ping');
    link.port = next.port;
    link.wire.cut();
    expect(await first).toBe('the snapshot');
    releaseRedis();
    await stream.return!();
  });
});
