import { InvalidParams, type RpcError } from '../protocol/errors.js';
import { isMethodName, type Params } from '../protocol/messages.js';
import {
  assertSchema,
  type InputOf,
  type OutputOf,
  type Schema,
  summarize,
  validateWith,
} from '../protocol/schema.js';
import { isTracked, type Tracked } from '../protocol/tracked.js';
import { andThen, type Awaitable, type Returnable } from '../util/async.js';
import { assert, withDefaults } from '../util/checks.js';
import { quote } from '../util/errors.js';
import { asyncIterator, finished, isAsyncIterable, openIterator } from '../util/iterators.js';
import type { JsonObject } from '../util/objects.js';
import type { CallContext, CallHandler } from './call.js';
import { ORIGIN } from './method-table.js';
import type { InOrder as StartInOrder } from './start-order.js';
import { guard, type Step, validateParams } from './steps.js';

// In these types `P` is the params schema, `R` the result schema, and `N` the `positional` names.

type Names = readonly string[];

export interface MethodSpec<
  P extends Schema | undefined = Schema | undefined,
  R extends Schema | undefined = Schema | undefined,
  N extends Names | undefined = Names | undefined,
> {
  /** Checks and converts the params. A failure is answered with -32602. */
  params?: P;
  /** Checks and converts the result, or each item of a stream. A failure is a -32603. */
  result?: R;
  /** The parameters' names in order, so that callers may pass an array or an object. */
  positional?: N;
  /** Shown by discovery. */
  description?: string | undefined;
  /** The errors from `defineError` that it may throw. Shown by discovery. */
  errors?: readonly { readonly code: number; readonly message: string }[] | undefined;
}

/** The context of a builder's steps and handlers. */
type Built<Context, Locals, Server> = Omit<Context, 'locals' | 'server'> & {
  readonly locals: Locals & JsonObject;
  readonly server: Server;
};

/** The params of a method that has no params schema. */
type Named<N> = N extends Names ? Partial<Record<N[number], unknown>> : Params | undefined;
/** The params that the handler receives, after validation. */
type Received<P, N> = P extends Schema ? OutputOf<P> : Named<N>;
/** What the handler may return. */
type Returned<R> = R extends Schema
  ? Returnable<InputOf<R> | AsyncIterable<InputOf<R> | Tracked<InputOf<R>>>>
  : unknown;

/** The values of `Input` in the order of `N`. Optional ones may be left off the end. */
type InOrder<Input, N> = N extends readonly [...infer Head, infer Last extends keyof Input]
  ? | { -readonly [I in keyof N]: Input[N[I] & keyof Input] }
    | (undefined extends Input[Last] ? InOrder<Input, Head> : never)
  : N extends readonly []
    ? []
    : unknown[];

/** The params that a caller may pass: with `positional`, either an object or an array. */
type Accepted<Input, N> = N extends Names ? Input | InOrder<Input, N> : Input;

// `In` and `Out` are the members that the schemas of a builder's steps take and give. Both are
// `unknown` until a step has a schema.

/** A method's own params, to be merged with those members. `z.object({})` forbids every name. */
type Own<Params, P, N> = [P, N] extends [undefined, undefined]
  ? unknown
  : [Params] extends [Record<string, never>]
    ? unknown
    : undefined extends Params
      ? Partial<NonNullable<Params>>
      : Params;

/** `keyof`, without the index signature of a loose schema. */
type KnownKey<T> = keyof { [K in keyof T as string extends K ? never : K]: 0 };

/** `Params`, with `Out` in place of the members that steps have checked. */
type Overlaid<Params, In, Out> = Params extends unknown
  ? Flat<{ [K in keyof Params as Exclude<K, KnownKey<In> | KnownKey<Out>>]: Params[K] } & Out>
  : never;

/** It is conditional so that editors and declaration files show the members, and not this name. */
type Flat<T> = T extends unknown ? { [K in keyof T]: T[K] } : never;

/** What a caller passes, by name. */
type Given<
  P,
  N,
  In = unknown,
  Input = P extends Schema ? InputOf<P> : Named<N>,
> = unknown extends In ? Input : Flat<In & Own<Input, P, N>>;

/** What the handler of a builder receives. */
type Guarded<P, N, In, Out> = unknown extends Out
  ? Received<P, N>
  : Overlaid<Own<Received<P, N>, P, N>, In, Out>;

/** The result that the caller gets when the handler returns `Value`. */
type Sent<R, Value> = R extends Schema
  ? [Value] extends [never]
    ? OutputOf<R>
    : [Value] extends [AsyncIterable<unknown>]
      ? AsyncIterable<OutputOf<R>>
      : OutputOf<R>
  : Value;

