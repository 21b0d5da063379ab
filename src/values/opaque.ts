// An opaque object keeps its contents where JSON does not look, as an `Error` or a `FormData` does.
// It is sent without them, and a warning says where it was. It is not refused, since that would fail
// a call whose caller may never read it.

import type { Encoder } from '../protocol/codec/encoder.js';
import { excerpt } from '../protocol/remote-errors.js';
import { warnOnce } from '../util/checks.js';
import { tryOrUndefined } from '../util/errors.js';
import { formatPath, type Path } from './natural-form.js';

/** The source of a class that is built in, or that reads a `#private` field. */
const HIDDEN_STATE = /\{\s*\[native code\]\s*\}|\bthis\.#[\w$]+(?![\w$(])/;

/** What `hidesState` has said of each prototype, since reading a class's source is slow. */
const verdicts = new WeakMap<object, boolean>();

/** Apart from the other warnings, so that data with many keys cannot use those up. */
const warned = new Set<string>();

/**
 * Warns if `value` is opaque. It never throws, whatever a getter or a proxy does.
 *
 * @param value An error, or an instance that has no members for JSON to write.
 * @param where Names the message or value that `path` starts from, such as "a reply".
 * @param encoder Its codec may have its own way to write the object.
 */
export function warnIfOpaque(value: object, where: string, path: Path, encoder: Encoder): void {
  tryOrUndefined(() => {
    if (!isOpaque(value) || isWrittenInFull(value, encoder)) return;
    const kind = kindOf(value);
    const describe = (): string =>
      `in ${where}, ${excerpt(formatPath(path))} (${kind}) has contents that JSON cannot see, so ` +
      'they are not sent. Convert it to plain data, or give it a toJSON method.';
    warnOnce(`${where} ${kind} ${placeOf(path)}`, describe, warned);
  });
}

function isOpaque(value: object): boolean {
  // An error's other members may be enumerable, but its message seldom is.
  if ({}.propertyIsEnumerable.call(value, 'message')) return false;
  return Reflect.ownKeys(value).length > 0 || hidesState(Object.getPrototypeOf(value) as object);
}

/** True of a boxed primitive, and of an object that the codec writes otherwise than JSON would. */
function isWrittenInFull(value: object, encoder: Encoder): boolean {
  // This throws for an error with a bigint among its members, which says nothing of its message.
  const json = tryOrUndefined(() => JSON.stringify(value));
  return json !== undefined && (json[0] !== '{' || json !== encoder.value(value));
}

/** Tells a class that hides its state from one that has none, by what it and its parents declare. */
function hidesState(prototype: object | null): boolean {
  const parent = prototype && (Object.getPrototypeOf(prototype) as object | null);
  // The last of a chain is the `Object.prototype` of some realm.
  if (!prototype || !parent) return false;
  let verdict = verdicts.get(prototype);
  if (verdict === undefined) {
    const members = Object.entries(Object.getOwnPropertyDescriptors(prototype));
    verdict =
      Symbol.iterator in prototype ||
      members.some(([name, { value }]) => {
        // A getter, or data that instances inherit.
        if (typeof value !== 'function') return true;
        return name === 'constructor' && HIDDEN_STATE.test(String(value));
      }) ||
      hidesState(parent);
    verdicts.set(prototype, verdict);
  }
  return verdict;
}

/** The tag where it says more than the class's name does, as with "Map Iterator". */
function kindOf(value: object): string {
  const tag = {}.toString.call(value).slice('[object '.length, -1);
  return ((tag === 'Object' || tag === 'Error') && value.constructor?.name) || tag;
}

/**
 * The same text for all the rows of a list, and all the levels of a tree, so that they share one
 * warning. It leaves out repeated steps, and those with a digit, which are indexes or likely ids.
 */
function placeOf(path: Path): string {
  return excerpt([...new Set(path.filter((step) => !/\d/.test(`${step}`)))].join());
}
