import { type } from 'arktype';
import * as v from 'valibot';
import { describe, expect, test, vi } from 'vitest';
import { InvalidParams, method, RpcError, type Schema } from 'wirepeer';
import { z } from 'zod';
import { client, collect, failure, pair, server } from '../support/peers.js';

type Objects = Record<'plain' | 'strict' | 'loose', (members: any) => Schema<any>>;

/** Each library's object schemas, and the same five members in its own words. */
const libraries = {
  zod: {
    objects: { plain: z.object, strict: z.strictObject, loose: z.looseObject } as Objects,
    text: z.string(),
    upper: z.string().transform((text) => text.toUpperCase()),
    short: { team: z.string().max(2).optional() },
    optional: { page: z.number().optional() },
    defaulted: { page: z.number().default(1) },
  },
  valibot: {
    objects: { plain: v.object, strict: v.strictObject, loose: v.looseObject } as Objects,
    text: v.string(),
    upper: v.pipe(v.string(), v.toUpperCase()),
    short: { team: v.exactOptional(v.pipe(v.string(), v.maxLength(2))) },
    optional: { page: v.optional(v.number()) },
    defaulted: { page: v.optional(v.number(), 1) },
  },
  arktype: {
    objects: {
      plain: (members) => type({ ...members, '+': 'delete' }) as never,
      strict: (members) => type({ ...members, '+': 'reject' }) as never,
      loose: (members) => type(members) as never,
    } as Objects,
    text: 'string',
    upper: type('string').pipe((text) => text.toUpperCase()),
    short: { 'team?': 'string <= 2' },
    optional: { 'page?': 'number' },
    defaulted: { page: 'number = 1' },
  },
};

/** A method that answers with its params, behind a guard for each schema. `seen` has what those saw. */
function guarded(
  guards: Schema<any>[],
  spec: { params?: Schema<any>; positional?: string[] } = {},
) {
  const seen: unknown[] = [];
  let builder: any = method;
  for (const schema of guards) builder = builder.with(schema, (c: any) => void seen.push(c.params));
  const { caller } = pair({ methods: { echo: builder(spec, (params: unknown) => params) } });
  const call = (params?: object) => caller.request('echo', params);
  const refusal = async (params?: object) => {
    const error = await failure(call(params));
    expect(error).toBeInstanceOf(InvalidParams);
    return error.data.issues.map(({ path }: any) => path.join('.'));
  };
  return { seen, call, refusal };
}

describe.each(Object.entries(libraries))('%s', (_, library) => {
  const { objects, text, upper, short, optional, defaulted } = library;

  describe.each(Object.entries(objects))('%s objects', (kind, object) => {
    test('the guard gets its members, and the handler gets them beside its own', async () => {
      const { call, seen } = guarded([object({ team: upper })], {
        params: object({ note: upper }),
      });
      expect(await call({ team: 'a', note: 'b' })).toEqual({ team: 'A', note: 'B' });
      expect(seen).toEqual([{ team: 'A' }]);
    });

    test("the method's own schema decides on a member that neither names", async () => {
      const { call, refusal } = guarded([objects.loose({ team: text })], {
        params: object({ note: text }),
      });
      const params = { team: 'a', note: 'b' };
      const more = { ...params, admin: true };
      if (kind === 'strict') expect(await refusal(more)).toHaveLength(1);
      else expect(await call(more)).toEqual(kind === 'loose' ? more : params);
    });

    test('a method may narrow a member, and cannot change it', async () => {
      const guards = [object({ team: text, ...optional })];
      const changing = guarded(guards, { params: object({ team: upper, ...defaulted }) });
      expect(await changing.call({ team: 'a' })).toStrictEqual({ team: 'a' });
      const narrowing = guarded(guards, { params: object(short) });
      expect(await narrowing.call({ team: 'a', page: 2 })).toEqual({ team: 'a', page: 2 });
      expect(await narrowing.refusal({ team: 'long' })).toEqual(['team']);
    });

    test("a guard's default reaches the handler, even with no params", async () => {
      const { call, seen } = guarded([object(defaulted)], { params: object(optional) });
      expect(await call()).toEqual({ page: 1 });
      expect(seen).toEqual([{ page: 1 }]);
    });

    test('positional params are named first', async () => {
      const { call, refusal } = guarded([object({ team: upper })], {
        params: object({ note: text }),
        positional: ['team', 'note'],
      });
      expect(await call(['a', 'b'])).toEqual({ team: 'A', note: 'b' });
      expect(await refusal([5, 'b'])).toEqual(['team']);
      expect(await refusal(['a', 'b', 'c'])).toEqual(['2']);
    });

    test('a later guard sees what an earlier one did', async () => {
      const { call, seen } = guarded([
        object({ team: text }),
        object({ team: upper, room: upper }),
      ]);
      expect(await call({ team: 'a', room: 'b' })).toEqual({ team: 'a', room: 'B' });
      expect(seen).toEqual([{ team: 'a' }, { team: 'a', room: 'B' }]);
    });

    test('bad params reach no guard, which hides the rest of the schema', async () => {
      const { refusal, seen } = guarded([object({ team: text })], {
        params: object({ note: text }),
      });
      expect(await refusal({ team: 5 })).toEqual(['team']);
      expect(await refusal()).toEqual(['team']);
      expect(await refusal(['a'])).toEqual(['']);
      expect(seen).toEqual([]);
      expect(await refusal({ team: 'a' })).toEqual(['note']);
    });
  });
});

