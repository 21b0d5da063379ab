// The steps of `method.with`: running them before a handler, and again for a user's `recheck`.

import { InvalidParams } from '../protocol/errors.js';
import type { Params } from '../protocol/messages.js';
import { jsonSchemaOf, type Schema, toIssues, validateWith } from '../protocol/schema.js';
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

/** The members of the params that steps have checked. One that was left out is `ABSENT`. */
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
    const own = schema ? validateOthers(schema, named, checked) : named;
    return andThen(own, (value) => merge(value ?? {}, checked, context));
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
  const named = readParams();
  return andThen(validateParams(schema, named), (output) => {
    // What an earlier step has seen must be what the handler gets, so that wins.
    const members = { ...checkedBy(schema, named, merge(output ?? {}, {}, context)), ...checked };
    return run(derive(context, merge({}, members, context), context.locals), members);
  });
}

function derive(context: CallContext, params: Params | undefined, locals: unknown): CallContext {
  const copy = Object.create(Object.getPrototypeOf(context) as object) as CallContext;
  return Object.defineProperty(Object.assign(copy, context, { params }), 'locals', {
    value: locals,
  });
}

/** For each schema of a step, the names of its members, or `undefined` if its library cannot say. */
const declaredNames = /* @__PURE__ */ new WeakMap<Schema, string[] | undefined>();

/**
 * Some schemas, as arktype's do, pass on the members that they do not know. Those are unchecked, and
 * must not take the place of what the method's own schema makes of them.
 */
function checkedBy(schema: Schema, input: Params = {}, output: JsonObject): JsonObject {
  if (!declaredNames.has(schema)) {
    const properties = jsonSchemaOf(schema, 'input')?.properties;
    declaredNames.set(schema, isObject(properties) ? Object.keys(properties) : undefined);
  }
  const declared = declaredNames.get(schema);
  if (!declared) return output;
  const isChecked = ([name]: [string, unknown]): boolean =>
    declared.includes(name) || !(name in input);
  return Object.fromEntries<unknown>([
    ...declared.map((name): [string, unknown] => [name, ABSENT]),
    ...Object.entries(output).filter(isChecked),
  ]);
}

function merge(params: unknown, checked: JsonObject, { method }: CallContext): JsonObject {
  assert(
    isObject(params),
    `With a step's schema, the params of ${quote(method)} must be an object`,
  );
  const members = Object.entries({ ...params, ...checked });
  return Object.fromEntries(members.filter(([, value]) => value !== ABSENT));
}

/** Validates with a method's schema, which need not know the checked members even if it is strict. */
function validateOthers(schema: Schema, params: Params = {}, checked: JsonObject): unknown {
  const validate = (replacement: unknown): ReturnType<Schema['~standard']['validate']> => {
    const names = Object.keys(checked).filter((name) => name in params);
    const others = { ...params, ...Object.fromEntries(names.map((name) => [name, replacement])) };
    if (replacement === ABSENT) for (const name of names) delete others[name];
    return schema['~standard'].validate(others);
  };
  return andThen(schema['~standard'].validate(params), (whole) => {
    if (!whole.issues) return whole.value;
    return andThen(validate(ABSENT), (without) =>
      andThen(validate(undefined), (blank) => {
        // A schema that refuses even `undefined` there objects to the names, and not to their values.
        const isStrict = (blank.issues?.length ?? 0) > (without.issues?.length ?? 0);
        const result = isStrict ? without : whole;
        if (result.issues) throw new InvalidParams({ issues: toIssues(result.issues) });
        return result.value;
      }),
    );
  });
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
