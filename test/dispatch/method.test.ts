import { type } from 'arktype';
import * as v from 'valibot';
import { describe, expect, test, vi } from 'vitest';
import { method, ProtocolError } from 'wirepeer';
import { z } from 'zod';
import { events, failure, pair } from '../support/peers.js';

const positive = async (n: number) => n > 0;

describe.each<[string, any, any]>([
  [
    'zod',
    z.object({ name: z.string(), scores: z.array(z.number()) }),
    z.string().transform(Number),
  ],
  [
    'zod, async',
    z.object({ name: z.string(), scores: z.array(z.number().refine(positive)) }),
    z.string().transform(async (s) => +s),
  ],
  [
    'valibot',
    v.object({ name: v.string(), scores: v.array(v.number()) }),
    v.pipe(v.string(), v.transform(Number)),
  ],
  [
    'valibot, async',
    v.objectAsync({
      name: v.string(),
      scores: v.arrayAsync(v.pipeAsync(v.number(), v.checkAsync(positive))),
    }),
    v.pipeAsync(
      v.string(),
      v.transformAsync(async (s) => +s),
    ),
  ],
  ['arktype', type({ name: 'string', scores: 'number[]' }), type('string.numeric.parse')],
])('with %s', (_, params, numeric) => {
  test('bad params give -32602 with each path and message, and the handler does not run', async () => {
    const handler = vi.fn();
    const { caller } = pair({ methods: { m: method({ params }, handler) } });
    const { code, data } = await failure(caller.request('m', { name: 1, scores: [1, 'x'] }));
    expect(code).toBe(-32602);
    expect(data.issues).toEqual([
      { path: ['name'], message: expect.stringContaining('string') },
      { path: ['scores', 1], message: expect.stringContaining('number') },
    ]);
    expect(handler).not.toHaveBeenCalled();
  });

  test('an array and an object reach the handler as the same object', async () => {
    const { caller } = pair({
      methods: { m: method({ params, positional: ['name', 'scores'] }, (p) => p) },
    });
    const named = { name: 'a', scores: [1] };
    expect(await caller.request('m', ['a', [1]])).toEqual(named);
    expect(await caller.request('m', named)).toEqual(named);
    for (const [surplus, path] of [
      [['a', [1], 0], [2]],
      [{ ...named, x: 1 }, ['x']],
    ]) {
      await expect(caller.request('m', surplus)).rejects.toMatchObject({
        code: -32602,
        data: { issues: [{ path }] },
      });
    }
  });

  test('a result is converted, and a bad one is -32603 with a local error', async () => {
    const { caller, callee } = pair({
      methods: { m: method({ result: numeric }, ([value]: any) => value) },
    });
    const errors = events(callee, 'error');
    expect(await caller.request('m', ['5'])).toBe(5);
    await expect(caller.request('m', [true])).rejects.toMatchObject({
      code: -32603,
      data: undefined,
    });
    expect(errors.all).toMatchObject([{ message: expect.stringContaining('result of "m"') }]);
  });

  test("a call's result option checks and converts the reply", async () => {
    const { caller } = pair({ methods: { m: ([value]) => value } });
    expect(await caller.request('m', ['5'], { result: numeric })).toBe(5);
    const reason = await failure(caller.request('m', [true], { result: numeric }));
    expect(reason).toBeInstanceOf(ProtocolError);
    expect(reason.rule).toBe('result');
  });
});

test('positional works with no schema, and with params left out', async () => {
  const { caller } = pair({
    methods: { m: method({ positional: ['a', 'b'] }, (params) => params) },
  });
  expect([await caller.request('m', [1]), await caller.request('m')]).toEqual([{ a: 1 }, {}]);
});

test.each<any>([
  { positional: [] },
  { positional: ['a', 'a'] },
  { positional: [''] },
  { params: {} },
  { param: z.any() },
])('a bad spec throws at once (%#)', (spec) =>
  expect(() => method(spec, () => {})).toThrow(TypeError),
);

test('no params pass a schema whose members are all optional', async () => {
  const params = z.object({ limit: z.number().default(5) });
  expect(
    await pair({ methods: { m: method({ params }, ({ limit }) => limit) } }).caller.request('m'),
  ).toBe(5);
});

test("a notification's bad params are the sender's fault", async () => {
  const { caller, callee } = pair({ methods: { m: method({ params: z.tuple([]) }, () => {}) } });
  caller.notify('m', [1]);
  expect(await events(callee, 'protocolError').next()).toMatchObject({
    rule: 'params',
    code: -32602,
  });
});
