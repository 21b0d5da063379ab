// What topics do wherever they are stored. The memory and Redis suites each run it.

import { setTimeout as pause } from 'node:timers/promises';
import { expect, test, vi } from 'vitest';
import { ErrorCode, richValues, RpcError } from 'wirepeer';
import type { ServeOptions } from 'wirepeer/server';
import { linkSignal } from '../../../src/streams/finder.js';
import { client, failure, gate, Inbox, type server } from '../../support/peers.js';

type Server = Awaited<ReturnType<typeof server>>;
type Topic = ReturnType<Server['topic']>;

export const range = (count: number, from = 0) => Array.from({ length: count }, (_, n) => from + n);

export const publishAll = (topic: Topic, values: unknown[]) =>
  Promise.all(values.map((value) => topic.publish(value)));

/** The values of the next `count` items. */
export async function take(items: AsyncIterator<any>, count: number) {
  const values = [];
  while (values.length < count) values.push((await items.next()).value.value);
  return values;
}

export async function expectExpired(step: Promise<unknown>) {
  const error = await failure(step);
  expect(error).toBeInstanceOf(RpcError);
  expect(error.code).toBe(ErrorCode.CursorExpired);
}

/** Starts a reader as a stream would, and resolves once it has told its start position. */
export async function follow(topic: Topic, after?: string) {
  const [{ signal }, position] = [new AbortController(), gate<string>()];
  linkSignal(signal, { cursor: after, onPosition: position.open, onReadFromNow() {} });
  const items = topic.read({ after, signal });
  const first = items.next();
  return { items, first, cursor: await Promise.race([position, first.then(() => position)]) };
}

const SMALL = { maxTotalBytes: 0x10000 };

