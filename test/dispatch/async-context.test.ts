import { AsyncLocalStorage } from 'node:async_hooks';
import { Readable } from 'node:stream';
import { describe, expect, test } from 'vitest';
import { method, type Middleware, type PeerOptions } from 'wirepeer';
import { z } from 'zod';
import {
  client,
  collect,
  gate,
  Inbox,
  never,
  notification,
  request,
  scripted,
  server,
} from '../support/peers.js';

const storage = new AsyncLocalStorage<string>();
const store = () => storage.getStore() ?? 'none';

/** Gives a store to the calls that name one as their first param, and to no other. */
const scope: Middleware = ({ params }, next) => {
  const [name] = (params ?? []) as string[];
  return name ? storage.run(name, next) : next();
};
const awaiting: Middleware = async (_, next) => await next();
async function* relay(items: unknown) {
  for await (const item of (await items) as AsyncIterable<unknown>) yield item;
}
const lazyWrap: Middleware = async function* (_, next) {
  yield* relay(next());
};
const eagerWrap: Middleware = (_, next) => relay(next());

async function overSocket(options: PeerOptions) {
  return client((await server(options as object)).url);
}

describe.each<[string, Middleware[]]>([
  ['alone', [scope]],
  ['inside async middleware', [awaiting, scope]],
  ['outside async middleware', [scope, awaiting]],
  ['inside middleware that wraps the items', [lazyWrap, scope]],
  ['outside middleware that wraps the items', [scope, lazyWrap]],
  ['between middleware that wraps the items', [awaiting, eagerWrap, scope, eagerWrap]],
])('a store that is set %s', (_, middleware) => {
  test.each(['generator', 'promised', 'checked'])(
    'reaches every item and the finally of a %s stream that waits for credit',
    async (name) => {
      const ended = new Inbox<string>();
      async function* generator() {
        try {
          for (;;) yield store();
        } finally {
          ended.push(store());
        }
      }
      const promised = async () => generator();
      const checked = method({ result: z.string() }, generator);
      const peer = await overSocket({ middleware, methods: { generator, promised, checked } });
      const streams = ['a', 'b'].map((own) => peer.stream(name, [own], { window: 1 }));
      for (let n = 0; n < 5; n++) {
        const steps = await Promise.all(streams.map((stream) => stream.next()));
        expect(steps.map(({ value }) => value)).toEqual(['a', 'b']);
      }
      await streams[0]!.return!();
      expect(await ended.next()).toBe('a');
      await peer.close();
      expect(await ended.next()).toBe('b');
    },
  );
});

test('a store reaches an iterable that is no generator, which middleware gets as it is', async () => {
  const closed = new Inbox<string>();
  const iterable = {
    [Symbol.asyncIterator]: () => ({
      next: async () => ({ value: store() }),
      return: async () => (closed.push(store()), { done: true }),
    }),
  };
  const seen: unknown[] = [];
  const watch: Middleware = async (_, next) => seen[seen.push(await next()) - 1];
  const readable = Readable.from(relay({ ...iterable }));
  const peer = await overSocket({
    middleware: [watch, scope],
    methods: { custom: () => iterable, node: () => readable },
  });
  for (const name of ['custom', 'node']) {
    for await (const item of peer.stream(name, ['a'], { window: 1 })) {
      expect(item).toBe('a');
      break;
    }
    expect(await closed.next()).toBe('a');
  }
  expect(seen[0]).toBe(iterable);
  expect(seen[1]).toBe(readable);
});

test('streams that wait for room keep their own stores', async () => {
  async function* big() {
    for (let n = 0; n < 8; n++) yield store().repeat(100_000);
  }
  const limits = { maxInFlightBytes: 150_000 };
  const peer = await overSocket({ middleware: [scope], methods: { big }, limits });
  const read = async (own: string) =>
    (await collect<any>(peer.stream('big', [own]))).map((item) => item[0]).join('');
  expect(await Promise.all(['a', 'b', 'c'].map(read))).toEqual(
    ['a', 'b', 'c'].map((own) => own.repeat(8)),
  );
});

describe("a call that has waited does not get another's store", () => {
  const padding = 'x'.repeat(4000);

  function crowded(methods: PeerOptions['methods'], options: PeerOptions['limits'] = {}) {
    const seen = new Inbox<string>();
    const end = scripted({
      middleware: [scope],
      methods: { ...methods, look: () => seen.push(store()) },
      limits: { maxInFlightBytes: 10_000, ...options },
    });
    async function queueLook(pad: string) {
      end.send(notification('look', ['', pad]));
      end.send(request('sync', 'rpc.ping'));
      while ((await end.next()).id !== 'sync');
      expect(seen.all).toEqual([]);
    }
    return { ...end, seen, queueLook };
  }

  test('when that one returns', async () => {
    const finish = gate();
    const { send, seen, queueLook } = crowded({ work: () => finish });
    send(request(1, 'work', ['a', padding]));
    await queueLook(padding + padding);
    storage.run('opener', finish.open);
    expect(await seen.next()).toBe('none');
  });

  test('when that one sends an item that was taking the room', async () => {
    async function* items() {
      yield* ['first', padding];
      await never();
    }
    const { send, next, seen, queueLook } = crowded({ items });
    send(request(1, 'rpc.stream', ['items', ['a', padding], 1]));
    while ((await next()).method !== 'rpc.stream.item');
    await new Promise(setImmediate);
    await queueLook(padding);
    send(notification('rpc.stream.credit', [1, 1]));
    expect(await seen.next()).toBe('none');
  });
});
