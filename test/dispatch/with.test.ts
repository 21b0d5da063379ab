import { expect, test, vi } from 'vitest';
import { method, RpcError } from 'wirepeer';
import { z } from 'zod';
import { collect, events, failure, gate, pair } from '../support/peers.js';

test('steps and middleware share one locals object for each call', async () => {
  const first = method.for().with(({ locals }) => ({ first: [locals.before, locals.first] }));
  const second = first.with(() => {}).with(async ({ locals }) => ({ second: locals.first.length }));
  const { caller } = pair({
    middleware: [({ locals }, next) => ((locals.before = 0), next())],
    methods: {
      first: first({}, (_, { locals }) => locals),
      second: second({}, async function* (_, { locals }) {
        yield locals;
      }),
    },
  });
  const locals = { before: 0, first: [0, null] };
  expect(await collect(caller.stream('second'))).toEqual([{ ...locals, second: 2 }]);
  expect(await caller.request('first')).toEqual(locals);
});

const refuse = () => {
  throw new RpcError(403, 'Forbidden');
};

test.each([refuse, async () => refuse()])(
  'a refused caller learns nothing of the params: %#',
  async (step) => {
    const handler = vi.fn();
    const spec = { params: z.object({ secret: z.string() }), positional: ['secret'] };
    const { caller } = pair({ methods: { guarded: method.with(step)(spec, handler) } });
    for (const params of [[1], [1, 2]]) {
      expect(await failure(caller.request('guarded', params))).toMatchObject({
        code: 403,
        data: undefined,
      });
    }
    expect((await failure(collect(caller.stream('guarded')))).code).toBe(403);
    expect(handler).not.toHaveBeenCalled();
  },
);

test('a step that returns false does not let the call through', async () => {
  const guarded = method.with((() => false) as never)({}, () => 'secret');
  const { caller, callee } = pair({ methods: { guarded } });
  const errors = events(callee, 'error');
  expect((await failure(caller.request('guarded'))).code).toBe(-32603);
  expect((await errors.next()).message).toContain('throw to refuse');
  expect(() => method.with(5 as never)).toThrow('with() needs a function');
});

test('handlers keep wire order behind async steps, but pass one that waits for I/O', async () => {
  const [started, io] = [[] as string[], gate()];
  const late = method.with(async () => {}).with(async () => {});
  const group = {
    slow: method.with(() => io)({}, () => started.push('slow')),
    late: late({}, () => started.push('late')),
    stream: late({}, async function* () {
      yield started.push('stream');
    }),
    plain: () => started.push('plain'),
  };
  const { caller } = pair({ methods: { group } });
  const slow = caller.request('group.slow');
  await Promise.all([
    caller.request('group.late'),
    collect(caller.stream('group.stream')),
    caller.request('group.plain'),
  ]);
  io.open();
  await slow;
  expect(started).toEqual(['late', 'stream', 'plain', 'slow']);
});