export function topicContract(start: (options?: ServeOptions) => Promise<Server>) {
  const topicOf = async (options?: ServeOptions) => (await start(options)).topic('t');

  test('a read starts at its call, and gives items in the order of publishing', async () => {
    const topic = await topicOf();
    void topic.publish('before');
    const items = topic.read();
    const cursors = await publishAll(topic, range(600));
    expect((await items.next()).value).toMatchObject({ cursor: cursors[0], value: 0 });
    expect(await take(items, 599)).toEqual(range(599, 1));
    expect(await take(topic.read({ after: cursors[99] }), 500)).toEqual(range(500, 100));
  });

  test('calls of next() that overlap are answered in order', async () => {
    const topic = await topicOf();
    const items = topic.read();
    const steps = Promise.all(range(3).map(() => items.next()));
    await publishAll(topic, range(3));
    expect((await steps).map(({ value }) => value.value)).toEqual(range(3));
  });

  test('a client reads a topic as a stream', async () => {
    const isReading = gate();
    const feed = () => (isReading.open(), started.topic('t').read());
    const started: Server = await start({ methods: { feed } });
    const stream = client(started.url).stream('feed');
    const first = stream.next();
    await isReading;
    await started.topic('t').publish({ text: 'é' });
    expect((await first).value).toEqual({ text: 'é' });
    await stream.return!();
  });

  test('a topic that does not exist yet has a start position', async () => {
    const topic = await topicOf();
    const { items, cursor } = await follow(topic);
    await items.return!();
    await topic.publish('missed');
    const again = await follow(topic, cursor);
    expect([again.cursor, (await again.first).value.value]).toEqual([cursor, 'missed']);
    await expectExpired(follow(topic, 'other.0'));
  });

  test('a value is copied at publish, with its rich values', async () => {
    const topic = await topicOf({ values: richValues });
    const make = () => ({
      at: new Date(5),
      n: 2n,
      bytes: Uint8Array.of(255),
      set: new Set(['\n']),
    });
    const [items, value] = [topic.read(), make()];
    const stored = publishAll(topic, [value, undefined]);
    value.set.clear();
    await stored;
    expect(await take(items, 2)).toEqual([make(), undefined]);
  });

  test('an item is decoded once for all its readers', async () => {
    const parse = vi.fn(JSON.parse);
    const topic = await topicOf({ codec: { parse, stringify: JSON.stringify } });
    const readers = range(20).map(() => take(topic.read(), 3));
    await publishAll(topic, range(3));
    expect(await Promise.all(readers)).toEqual(range(20).map(() => range(3)));
    expect(parse).toHaveBeenCalledTimes(3);
  });

  test('an item that cannot be kept is refused, and leaves no gap', async () => {
    const topic = await topicOf({ topics: SMALL });
    const items = topic.read();
    await expect(topic.publish(1n)).rejects.toThrow('cannot be serialised');
    await expect(topic.publish(() => {})).rejects.toThrow('cannot be serialised');
    await expect(topic.publish('x'.repeat(17_000))).rejects.toThrow('topics.maxTotalBytes');
    await topic.publish('x'.repeat(16_000));
    expect((await take(items, 1))[0]).toHaveLength(16_000);
  });

  test('a cursor that the topic did not give out has expired', async () => {
    const started = await start();
    const [topic, other] = [started.topic('t'), started.topic('other')];
    const [[cursor], [foreign]] = [
      await publishAll(topic, [1, 2]),
      await publishAll(other, [1, 2]),
    ];
    const beyond = cursor!.replace('.1', '.3');
    const forged = ['', '0-0', '$', `${cursor}\n`, `${cursor}x`, 'a.1e3', null, 1, [cursor]];
    for (const after of [foreign, beyond, ...forged]) {
      await expectExpired(topic.read({ after: after as string }).next());
    }
  });

  test('names are text, and are bounded', async () => {
    const started = await start();
    const names = ['', '*', 'a"b', 'a\r\nb', '\ud800', '\ud801', 'total', '__proto__', '{x}'];
    const readers = names.map((name) => take(started.topic(name).read(), 1));
    await Promise.all(names.map((name) => started.topic(name).publish(name)));
    expect((await Promise.all(readers)).flat()).toEqual(names);
    expect(() => started.topic('x'.repeat(257))).toThrow('at most 256');
    expect(() => started.topic('t').read('a.1' as never)).toThrow('takes an object');
  });

  test('exactly maxItems are kept, and a slow reader holds nobody back', async () => {
    const topic = await topicOf({ topics: { maxItems: 3 } });
    const [slow, fast] = [topic.read(), topic.read()];
    const cursors = [];
    for (const n of range(6)) {
      cursors.push(await topic.publish(n));
      expect(await take(fast, 1)).toEqual([n]);
      if (n === 0) await slow.next();
    }
    await expectExpired(slow.next());
    expect((await slow.next()).done).toBe(true);
    await expectExpired(topic.read({ after: cursors[1] }).next());
    expect(await take(topic.read({ after: cursors[2] }), 3)).toEqual([3, 4, 5]);
  });

  test('the head of a topic that is being read outlives all its items', async () => {
    const topic = await topicOf({ topics: { maxAge: 150 } });
    const [aged, head] = await publishAll(topic, [0, 1]);
    const { items } = await follow(topic, head);
    // Only time can show that something does not expire.
    await pause(1000);
    await expectExpired(topic.read({ after: aged }).next());
    await items.return!();
    const { first } = await follow(topic, head);
    await topic.publish(2);
    expect((await first).value.value).toBe(2);
  });

  test('a topic keeps a quarter of maxTotalBytes', async () => {
    const topic = await topicOf({ topics: SMALL });
    const cursors = await publishAll(topic, Array(5).fill('x'.repeat(5000)));
    await expectExpired(topic.read({ after: cursors[0] }).next());
    expect(await take(topic.read({ after: cursors[1] }), 3)).toHaveLength(3);
  });

  test('past maxTotalBytes the oldest items go, and cursors at a head stay valid', async () => {
    const started = await start({ topics: SMALL });
    const cursors = [];
    for (const n of range(8)) {
      cursors.push(await publishAll(started.topic(`${n}`), ['a', 'x'.repeat(12_000)]));
    }
    await expectExpired(started.topic('0').read({ after: cursors[0]![0] }).next());
    expect((await follow(started.topic('0'), cursors[0]![1])).cursor).toBe(cursors[0]![1]);
    expect(await take(started.topic('7').read({ after: cursors[7]![0] }), 1)).toHaveLength(1);
  });

  test('idle topics make room for new ones, and those being read do not', async () => {
    const started = await start({ topics: SMALL });
    const read = await follow(started.topic('read'));
    const idle = await started.topic('idle').publish(0);
    for (const n of range(40)) await started.topic(`idle ${n}`).publish(0);
    await expectExpired(started.topic('idle').read({ after: idle }).next());

    const refusal = await failure(Promise.all(range(40).map((n) => follow(started.topic(`${n}`)))));
    expect(refusal.message).toContain('topics.maxTotalBytes');
    await started.topic('read').publish('still');
    expect((await read.first).value.value).toBe('still');
  });

  test('a snapshot stands in for a missing or expired cursor, and for items that are gone', async () => {
    const topic = await topicOf({ topics: { maxItems: 3 } });
    const head = await topic.publish('old');
    let count = 0;
    const snapshot = async () => (await topic.publish(`during ${++count}`), `snapshot ${count}`);
    const items = topic.read({ snapshot });
    expect((await items.next()).value).toMatchObject({ cursor: head, value: 'snapshot 1' });
    expect(await take(items, 1)).toEqual(['during 1']);
    expect(await take(topic.read({ after: head, snapshot }), 1)).toEqual(['during 1']);
    expect(await take(topic.read({ after: 'forged', snapshot }), 2)).toEqual([
      'snapshot 2',
      'during 2',
    ]);
    await publishAll(topic, range(10));
    const later = [];
    while (later.at(-1) !== 'during 3') later.push(...(await take(items, 1)));
    expect(later.slice(-2)).toEqual(['snapshot 3', 'during 3']);
    await items.return!();
  });

  test('a snapshot that fails ends the read, and one that hangs does not hold it', async () => {
    const topic = await topicOf();
    const failing = topic.read({ snapshot: () => Promise.reject(new Error('No database')) });
    await expect(failing.next()).rejects.toThrow('No database');
    expect((await failing.next()).done).toBe(true);
    for (const how of ['return', 'abort']) {
      const [asked, controller] = [gate(), new AbortController()];
      const items = topic.read({
        signal: controller.signal,
        snapshot: () => (asked.open(), gate()),
      });
      const step = items.next();
      await asked;
      if (how === 'abort') controller.abort();
      else await items.return!();
      expect((await step).done).toBe(true);
    }
  });

  test('the signal and close() end a read with a snapshot, even with an item waiting', async () => {
    const started = await start();
    const topic = started.topic('t');
    const open = (snapshot: () => unknown) => {
      const controller = new AbortController();
      return { controller, items: topic.read({ signal: controller.signal, snapshot }) };
    };
    const asked = [gate(), gate()];
    const hanging = asked.map((one) => open(() => (one.open(), gate())));
    const steps = hanging.map(({ items }) => items.next());
    const [given, witness] = [open(() => 'all'), open(() => 'all')];
    await Promise.all([...asked, given.items.next(), witness.items.next()]);
    await topic.publish('change');
    await witness.items.next();
    given.controller.abort();
    expect((await given.items.next()).done).toBe(true);
    hanging[0]!.controller.abort();
    expect((await steps[0]!).done).toBe(true);
    await started.close();
    expect((await steps[1]!).done).toBe(true);
  });

  test('return(), the signal and close() each end a waiting next()', async () => {
    const started = await start();
    const [topic, controller] = [started.topic('t'), new AbortController()];
    const ends = new Inbox();
    const readers = [topic.read(), topic.read({ signal: controller.signal }), topic.read()];
    readers.forEach((items, n) => void items.next().then(({ done }) => ends.push([n, done])));
    await readers[0]!.return!();
    expect(await ends.next()).toEqual([0, true]);
    controller.abort();
    expect(await ends.next()).toEqual([1, true]);
    expect((await topic.read({ signal: controller.signal }).next()).done).toBe(true);
    await started.close();
    expect(await ends.next()).toEqual([2, true]);
    await expect(topic.publish(1)).rejects.toThrow('The server is closed');
    await expect(topic.read().next()).rejects.toThrow('The server is closed');
  });
}
