import { ErrorCode, RpcError } from '../protocol/errors.js';
import { quote } from '../util/errors.js';
import { bindMembers, isObject, type JsonObject } from '../util/objects.js';

export interface GetOptions {
  /** Returns an explicit `null` instead of refusing it. */
  allowNull?: boolean | undefined;
  /** For enums: matches strings in any case. */
  ignoreCase?: boolean | undefined;
}

/** Adds `null` to a getter's result type when `allowNull` may be true. */
type Null<Options> = 'allowNull' extends keyof Options
  ? Options['allowNull'] extends false | undefined
    ? never
    : null
  : never;

type Choices = readonly (string | number)[] | Readonly<Record<string, string | number>>;
type Choice<C extends Choices> = C extends readonly unknown[] ? C[number] : C[keyof C];
type NoOptions = Record<never, never>;

type Getter<Key, T> = <const Options extends GetOptions = NoOptions>(
  key: Key,
  options?: Options,
) => T | Null<Options>;

type OptGetter<Key, T> = <Default = undefined, const Options extends GetOptions = NoOptions>(
  key: Key,
  fallback?: Default,
  options?: Options,
) => T | Default | Null<Options>;

/**
 * A type that a parameter may be required to have. `expected` names it in error messages, and
 * `read` returns the value, or `undefined` if it has another type.
 */
interface ParamType<T> {
  expected: string;
  read(value: unknown): T | undefined;
}

function paramType<T>(expected: string, test: (value: unknown) => boolean): ParamType<T> {
  return { expected, read: (value) => (test(value) ? (value as T) : undefined) };
}

const isString = (value: unknown): value is string => typeof value === 'string';

const ANY = /* @__PURE__ */ paramType<unknown>('a value', (value) => value !== null);
const STRING = /* @__PURE__ */ paramType<string>('a string', isString);
const NUMBER = /* @__PURE__ */ paramType<number>('a number', (value) => Number.isFinite(value));
// An integer beyond 2^53 may have been rounded by `JSON.parse`, so it is rejected rather than
// returned as a different number.
const INTEGER = /* @__PURE__ */ paramType<number>('an integer', (value) =>
  Number.isSafeInteger(value),
);
const BOOLEAN = /* @__PURE__ */ paramType<boolean>(
  'a boolean',
  (value) => typeof value === 'boolean',
);
const ARRAY = /* @__PURE__ */ paramType<unknown[]>('an array', (value) => Array.isArray(value));
const OBJECT = /* @__PURE__ */ paramType<Record<string, unknown>>('an object', isObject);
const STRINGS = /* @__PURE__ */ paramType<string[]>(
  'an array of strings',
  (value) => Array.isArray(value) && value.every(isString),
);

function oneOf<C extends Choices>(choices: C, ignoreCase = false): ParamType<Choice<C>> {
  const values = Array.isArray(choices)
    ? (choices as (string | number)[])
    : enumValues(choices as Record<string, string | number>);
  const foldCase = (value: unknown): unknown =>
    ignoreCase && isString(value) ? value.toLowerCase() : value;
  return {
    expected: `one of ${values.map((value) => JSON.stringify(value)).join(', ')}`,
    // An exact match comes first, in case two choices differ only in case.
    read: (given) =>
      (values.find((value) => value === given) ??
        values.find((value) => foldCase(value) === foldCase(given))) as Choice<C> | undefined,
  };
}

/** A numeric TypeScript enum also maps each number back to its name. This skips those entries. */
function enumValues(choices: Record<string, string | number>): (string | number)[] {
  return Object.entries(choices)
    .filter(([key, value]) => !isReverseEntry(choices, key, value))
    .map(([, value]) => value);
}

function isReverseEntry(choices: JsonObject, key: string, value: string | number): boolean {
  const forward = choices[value];
  return isString(value) && typeof forward === 'number' && String(forward) === key;
}

function describeValue(value: unknown): string {
  if (value === undefined) return 'nothing';
  if (isString(value)) return `the string ${quote(value)}`;
  if (typeof value === 'bigint' || (Number.isInteger(value) && !Number.isSafeInteger(value))) {
    return 'an integer beyond 2^53';
  }
  if (typeof value === 'number') return `the number ${value}`;
  if (typeof value === 'boolean') return `the boolean ${value}`;
  if (value === null) return 'null';
  return Array.isArray(value) ? 'an array' : 'an object';
}

function describeNonStringItem(items: unknown[]): string {
  const index = items.findIndex((item) => !isString(item));
  return `an array with ${describeValue(items[index])} at position ${index}`;
}

function typeMismatch(
  subject: string,
  expected: string,
  value: unknown,
  param?: unknown,
): RpcError {
  const hasNonStringItem = expected === STRINGS.expected && Array.isArray(value);
  const received = hasNonStringItem ? describeNonStringItem(value) : describeValue(value);
  const message = `Invalid params: ${subject} must be ${expected}, but got ${received}`;
  return new RpcError(ErrorCode.InvalidParams, message, { param, expected, received });
}