/** The handler that `method` returns, as a contract shows it. */
type Made<Params, R, Return, Context> = (
  params: Params,
  context: Context,
) => Sent<R, Awaited<Return>> | PromiseLike<Sent<R, Awaited<Return>>>;

/** What a step of `with` may return: more locals, or nothing. */
type StepResult = Awaitable<object | void>;

/** `Locals` after a step that gives `Added`. If it may give nothing, its members may be missing. */
type Extended<Locals, Added> = [Added] extends [void]
  ? Locals
  : [Added] extends [object]
    ? Omit<Locals, keyof Added> & Added
    : Locals & Partial<Exclude<Added, void>>;

/**
 * A `method` whose handlers get `Context`, with a `Server` and the `Locals` that its steps have added.
 * `In` and `Out` are the params that the schemas of those steps take and give.
 */
export interface MethodBuilder<
  Context extends CallContext,
  Locals = unknown,
  Server = CallContext['server'],
  In = unknown,
  Out = unknown,
> {
  <
    Return extends Returned<R>,
    P extends Schema | undefined = undefined,
    R extends Schema | undefined = undefined,
    const N extends Names | undefined = undefined,
  >(
    spec: MethodSpec<P, R, N>,
    handler: (params: Guarded<P, N, In, Out>, context: Built<Context, Locals, Server>) => Return,
  ): Made<Accepted<Given<P, N, In>, N>, R, Return, Context>;

  /**
   * As `with(step)`, but `schema` first checks the members of the params that `step` reads, as
   * `context.params`. The handler gets them just as `step` did, merged over its own params.
   *
   * @example
   * const member = open.with(z.object({ team: z.string() }), ({ params, peer }) => mustBeIn(params.team, peer.data));
   */
  with<S extends Schema<unknown, object>, Added extends StepResult>(
    schema: S,
    step: (
      context: Built<Omit<Context, 'params'>, Locals, Server> & {
        readonly params: Overlaid<OutputOf<S>, In, Out>;
      },
    ) => Added,
  ): MethodBuilder<
    Context,
    Extended<Locals, Awaited<Added>>,
    Server,
    Flat<In & InputOf<S>>,
    Overlaid<OutputOf<S>, In, Out>
  >;

  /**
   * Returns a `method` that runs `step` before it validates params. What `step` returns is added to
   * `context.locals`. It may be async, and it refuses the call by throwing.
   *
   * @example const admin = open.with(({ peer }) => ({ user: mustBeAdmin(peer.data) }));
   */
  with<Added extends StepResult>(
    step: (context: Built<Context, Locals, Server>) => Added,
  ): MethodBuilder<Context, Extended<Locals, Awaited<Added>>, Server, In, Out>;
}

/**
 * The type of `method`. The handler's context is `Base`, unless a more specific type is inferred
 * from where the handler is used.
 */
export type MethodFactory<Base extends CallContext> = Pick<MethodBuilder<Base>, 'with'> & {
  <
    Return extends Returned<R>,
    P extends Schema | undefined = undefined,
    R extends Schema | undefined = undefined,
    const N extends Names | undefined = undefined,
    Context extends CallContext = Base,
  >(
    spec: MethodSpec<P, R, N>,
    handler: (params: Received<P, N>, context: Context) => Return,
  ): Made<Accepted<Given<P, N>, N>, R, Return, Context>;
};

/**
 * The arguments of `method`, stored on the handler that it returns so that discovery can read them.
 */
interface Origin {
  spec: MethodSpec;
  handler: CallHandler;
  steps?: readonly Step[];
}

/** Returns what `method` was given for this handler. A plain handler gets an empty spec. */
export function originOf(handler: CallHandler): Origin {
  return (handler as { [ORIGIN]?: Origin })[ORIGIN] ?? { spec: {}, handler };
}

