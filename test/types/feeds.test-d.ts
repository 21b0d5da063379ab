import { expectTypeOf, test } from 'vitest';
import {
  type AsJson,
  connect,
  type Handlers,
  method,
  type Stream,
  tracked,
  type Tracked,
} from 'wirepeer';
import { serve, type Server, type Topic } from 'wirepeer/server';
import { z } from 'zod';

interface Task {
  title: string;
  due: Date;
}
declare const task: Task;
declare const server: Server;

test('the reader of a tracked stream gets only the value', () => {
  const methods = {
    async *rows() {
      yield tracked('1', task);
    },
    feed: () => server.topic<Task>('board').read(),
    checked: method({ result: z.number() }, async function* () {
      yield tracked('1', 1);
    }),
  };
  const peer = connect<typeof methods>('', { methods });
  expectTypeOf(peer.stream('rows')).toExtend<AsyncIterable<Task>>();
  expectTypeOf(peer.stream('feed')).toExtend<AsyncIterable<Task>>();
  expectTypeOf(peer.stream('checked')).toExtend<AsyncIterable<number>>();
  const given = connect('').stream('any', [], { cursor: undefined });
  expectTypeOf(given.cursor).toEqualTypeOf<string | undefined>();
  expectTypeOf(peer.stream('feed').cursor).toEqualTypeOf<string | undefined>();
  expectTypeOf(connect<AsJson<typeof methods>>('').stream('feed')).toExtend<
    AsyncIterable<{ due: string }>
  >();
});

test('a contract of plain items is fulfilled by tracked ones of that type', () => {
  type Api = Handlers<{ feed(): AsyncIterable<Task> }>;
  const topic = server.topic<Task>('board');
  const numbers = server.topic<number>('numbers');
  async function* wrong() {
    yield tracked('1', 5);
  }
  const all: Api[] = [
    { feed: (_, { cursor, signal }) => topic.read({ after: cursor, signal }) },
    {
      async *feed() {
        yield tracked('1', task);
      },
    },
    {
      async *feed() {
        yield* topic.read();
      },
    },
    // @ts-expect-error A number is no task.
    { feed: wrong },
    // @ts-expect-error Nor in a topic.
    { feed: () => numbers.read() },
  ];
  expectTypeOf(all).toBeArray();
});

test('a read of a topic cannot pass for its values', () => {
  const topic = server.topic<Task>('board');
  expectTypeOf(topic.read()).toEqualTypeOf<AsyncIterableIterator<Tracked<Task>>>();
  const take = (items: AsyncIterable<Task>) => items;
  // @ts-expect-error The items are { cursor, value }.
  take(topic.read());
  // @ts-expect-error A type argument does not change that.
  take(topic.read<Task>());
  // @ts-expect-error Nor does a topic with no type.
  take(server.topic('board').read());
  expectTypeOf(server.topic('board').read<Tracked<Task>>()).toEqualTypeOf(topic.read());
});

test('a topic can be wrapped', () => {
  const wrap = <Value>(inner: Topic<Value>): Topic<Value> => ({
    publish: (value) => inner.publish(value),
    read: (options) => inner.read(options),
  });
  expectTypeOf(wrap(server.topic<Task>('board'))).toEqualTypeOf<Topic<Task>>();
});

test('every form of handler may return a read for a contract of plain items', async () => {
  interface Api {
    feed(): AsyncIterable<Task>;
    group: { feed(): Promise<Stream<Task>> };
    generator(): AsyncGenerator<Task>;
  }
  const topic = server.topic<Task>('board');
  const feed = () => topic.read();
  async function* generator() {
    yield task;
    yield* topic.read();
  }
  const methods = {
    feed,
    group: { feed: async () => topic.read<Task>() },
    generator,
  } satisfies Handlers<Api>;
  expectTypeOf(methods).toExtend<Handlers<AsJson<Api>>>();
  await serve<unknown, unknown, Api>({ port: 0, methods });
  await serve<unknown, unknown, AsJson<Api>>({ port: 0, methods: { feed: () => topic.read() } });

  const peer = connect<typeof methods, unknown, Api>('', { methods: { feed: () => topic.read() } });
  expectTypeOf(peer.stream('generator')).toExtend<AsyncIterable<Task>>();
  peer.register('group.feed', async () => topic.read());
  peer.register('generator', async function* () {
    yield* topic.read();
  });
  const result = z.object({ title: z.string(), due: z.date() });
  peer.register('feed', method({}, feed));
  peer.register('feed', method({ result }, feed));
  peer.register('feed', method({ result }, generator));
  peer.register(
    'feed',
    method({ result }, async () => topic.read()),
  );
  // @ts-expect-error A number is no task.
  peer.register('feed', async () => server.topic<number>('numbers').read());
  // @ts-expect-error Only a stream has tracked items.
  ({ get: feed }) satisfies Handlers<{ get(): Task }>;
});

test('tracked items fulfil a contract that is generic, or a union', () => {
  const handlersOf = <Value>(topic: Topic<Value>): Handlers<{ feed(): AsyncIterable<Value> }> => ({
    feed: () => topic.read(),
  });
  type Change = { type: 'saved'; task: Task } | { type: 'cleared' };
  const changes = server.topic<Change>('changes');
  handlersOf(changes);
  ({
    async *feed() {
      yield { type: 'cleared' };
      yield tracked('1', { type: 'cleared' });
      yield* changes.read({ snapshot: () => ({ type: 'cleared' }) });
    },
  }) satisfies Handlers<{ feed(): AsyncIterable<Change> }>;
});

test("a server's own loop over a topic gets cursors", async () => {
  for await (const item of server.topic<Task>('board').read()) {
    expectTypeOf(item.value).toEqualTypeOf<Task>();
  }
});

test('handlers may use the server that they are given to', async () => {
  const own = await serve({
    port: 0,
    methods: {
      add: (task) => own.topic('board').publish(task),
      feed: (_, { cursor, signal }) => own.topic('board').read({ after: cursor, signal }),
    },
  });
  expectTypeOf(own).toEqualTypeOf<Server>();
});

test("login's result types peer.data, beside whatever authenticate gives", async () => {
  const verify = async (token: string) => (token ? { user: token, exp: 1 } : null);
  type Session = { user: string; exp: number };
  const alone = await serve({
    port: 0,
    login: (token) => verify(token),
    expiresAt: (session) => session.exp,
  });
  expectTypeOf([...alone.peers][0]!.data).toEqualTypeOf<Session>();
  const both = await serve<unknown, Session>({
    port: 0,
    authenticate: (request) => ({ address: request.socket.remoteAddress }),
    login: (token, { data }) => (data.address ? verify(token) : false),
    expiresAt: (session) => session.exp,
  });
  expectTypeOf([...both.peers][0]!.data.user).toEqualTypeOf<string>();
  await serve<unknown, Session>({ port: 0, authenticate: () => true, login: verify });
  // @ts-expect-error Without login, the result of authenticate is the data.
  await serve<unknown, Session>({ port: 0, authenticate: () => true });
});
