import { once } from 'node:events';
import { expect, test, vi } from 'vitest';
import { type Middleware, RpcError } from 'wirepeer';
import { collect, events, gate, pair } from '../support/peers.js';

test('runs in order around the handler, and can change params and the result', async () => {
  const order: string[] = [];
  const named =
    (name: string): Middleware =>
    async (context, next) => {
      order.push(`${name} in`);
      context.params = [...(context.params as string[]), name];
      const outcome = await next();
      order.push(`${name} out`);
      return `${outcome}!`;
    };
  const { caller, callee } = pair({
    middleware: [named('a')],
    methods: { join: (params) => params.join('') },
  });
  const remove = callee.use(named('b'));
  expect(await caller.request('join', [])).toBe('ab!!');
  expect(order).toEqual(['a in', 'b in', 'b out', 'a out']);
  remove();
  expect(await caller.request('join', [])).toBe('a!');
});

test('no route gets round a refusal, and each shows its real name', async () => {
  const secret = vi.fn();
  const seen: string[] = [];
  const guard: Middleware = ({ method }) => {
    seen.push(method);
    throw new RpcError(401, 'Who are you?');
  };
  const { caller, callee } = pair({ middleware: [guard], methods: { secret } });
  const errors = events(callee, 'error');
  callee.onNotification('secret', secret);
  const refused = { code: 401 };
  caller.notify('secret');
  await expect(caller.request('secret')).rejects.toMatchObject(refused);
  await expect(collect(caller.stream('secret'))).rejects.toMatchObject(refused);
  expect(await caller.batch().notify('secret').request('secret').send()).toMatchObject([
    { reason: refused },
  ]);
  await expect(caller.request('unknown')).rejects.toMatchObject(refused);
  expect(seen).toEqual([...Array(5).fill('secret'), 'unknown']);
  expect(secret).not.toHaveBeenCalled();
  expect(errors.all).toMatchObject([refused, refused]);
});

test("it can wrap a stream's items", async () => {
  const { caller } = pair({
    methods: {
      async *two() {
        yield* [1, 2];
      },
    },
    middleware: [
      async function* (_, next) {
        for await (const n of (await next()) as AsyncIterable<number>) yield n * 10;
      },
    ],
  });
  expect(await collect(caller.stream('two'))).toEqual([10, 20]);
});

test('calling next twice runs the handler once', async () => {
  const m = vi.fn();
  const { caller, callee } = pair({ methods: { m }, middleware: [(_, next) => next().then(next)] });
  const errors = events(callee, 'error');
  await expect(caller.request('m')).rejects.toMatchObject({ code: -32603 });
  expect([m.mock.calls.length, errors.all[0].message]).toEqual([
    1,
    'Middleware called next() twice',
  ]);
});

test('passing a call straight on does not make it count as running', async () => {
  const { caller } = pair({
    methods: { m: () => 1 },
    middleware: [(_, next) => next()],
    limits: { maxConcurrent: 1 },
  });
  expect(await caller.batch().request('m').request('m').send()).toMatchObject([
    { value: 1 },
    { value: 1 },
  ]);
});

test('a request cancelled inside the middleware never reaches its handler', async () => {
  const [m, after] = [vi.fn(), gate<unknown>()];
  const slow: Middleware = ({ signal }, next) => once(signal, 'abort').then(next).catch(after.open);
  const { caller } = pair({ methods: { m }, middleware: [slow] });
  await expect(caller.request('m', [], { timeout: 1 })).rejects.toThrow('No reply');
  expect(await after).toMatchObject({ code: -32800 });
  expect(m).not.toHaveBeenCalled();
});

test('a failure that middleware forgot to await is reported', async () => {
  const { caller, callee } = pair({
    methods: { m: () => Promise.reject(new Error('lost')) },
    middleware: [(_, next) => void next()],
  });
  caller.notify('m');
  expect((await events(callee, 'error').next()).message).toBe('lost');
});
