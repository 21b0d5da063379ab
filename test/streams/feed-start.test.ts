// A feed that reads a topic "from now", and whose session is lost before its first item.

import { once } from 'node:events';
import { describe, expect, test } from 'vitest';
import { ConnectionClosedError, type Context, ErrorCode, tracked } from 'wirepeer';
import type { Topic } from 'wirepeer/server';
import { deployment } from '../support/deploy.js';
import { client, collect, events, gate, Inbox, never } from '../support/peers.js';
import { reconnect, session } from '../support/session.js';

type Read = Topic<unknown>['read'];
type Feed = (read: Read, context: Context) => unknown;

const turn = () => new Promise(setImmediate);
const other = new AbortController().signal;

const plain: Feed = (read, { cursor, signal }) => read({ after: cursor, signal });

const feeds: Record<string, Feed> = {
  'is the one in the docs': plain,
  'awaits, and then reads with its signal': async (read, { cursor, signal }) => {
    await turn();
    return read({ after: cursor, signal });
  },
  'awaits, and then reads with AbortSignal.any': async (read, { cursor, signal }) => {
    await turn();
    return read({ after: cursor, signal: AbortSignal.any([signal, other]) });
  },
  'is a generator that awaits, and then reads with AbortSignal.any': async function* (
    read,
    { cursor, signal },
  ) {
    await turn();
    yield* read({ after: cursor, signal: AbortSignal.any([signal, other]) });
  },
  'is a generator that awaits, and then maps a read with no signal': async function* (
    read,
    { cursor },
  ) {
    await turn();
    for await (const item of read({ after: cursor })) yield tracked(item.cursor, item.value);
  },
  'gives read no options unless there is a cursor': (read, { cursor }) =>
    cursor ? read({ after: cursor }) : read(),
};

/** A client without resume, so that each cut makes its feed open again. */
async function serving(feed: Feed, snapshot?: () => unknown) {
  /** Has an entry for each `read()` that a handler has made. */
  const reads = new Inbox<void>();
  const methods = {
    feed: (_: unknown, context: Context) => feed(read, context),
    ping: () => turn(),
  };
  const { started, link, peer, opens } = await session({ methods }, { resume: false });
  // A server may report a feed that it cannot carry on.
  started.on('error', () => {});
  const topic = started.topic('board');
  const read: Read = (options) => {
    reads.push();
    return topic.read(snapshot ? { ...options, snapshot } : options);
  };
  return {
    link,
    peer,
    reads,
    /** Resolves once whatever the server has to say of the feed's start has arrived. */
    async heardOfStart() {
      await reads.next();
      await peer.request('ping');
    },
    /** Publishes 1 during an outage, and 2 if a handler reads the topic again. */
    async missAnItem() {
      link.down();
      await events(peer, 'reconnecting').next();
      await topic.publish(1);
      void reads.next().then(() => topic.publish(2));
      link.up = true;
      await opens.next();
    },
  };
}

/** The first item, or `'an error'` if the loop throws one that tells of a possible gap. */
function firstOf(stream: AsyncIterator<unknown>) {
  return stream.next().then(
    ({ value }) => value,
    (error) =>
      error instanceof ConnectionClosedError || error.code === ErrorCode.CursorExpired
        ? 'an error'
        : error,
  );
}

describe.each(Object.entries(feeds))('a feed whose handler %s', (_, feed) => {
  test('skips nothing in silence when it is cut before its first item', async () => {
    const { peer, heardOfStart, missAnItem } = await serving(feed);
    const stream = peer.stream('feed');
    const first = firstOf(stream);
    await heardOfStart();
    await missAnItem();
    expect(await first).toBeOneOf([1, 'an error']);
    await stream.return!();
  });

  test('skips nothing in silence when the cut swallows its position', async () => {
    const { peer, link, reads, missAnItem } = await serving(feed);
    link.wire.allowance.down = 0;
    link.wire.onSpent = () => {};
    // With the `cursor` option, the reader takes the stream for a tracked one from the start.
    const stream = peer.stream('feed', [], { cursor: undefined });
    const first = firstOf(stream);
    await reads.next();
    await missAnItem();
    expect(await first).toBeOneOf([1, 'an error']);
    await stream.return!();
  });
});

test('a feed skips nothing in silence when it is cut while its handler still awaits', async () => {
  const [reached, allowed] = [gate(), gate()];
  const { peer, missAnItem } = await serving(async (read, { cursor, signal }) => {
    reached.open();
    await allowed;
    return signal.aborted ? undefined : read({ after: cursor, signal });
  });
  const stream = peer.stream('feed');
  const first = firstOf(stream);
  await reached;
  await peer.request('ping');
  await missAnItem();
  allowed.open();
  expect(await first).toBeOneOf([1, 'an error']);
  await stream.return!();
});

test('a feed whose reader has its position goes on with the item that it missed', async () => {
  const { peer, heardOfStart, missAnItem } = await serving(plain);
  const stream = peer.stream('feed');
  const first = firstOf(stream);
  await heardOfStart();
  await missAnItem();
  expect(await first).toBe(1);
  expect(await firstOf(stream)).toBe(2);
  await stream.return!();
});

test.each(Object.entries(feeds))(
  'a feed with a snapshot starts again if it is cut before that, when its handler %s',
  async (_, feed) => {
    let isBack = false;
    const { peer, heardOfStart, missAnItem } = await serving(feed, () =>
      isBack ? 'the snapshot' : never(),
    );
    const stream = peer.stream('feed');
    const first = firstOf(stream);
    await heardOfStart();
    isBack = true;
    await missAnItem();
    expect(await first).toBe('the snapshot');
    await stream.return!();
  },
);

test('a tracked stream with a fixed start, and no topic, simply starts again', async () => {
  const [reached, allowed] = [gate(), gate()];
  const { peer, missAnItem } = await serving(async function* (_, { cursor }) {
    reached.open();
    await allowed;
    yield tracked('1', `the row after ${cursor}`);
  });
  const stream = peer.stream('feed');
  const first = firstOf(stream);
  await reached;
  await peer.request('ping');
  await missAnItem();
  allowed.open();
  expect(await first).toBe('the row after undefined');
  await stream.return!();
});

test('a tracked stream that has no position yet when streamTimeout is over goes on', async () => {
  const { link, retire } = await deployment((name) => ({
    methods: {
      async *rows(_, { cursor, signal }) {
        if (name === 'old') await once(signal, 'abort');
        yield tracked(`${cursor ?? ''}.`, name);
      },
    },
  }));
  const peer = client(link.url, { reconnect });
  const frames = events(peer, 'frame');
  const items = collect(peer.stream('rows'));
  while (!(await frames.next()).text.endsWith(',null]}'));
  const [read] = await Promise.all([items, retire({ streamTimeout: 0 })]);
  expect(read).toEqual(['new']);
});
