// Validates a value with a user's schema, from any library that implements Standard Schema.

import { andThen, type Awaitable } from '../util/async.js';
import { assert } from '../util/checks.js';
import { tryOrUndefined } from '../util/errors.js';
import { isObject, type JsonObject } from '../util/objects.js';

/** The part of Standard Schema (zod, valibot, arktype and others) that wirepeer uses. */
export interface Schema<Input = unknown, Output = Input> {
  readonly '~standard': {
    readonly validate: (value: unknown) => Awaitable<ValidationResult<Output>>;
    readonly types?: { readonly input: Input; readonly output: Output } | undefined;
  };
}

type ValidationResult<Output> =
  | { readonly value: Output; readonly issues?: undefined }
  | { readonly issues: readonly SchemaIssue[] };

interface SchemaIssue {
  readonly message: string;
  readonly path?: readonly (PropertyKey | { readonly key: PropertyKey })[] | undefined;
}

export type InputOf<S extends Schema> = NonNullable<S['~standard']['types']>['input'];
export type OutputOf<S extends Schema> = NonNullable<S['~standard']['types']>['output'];

/** One problem with a value, in a form that can go on the wire. */
export interface Issue {
  path: (string | number)[];
  message: string;
}

/**
 * Caps the issues in one error. It is enough to debug a call, and it stops a small request with
 * many bad values from causing a huge reply.
 */
const MAX_ISSUES = 100;

/** Throws a `TypeError` unless the option `name` is a Standard Schema or `undefined`. */
export function assertSchema(schema: Schema | undefined, name: string): void {
  assert(
    schema === undefined || typeof schema?.['~standard']?.validate === 'function',
    `${name} must be a Standard Schema`,
  );
}

/**
 * Returns the schema's output, or throws the error from `createError`. It returns a promise only if
 * the schema is asynchronous.
 */
export function validateWith(
  schema: Schema,
  value: unknown,
  createError: (issues: Issue[]) => Error,
): Awaitable<unknown> {
  return andThen(schema['~standard'].validate(value), (result) => {
    if (!result.issues) return result.value;
    throw createError(toIssues(result.issues));
  });
}

function toIssues(issues: readonly SchemaIssue[]): Issue[] {
  return Array.from(issues).slice(0, MAX_ISSUES).map(toIssue);
}

/** Standard JSON Schema, which some schemas offer beside `validate`. */
interface StandardJsonSchema {
  jsonSchema?: Record<'input' | 'output', (options: object) => JsonObject>;
}

/** The schema as JSON Schema, in the draft that OpenRPC uses, if its library can convert it. */
export function jsonSchemaOf(schema: Schema, side: 'input' | 'output'): JsonObject | undefined {
  // These make zod and arktype pass over a type that JSON Schema lacks, such as a date, and not throw.
  const libraryOptions = { unrepresentable: 'any', fallback: ({ base }: JsonObject) => base };
  const { jsonSchema } = schema['~standard'] as StandardJsonSchema;
  return tryOrUndefined(() => jsonSchema?.[side]({ target: 'draft-07', libraryOptions }));
}

const knownNames = /* @__PURE__ */ new WeakMap<Schema, string[] | undefined>();

/** The names of the members that an object's schema takes, if its library can say. */
export function memberNames(schema: Schema): string[] | undefined {
  if (!knownNames.has(schema))
    knownNames.set(schema, namesIn(jsonSchemaOf(schema, 'input') ?? schema));
  return knownNames.get(schema);
}

/** Reads JSON Schema, or a schema of valibot (`entries`, `options`) or of Yup (`fields`), which give none. */
function namesIn(schema: object): string[] | undefined {
  const { properties, entries, fields, anyOf, oneOf, allOf, options } = schema as JsonObject;
  const members = properties ?? entries ?? fields;
  if (isObject(members)) return Object.keys(members);
  const branches = anyOf ?? oneOf ?? allOf ?? options;
  const lists = Array.isArray(branches) ? branches.map(namesIn) : [undefined];
  return lists.includes(undefined) ? undefined : (lists as string[][]).flat();
}

/** Joins issues into one line for an error message. */
export function summarize(issues: Issue[]): string {
  return issues.map(({ path, message }) => [...path, message].join(': ')).join('; ');
}

function toIssue({ path = [], message }: SchemaIssue): Issue {
  const keys = Array.from(path, (step) => (typeof step === 'object' ? step.key : step));
  return { path: keys.map((key) => (typeof key === 'number' ? key : String(key))), message };
}
