import { type } from 'arktype';
import * as v from 'valibot';
import { expectTypeOf, test } from 'vitest';
import { connect, type Context, InvalidParams, method, type MethodBuilder } from 'wirepeer';
import { z } from 'zod';

const open = method.for<object, string>();
const team = z.object({ team: z.string().transform(Number) });
const member = open.with(team, ({ params, peer }) => {
  expectTypeOf(params).toEqualTypeOf<{ team: number }>();
  return { user: peer.data };
});
const text = z.object({ text: z.string() });

test("a guard's members are merged over the handler's, and asked of the caller", () => {
  const methods = {
    bare: member({}, (params) => expectTypeOf(params).toEqualTypeOf<{ team: number }>()),
    empty: member({ params: z.object({}) }, ({ team }) => team),
    say: member({ params: text }, (params, { locals }) => {
      expectTypeOf(params).toEqualTypeOf<{ team: number; text: string }>();
      expectTypeOf(locals.user).toBeString();
    }),
    repeated: member({ params: text.extend({ team: z.string() }) }, ({ team }) => {
      expectTypeOf(team).toBeNumber();
    }),
    inOrder: member({ params: text, positional: ['team', 'text'] }, ({ team }) => team),
  };
  const { remote } = connect<typeof methods>('', { methods });
  remote.bare({ team: '1' });
  remote.empty({ team: '1' });
  remote.say({ team: '1', text: '' });
  remote.inOrder(['1', '']);
  // @ts-expect-error no team
  remote.say({ text: '' });
  // @ts-expect-error no params
  remote.bare();
  // @ts-expect-error the caller gives the schema's input
  remote.inOrder([1, '']);
});

test('guards add up, and the first to check a member types it', () => {
  member
    .with(v.looseObject({ team: v.string(), room: v.optional(v.string(), 'a') }), () => {})
    .with(() => ({ at: 1 }))
    .with(type({ 'page?': 'number' }), ({ params, locals }) => {
      expectTypeOf([params.team, locals.at]).toEqualTypeOf<number[]>();
    })({ params: text }, ({ team, room, page, text }) => {
    expectTypeOf(team).toBeNumber();
    expectTypeOf([room, text]).toEqualTypeOf<string[]>();
    expectTypeOf(page).toEqualTypeOf<number | undefined>();
  });
});

test("a method's union stays one", () => {
  const params = z.union([
    text.extend({ kind: z.literal('a') }),
    z.object({ kind: z.literal('b') }),
  ]);
  member({ params }, (params) => (params.kind === 'a' ? params.text : params.team));
});

test('a guard needs the schema of an object, and refuses by throwing', () => {
  // @ts-expect-error no object
  open.with(z.string(), () => {});
  // @ts-expect-error a step refuses by throwing
  open.with(team, () => false);
  // @ts-expect-error not checked
  open.with(team, ({ params }) => void params.text);
});

test('a builder may be declared by its context and its locals alone', () => {
  const plain: MethodBuilder<Context<object, string>> = open;
  const named: MethodBuilder<Context<object, string>, { a: number }> = plain.with(() => ({ a: 1 }));
  const extend = <C extends Context>(builder: MethodBuilder<C>) => builder.with(() => ({ b: 1 }));
  extend(open)({}, (_, { locals, peer }) => locals.b + peer.data.length);
  void named;
});

test('InvalidParams types its issues', () => {
  const error: unknown = null;
  if (error instanceof InvalidParams) {
    expectTypeOf(error.data.issues).toEqualTypeOf<
      { path: (string | number)[]; message: string }[]
    >();
  }
});