/**
 * Typed access to params. Nothing is coerced. A missing or mistyped value throws a -32602
 * `RpcError`, which a handler can leave uncaught to send it as the reply.
 */
abstract class ParamReader<Key extends string | number> {
  readonly #values: Readonly<Record<Key, unknown>>;

  constructor(values: object) {
    this.#values = values as Record<Key, unknown>;
    bindMembers(this, ParamReader.prototype);
  }

  abstract get size(): number;

  readonly get = this.#getter(ANY);
  readonly getString = this.#getter(STRING);
  readonly getNumber = this.#getter(NUMBER);
  readonly getInteger = this.#getter(INTEGER);
  readonly getBoolean = this.#getter(BOOLEAN);
  readonly getArray = this.#getter(ARRAY);
  readonly getStringArray = this.#getter(STRINGS);
  readonly getObject = this.#getter(OBJECT);

  readonly getOpt = this.#optGetter(ANY);
  readonly getOptString = this.#optGetter(STRING);
  readonly getOptNumber = this.#optGetter(NUMBER);
  readonly getOptInteger = this.#optGetter(INTEGER);
  readonly getOptBoolean = this.#optGetter(BOOLEAN);
  readonly getOptArray = this.#optGetter(ARRAY);
  readonly getOptStringArray = this.#optGetter(STRINGS);
  readonly getOptObject = this.#optGetter(OBJECT);

  /** `values` is a list or a TypeScript enum. Returns the spelling declared there. */
  getEnum<const C extends Choices, const Options extends GetOptions = NoOptions>(
    key: Key,
    values: C,
    options?: Options,
  ): Choice<C> | Null<Options> {
    return this.#getter(oneOf(values, options?.ignoreCase))(key, options);
  }

  getOptEnum<
    const C extends Choices,
    const Default = undefined,
    const Options extends GetOptions = NoOptions,
  >(
    key: Key,
    values: C,
    fallback?: Default,
    options?: Options,
  ): Choice<C> | Default | Null<Options> {
    return this.#optGetter(oneOf(values, options?.ignoreCase))(key, fallback, options);
  }

  /** Whether the parameter was given. An explicit `null` counts; an inherited property does not. */
  has(key: Key): boolean {
    return {}.propertyIsEnumerable.call(this.#values, key) && this.#values[key] !== undefined;
  }

  #getter<T>(type: ParamType<T>): Getter<Key, T> {
    return (key, options) => {
      const value = this.has(key) ? this.#values[key] : undefined;
      if (value === null && options?.allowNull) return null as never;
      const result = type.read(value);
      if (result !== undefined) return result;
      const name = typeof key === 'string' ? quote(key) : `at position ${key}`;
      throw typeMismatch(`parameter ${name}`, type.expected, value, key);
    };
  }

  #optGetter<T>(type: ParamType<T>): OptGetter<Key, T> {
    return (key, fallback, options) =>
      this.has(key) ? this.#getter(type)(key, options) : (fallback as never);
  }
}

/**
 * Reads params that came as an object. No params count as an empty one.
 *
 * @example new NamedParams(params).getOptInteger('limit', 20)
 */
export class NamedParams extends ParamReader<string> {
  readonly #names: string[];

  constructor(params: unknown = {}) {
    if (!isObject(params)) throw typeMismatch('params', 'an object', params);
    super(params);
    bindMembers(this, NamedParams.prototype);
    this.#names = Object.keys(params).filter((name) => this.has(name));
  }

  get size(): number {
    return this.#names.length;
  }

  get names(): string[] {
    return [...this.#names];
  }

  /** Throws unless every mandatory name is present, and no name is in neither list. */
  checkNames(mandatory: readonly string[], optional: readonly string[] = []): void {
    const known = new Set([...mandatory, ...optional]);
    const missing = mandatory.filter((name) => !this.has(name));
    const unexpected = this.#names.filter((name) => !known.has(name));
    const problems = Object.entries({ missing, unexpected })
      .filter(([, names]) => names.length > 0)
      .map(([problem, names]) => `${problem} ${names.slice(0, 20).map(quote).join(', ')}`);
    if (problems.length === 0) return;
    const message = `Invalid params: ${problems.join('; ')}`;
    throw new RpcError(ErrorCode.InvalidParams, message, { missing, unexpected });
  }
}

/**
 * Reads params that came as an array, from position 0. No params count as an empty one.
 *
 * @example new PositionalParams(params).getString(0)
 */
export class PositionalParams extends ParamReader<number> {
  readonly #size: number;

  constructor(params: unknown = []) {
    if (!Array.isArray(params)) throw typeMismatch('params', 'an array', params);
    super(params);
    this.#size = params.length;
    bindMembers(this, PositionalParams.prototype);
  }

  get size(): number {
    return this.#size;
  }
}