const team = z.object({ team: z.string() });

test.each([
  z.union([z.strictObject({ a: z.number() }), z.strictObject({ b: z.number() })]),
  v.union([v.strictObject({ a: v.number() }), v.strictObject({ b: v.number() })]),
  type({ a: 'number', '+': 'reject' }).or({ b: 'number', '+': 'reject' }),
])("a union of strict objects need not repeat a guard's members: %#", async (params) => {
  expect(await guarded([team], { params }).call({ team: 'a', b: 1 })).toEqual({ team: 'a', b: 1 });
});

test('a guard may rename a member, and be async', async () => {
  const renaming = team.transform(async ({ team }) => ({ id: Number(team) }));
  const { call } = guarded([renaming], { params: z.strictObject({}) });
  expect(await call({ team: '7' })).toEqual({ id: 7 });
});

test('a schema that does not list its members gets them all', async () => {
  const validate = (value: any) => ({ value: { names: Object.keys(value) } });
  const { call } = guarded([{ '~standard': { validate } }], { params: team });
  expect(await call({ team: 'a', b: 1 })).toEqual({ team: 'a', names: ['team', 'b'] });
});

test('a guard has the whole context, adds locals, and refuses streams too', async () => {
  const handler = vi.fn();
  const member = method.with(team, ({ params, signal, peer, method }) => {
    if (params.team !== 'a') throw new RpcError(403, 'Forbidden');
    return { saw: [signal.aborted, peer.state, method] };
  });
  const { caller } = pair({
    methods: { saw: member({}, (_, { locals }) => locals.saw), feed: member({}, handler) },
  });
  expect(await caller.request('saw', { team: 'a' })).toEqual([false, 'open', 'saw']);
  expect((await failure(collect(caller.stream('feed', { team: 'b' })))).code).toBe(403);
  expect(handler).not.toHaveBeenCalled();
});

test('with() refuses a schema with no step, and a step with no schema', () => {
  expect(() => method.with(team as never)).toThrow('with() needs a function');
  expect(() => method.with(type({}) as never)).toThrow('with() needs a function');
  expect(() => method.with({} as never, () => {})).toThrow('must be a Standard Schema');
});

test("discovery lists the guards' members before the method's own", async () => {
  const member = method.with(team, () => {}).with(type({ 'page?': 'number' }), () => {});
  const params = z.object({ note: z.string(), team: z.string().optional() });
  const { url } = await server({
    discover: { title: 'Chat', version: '1' },
    methods: {
      bare: member({}, () => {}),
      say: member({ params }, () => {}),
      inOrder: member({ params, positional: ['note', 'team', 'page'] }, () => {}),
    },
  });
  const { methods }: any = await client(url).request('rpc.discover');
  const listed = methods.map(({ params }: any) =>
    params.map(
      ({ name, required, schema }: any) => `${name}${required ? '' : '?'}: ${schema.type}`,
    ),
  );
  expect(listed).toEqual([
    ['team: string', 'page?: number'],
    ['team: string', 'note: string', 'page?: number'],
    ['note: string', 'team: string', 'page?: number'],
  ]);
});

test('InvalidParams knows only an error that has issues', async () => {
  const issues = [{ path: ['name'], message: 'Taken' }];
  const fail = (error: Error) => () => Promise.reject(error);
  const { caller } = pair({
    methods: {
      own: fail(new InvalidParams({ issues })),
      bare: fail(new RpcError(-32602, 'Invalid params')),
      empty: fail(new RpcError(-32602, 'Invalid params', null)),
      other: fail(new RpcError(400, 'Bad', { issues })),
    },
  });
  const error = await failure(caller.request('own'));
  expect(error).toBeInstanceOf(InvalidParams);
  expect(error).toMatchObject({ name: 'RpcError', code: -32602, data: { issues } });
  for (const name of ['bare', 'empty', 'other'])
    expect(await failure(caller.request(name))).not.toBeInstanceOf(InvalidParams);
  expect((null as unknown) instanceof InvalidParams).toBe(false);
});
