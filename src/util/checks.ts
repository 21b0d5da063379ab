// Checks of what a program passes to the API. A mistake throws, or warns if the call can go on.

import { quote } from './errors.js';
import { isObject, type JsonObject } from './objects.js';

/** Throws a `TypeError` unless `condition` holds. For misuse of the API, not for bad messages. */
export function assert(condition: unknown, message: string): asserts condition {
  if (!condition) throw new TypeError(message);
}

/** Throws a `RangeError` unless `value` is a number above 0. `Infinity` is allowed. */
export function assertPositive(value: unknown, name: string): void {
  if (!(typeof value === 'number' && value > 0)) {
    throw new RangeError(`${name} must be a number above 0`);
  }
}

/** Each of these options must be a function, if it is given. */
export function assertOptionalFunctions(hooks: Record<string, unknown>): void {
  for (const [name, hook] of Object.entries(hooks)) {
    assert(hook === undefined || typeof hook === 'function', `${name} must be a function`);
  }
}

/** Each of these options must be `true` or `false`. */
export function assertBooleans(options: Record<string, unknown>): void {
  for (const [name, value] of Object.entries(options)) {
    assert(typeof value === 'boolean', `${name} must be a boolean`);
  }
}

export function assertFunctionList(list: unknown, name: string): void {
  assert(
    Array.isArray(list) && list.every((each) => typeof each === 'function'),
    `${name} must be an array of functions`,
  );
}

/**
 * Merges `given` into a copy of `defaults`; `undefined` keeps the default. An unknown name or a
 * wrong type throws, so that a typo cannot silently leave a limit or a rule at its default. `group`
 * names the options in the error message.
 */
export function withDefaults<T extends object>(group: string, defaults: T, given: unknown = {}): T {
  assert(isObject(given), `${group} must be an object`);
  const options = { ...defaults } as JsonObject;
  for (const [name, value] of Object.entries(given)) {
    assert(Object.hasOwn(defaults, name), `${group}.${name} is not an option`);
    if (value === undefined) continue;
    const type = typeof options[name];
    assert(type === 'undefined' || typeof value === type, `${group}.${name} must be a ${type}`);
    options[name] = value;
  }
  return options as T;
}

/** As `withDefaults`, and every number must be above 0, as sizes and durations must. */
export function withPositiveDefaults<T extends object>(
  group: string,
  defaults: T,
  given?: unknown,
): T {
  const options = withDefaults(group, defaults, given);
  for (const [name, value] of Object.entries(options)) {
    if (typeof value === 'number') assertPositive(value, `${group}.${name}`);
  }
  return options;
}

/** Keys may be made from data, so without a bound they could fill both the log and the memory. */
const MAX_WARNINGS = 100;
const warnedOfMisuse = new Set<string>();

/**
 * Logs what `describe` returns, the first time that `key` is seen.
 *
 * @param warned The keys so far. A caller that passes its own set has its own `MAX_WARNINGS`.
 */
export function warnOnce(key: string, describe: () => string, warned = warnedOfMisuse): void {
  if (warned.has(key) || warned.size === MAX_WARNINGS) return;
  warned.add(key);
  console.warn(`wirepeer: ${describe()}`);
}

/**
 * Warns of each option that is not `known`, and names the nearest that is. It does not throw, since
 * a program may pass an object that also holds settings of its own.
 */
export function warnOfUnknownOptions(where: string, given: object, known: readonly string[]): void {
  for (const name in given) {
    if (known.includes(name) || (given as JsonObject)[name] === undefined) continue;
    // An `AbortController` serves as `{ signal }`, and inherits `abort`.
    if (!{}.hasOwnProperty.call(given, name)) continue;
    const problem = `${where} ignores the unknown option ${quote(name)}.`;
    warnOnce(problem, () => `${problem} Did you mean ${quote(nearest(name, known))}?`);
  }
}

/** `known` may hold paths such as `limits.maxBatch`, for an option that was put outside its group. */
function nearest(name: string, known: readonly string[]): string {
  const distanceTo = (path: string): number =>
    editDistance(name.toLowerCase(), path.replace(/.*\./, '').toLowerCase());
  return known.reduce((best, path) => (distanceTo(path) < distanceTo(best) ? path : best));
}

/** Levenshtein distance, one row of its table at a time. */
function editDistance(a: string, b: string): number {
  let row = [...Array(b.length + 1).keys()];
  for (const char of a) {
    const above = row;
    row = [above[0]! + 1];
    for (let at = 0; at < b.length; at++) {
      row.push(Math.min(row[at]! + 1, above[at + 1]! + 1, above[at]! + (char === b[at] ? 0 : 1)));
    }
  }
  return row[b.length]!;
}

/** The paths of a group's options, for `known`. */
export function inGroup(group: string, names: string[]): string[] {
  return names.map((name) => `${group}.${name}`);
}
