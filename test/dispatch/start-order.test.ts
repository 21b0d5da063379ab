import { expect, test, vi } from 'vitest';
import { method, type Middleware } from 'wirepeer';
import { Dispatcher } from 'wirepeer/protocol';
import { collect, events, failure, gate, notification, pair } from '../support/peers.js';

/** A schema that takes as many microtasks as its first param says, and fails if that is odd. */
const params = {
  '~standard': {
    async validate(value: any) {
      for (let n = 0; n < value[0]; n++) await null;
      return value[0] % 2 ? { issues: [{ message: 'Odd' }] } : { value };
    },
  },
};
const waitingFor = (io: Promise<unknown>) => ({
  '~standard': { validate: (value: any) => io.then(() => ({ value })) },
});

function recorder() {
  const order: unknown[] = [];
  const plain = (args: any) => void order.push(args[1]);
  async function* feed(args: any) {
    yield plain(args);
  }
  const methods = {
    plain,
    feed,
    checked: method({ params }, plain),
    unchecked: method({}, plain),
    checkedFeed: method({ params }, feed),
  };
  return { order, plain, methods };
}

test.each<[string, Middleware[]]>([
  ['no middleware', []],
  ['middleware', [(_, next) => next()]],
  ['async middleware', [async (_, next) => (await null, next())]],
])('every kind of call starts in wire order, with %s', async (_, middleware) => {
  const { order, plain, methods } = recorder();
  const { caller, callee } = pair({ methods, middleware });
  callee.onNotification('heard', plain);
  caller.notify('checked', [5000, 1]);
  await Promise.all([
    caller.request('plain', [0, 2]),
    caller.request('checked', [2, 3]),
    caller.notify('heard', [0, 4]),
    failure(caller.request('checked', [51, 'refused'])),
    caller.request('unchecked', [0, 5]),
    collect(caller.stream('checkedFeed', [20, 6])),
    collect(caller.stream('feed', [0, 7])),
    caller.batch().notify('checked', [8, 8]).request('plain', [0, 9]).send(),
  ]);
  expect(order).toEqual([1, 2, 3, 4, 5, 6, 7, 8, 9]);
});

test("under middleware, a generator's body still starts before the next call", async () => {
  const { order, methods } = recorder();
  const { caller } = pair({ methods, middleware: [(_, next) => next()] });
  await Promise.all([collect(caller.stream('feed', [0, 1])), caller.request('plain', [0, 2])]);
  expect(order).toEqual([1, 2]);
});

test('a schema that waits for I/O holds up no other, and the rest stay in order', async () => {
  const { order, plain, methods } = recorder();
  const io = gate();
  const slow = method({ params: waitingFor(io) }, plain);
  const { caller } = pair({ methods: { ...methods, slow } });
  const late = [3, 4].map((n) => caller.request('slow', [0, n]));
  caller.notify('checked', [100, 1]);
  await caller.request('plain', [0, 2]);
  io.open();
  await Promise.all(late);
  expect(order).toEqual([1, 2, 3, 4]);
});

test('a method that an earlier call registers is found', async () => {
  const open = method({ params }, (_, { peer }) => void peer.register('save', () => 'saved'));
  const { caller } = pair({ methods: { open } });
  caller.notify('open', [2]);
  expect(await caller.request('save')).toBe('saved');
});

test('a request that is cancelled while it waits for its turn never runs', async () => {
  const { order, methods } = recorder();
  const { caller } = pair({ methods });
  const controller = new AbortController();
  caller.notify('checked', [2, 1]);
  const cancelled = failure(caller.request('plain', [0, 'no'], { signal: controller.signal }));
  controller.abort();
  await Promise.all([cancelled, caller.request('plain', [0, 2])]);
  expect(order).toEqual([1, 2]);
});

test('synchronous calls that wait for their turn are not refused by maxConcurrent', async () => {
  const { order, methods } = recorder();
  const { caller, callee } = pair({ methods, limits: { maxConcurrent: 2 } });
  const closes = events(callee, 'close');
  caller.notify('checked', [10, 0]);
  const calls = [1, 2, 3, 4, 5, 6].map((n) =>
    n % 2 ? caller.notify('plain', [0, n]) : caller.request('plain', [0, n]),
  );
  await Promise.all(calls);
  expect([order, closes.all]).toEqual([[0, 1, 2, 3, 4, 5, 6], []]);
});

test('a Dispatcher keeps the order too, and under fake timers', async () => {
  vi.useFakeTimers();
  const { order, methods } = recorder();
  const batch = [notification('checked', [6, 1]), { ...notification('plain', [0, 2]), id: 1 }];
  await new Dispatcher({ methods }).handle(JSON.stringify(batch));
  expect(order).toEqual([1, 2]);
});

test('a call behind delayed ones, and one that keeps running, is not refused either', async () => {
  const { order, methods } = recorder();
  const finish = gate();
  const limits = { maxConcurrent: 3 };
  const { caller } = pair({ methods: { ...methods, wait: () => finish }, limits });
  caller.notify('checked', [2, 0]);
  for (const n of [1, 2]) caller.notify('plain', [0, n]);
  caller.notify('wait');
  await caller.request('plain', [0, 3]);
  finish.open();
  expect(order).toEqual([0, 1, 2, 3]);
});