function createMethod(
  steps: readonly Step[],
  given: MethodSpec,
  handler: CallHandler,
): CallHandler {
  const defaults = {
    params: undefined,
    result: undefined,
    positional: undefined,
    description: '',
    errors: [],
  };
  const spec = withDefaults<MethodSpec>('method', defaults, given);
  const { params, result, positional, errors } = spec;
  assert(typeof handler === 'function', 'method() needs a handler');
  assertSchema(params, 'params');
  assertSchema(result, 'result');
  assert(
    positional === undefined ||
      (Array.isArray(positional) &&
        positional.length > 0 &&
        positional.every(isMethodName) &&
        new Set(positional).size === positional.length),
    'positional must list at least one name, and each only once',
  );
  assertErrors(errors);

  const named = (raw: Params | undefined): Params | undefined =>
    positional ? toNamed(positional, raw) : raw;
  const readParams = (raw: Params | undefined): unknown =>
    params ? validateParams(params, named(raw)) : named(raw);

  /** `inOrder` comes from the dispatcher, and is missing when other code calls the handler. */
  function checked(
    this: unknown,
    raw: Params | undefined,
    context: CallContext,
    inOrder?: StartInOrder,
  ): unknown {
    // The steps come first, so that a caller whom they refuse learns nothing of the params.
    const input = steps.length ? guard(steps, context, () => named(raw), params) : readParams(raw);
    const whenReady: StartInOrder = typeof inOrder === 'function' ? inOrder : andThen;
    const outcome = whenReady(input, (value) => handler.call(this, value, context));
    return result ? andThen(outcome, (value) => validateResult(result, value, context)) : outcome;
  }
  return Object.assign(checked, { [ORIGIN]: { spec, handler, steps } });
}

/**
 * Makes a handler whose params and result are checked by any Standard Schema.
 *
 * @example
 * const greet = method({ params: z.object({ name: z.string() }) }, ({ name }) => `Hi, ${name}`);
 */
export const method = /* @__PURE__ */ createBuilder([]) as MethodFactory<CallContext>;

function createBuilder(steps: readonly Step[]): unknown {
  const builder = (spec: MethodSpec, handler: CallHandler): CallHandler =>
    createMethod(steps, spec, handler);
  return Object.assign(builder, {
    // It changes only the types.
    for: () => builder,
    with(...args: [Step['run']] | [Schema, Step['run']]): unknown {
      const [schema, run] = args.length === 2 ? args : [undefined, args[0]];
      assertSchema(schema, "A step's schema");
      // An arktype schema is a function too.
      assert(typeof run === 'function' && !('~standard' in run), 'with() needs a function');
      return createBuilder([...steps, { schema, run }]);
    },
  });
}

/** OpenRPC allows each code only once in a method. */
function assertErrors(errors: MethodSpec['errors'] = []): void {
  const isDefined = (error?: { code?: unknown; message?: unknown }): boolean =>
    Number.isInteger(error?.code) && typeof error?.message === 'string';
  assert(
    Array.isArray(errors) &&
      errors.every(isDefined) &&
      new Set(errors.map(({ code }: { code: number }) => code)).size === errors.length,
    'errors must list classes from defineError(), and each code only once',
  );
}

/** Converts params to an object keyed by `names`. Throws -32602 for a parameter not among them. */
function toNamed(names: Names, params: Params = []): JsonObject {
  if (Array.isArray(params)) {
    if (params.length > names.length) throw unexpectedParam(names.length, names);
    return Object.fromEntries(params.map((value, index) => [names[index]!, value as unknown]));
  }
  const unknownName = Object.keys(params).find((name) => !names.includes(name));
  if (unknownName !== undefined) throw unexpectedParam(unknownName, names);
  return params as JsonObject;
}

function unexpectedParam(nameOrIndex: string | number, names: Names): RpcError {
  const message = `Unexpected parameter; this method takes ${names.join(', ')}`;
  return new InvalidParams({ issues: [{ path: [nameOrIndex], message }] });
}

/**
 * Validates a handler's result, or each item if it is a stream. A failure is the server's own bug,
 * so it throws a `TypeError`, which reaches the caller as an internal error.
 */
function validateResult(schema: Schema, outcome: unknown, { method }: CallContext): unknown {
  const validate = (value: unknown): unknown =>
    validateWith(schema, value, (issues) => {
      const message = `The result of ${quote(method)} fails its schema: ${summarize(issues)}`;
      return new TypeError(message, { cause: issues });
    });
  const validateItem = (item: unknown): unknown =>
    isTracked(item)
      ? andThen(validate(item.value), (value) => ({ ...item, value }))
      : validate(item);
  return isAsyncIterable(outcome) ? mapItems(outcome, validateItem) : validate(outcome);
}

/**
 * Maps each item of a stream. An async generator would not do: it queues `return()` behind a
 * pending `next()`, so an idle stream could not be cancelled.
 */
function mapItems(
  iterable: AsyncIterable<unknown>,
  map: (item: unknown) => unknown,
): AsyncIterableIterator<unknown> {
  const items = openIterator(iterable);
  const mapped = asyncIterator<unknown>(
    async () => {
      const step = await items.next();
      return step.done ? step : { done: false, value: await map(step.value) };
    },
    async () => {
      await items.close();
      return finished();
    },
  );
  // It stands in for an async generator, so that `bindIterable` binds it too.
  return Object.assign(mapped, { [Symbol.toStringTag]: 'AsyncGenerator' });
}
