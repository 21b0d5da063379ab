// The steps of `method.with`: running them before a handler, and again for a user's `recheck`.

import { InvalidParams } from '../protocol/errors.js';
import type { Params } from '../protocol/messages.js';
import { memberNames, type Schema, validateWith } from '../protocol/schema.js';
import { andThen, type Awaitable } from '../util/async.js';
import { assert } from '../util/checks.js';
import { quote } from '../util/errors.js';
import { isObject, type JsonObject } from '../util/objects.js';
import type { CallContext } from './call.js';

export interface Step {
  readonly run: (context: CallContext) => unknown;
  /** Checks the params that `run` gets. */
  readonly schema?: Schema | undefined;
}

/**
 * The members of the params that steps have checked. One that was left out is `ABSENT`, so that a
 * later schema cannot give it a default that the step never saw.
 */
type Checked = JsonObject | undefined;
const ABSENT = {};

/** On a context, the functions that run its steps again. It is registered, as `SOURCE` is. */
const REPEATS = /* @__PURE__ */ Symbol.for('wirepeer.steps');
type Repeatable = CallContext & { [REPEATS]?: (() => unknown)[] };

/**
 * Runs `steps`, and then gives the handler's params. It stays synchronous where they all are.
 *
 * @param readParams Gives the params by name. It throws if they do not fit `positional`.
 * @param schema The method's own.
 */
export function guard(
  steps: readonly Step[],
  context: Repeatable,
  readParams: () => Params | undefined,
  schema: Schema | undefined,
): unknown {
  const { params } = context;
  const locals = { ...(context.locals as object) };
  // With locals of its own, so that the running handler notices nothing.
  const repeat = (): unknown => runSteps(steps, derive(context, params, { ...locals }), readParams);
  (context[REPEATS] ??= []).push(repeat);
  return andThen(runSteps(steps, context, readParams), (checked) => {
    const named = readParams();
    if (!checked) return schema ? validateParams(schema, named) : named;
    // The method's schema may be strict, so it gets only those checked members that it names too.
    const names = schema && memberNames(schema);
    const isOwn = (name: string): boolean => !Object.hasOwn(checked, name) || names!.includes(name);
    const own = schema ? validateParams(schema, names ? pick(named, isOwn) : named) : named;
    return andThen(own, (value) => present({ ...asMembers(value, context), ...checked }));
  });
}

/** Runs again the steps that a call has come to. Rejects with what one throws. */
export async function repeatSteps(context: Repeatable): Promise<void> {
  for (const repeat of context[REPEATS] ?? []) await repeat();
}

function runSteps(
  steps: readonly Step[],
  context: CallContext,
  readParams: () => Params | undefined,
  checked?: Checked,
  position = 0,
): Awaitable<Checked> {
  const step = steps[position];
  if (!step) return checked;
  const run = (itsContext: CallContext, members: Checked): Awaitable<Checked> =>
    andThen(step.run(itsContext), (added) => {
      // A check that returns `false` was meant to refuse, so the call must not go ahead.
      if (added !== undefined && !isObject(added)) {
        const rule = 'must return an object or nothing, and throw to refuse';
        throw new TypeError(`A with() step of ${quote(context.method)} ${rule}`);
      }
      if (added) Object.assign(context.locals, added);
      return runSteps(steps, context, readParams, members, position + 1);
    });
  const { schema } = step;
  if (!schema) return run(context, checked);
  return andThen(check(schema, readParams(), context), (own) => {
    // What an earlier step has seen must be what the handler gets, so that wins.
    const members = { ...own, ...checked };
    return run(derive(context, present(members), context.locals), members);
  });
}

/**
 * Gives the members that a step's schema has checked. The schema gets only those that it names: a
 * strict one would refuse the method's own, and a loose one would pass them on as if checked.
 */
function check(
  schema: Schema,
  params: Params | undefined,
  context: CallContext,
): Awaitable<JsonObject> {
  if (Array.isArray(params)) {
    throw new InvalidParams({ issues: [{ path: [], message: 'Expected params by name' }] });
  }
  const names = memberNames(schema);
  const input = names ? pick(params, (name) => names.includes(name)) : params;
  return andThen(validateParams(schema, input), (output) => ({
    ...Object.fromEntries(names?.map((name) => [name, ABSENT]) ?? []),
    ...asMembers(output, context),
  }));
}

function derive(context: CallContext, params: Params | undefined, locals: unknown): CallContext {
  const copy = Object.create(Object.getPrototypeOf(context) as object) as CallContext;
  return Object.defineProperty(Object.assign(copy, context, { params }), 'locals', {
    value: locals,
  });
}

function pick(params: Params | undefined, keep: (name: string) => boolean): JsonObject | undefined {
  return params && Object.fromEntries(Object.entries(params).filter(([name]) => keep(name)));
}

function present(members: JsonObject): JsonObject {
  return Object.fromEntries(Object.entries(members).filter(([, value]) => value !== ABSENT));
}

function asMembers(output: unknown = {}, { method }: CallContext): JsonObject {
  assert(
    isObject(output),
    `With a step's schema, the params of ${quote(method)} must be an object`,
  );
  return output;
}

/**
 * Validates params against `schema`. Omitted params are tried as `undefined` and then as `{}`, so
 * that a caller may leave out an object whose members are all optional.
 */
export function validateParams(schema: Schema, params: Params | undefined): unknown {
  const validate = (value: unknown): unknown =>
    validateWith(schema, value, (issues) => new InvalidParams({ issues }));
  if (params) return validate(params);
  return andThen(schema['~standard'].validate(undefined), (result) =>
    result.issues ? validate({}) : result.value,
  );
}
