// A tracked item is a stream's item with a cursor, from which a reader can go on after a loss.

import { assert } from '../util/checks.js';

/** Registered, since a program may load both the ESM and the CommonJS build. */
const TRACKED: unique symbol = Symbol.for('wirepeer.tracked');

/** Every item carries its cursor, and every reopened stream one, so they are kept short. */
export const MAX_CURSOR_LENGTH = 1024;

/** A stream's item, with its position. The reader gets only the value. */
export interface Tracked<Value> {
  readonly cursor: string;
  readonly value: Value;
  readonly [TRACKED]: true;
}

/** What the reader of a stream gets for `Item`. */
export type Untracked<Item> = Item extends Tracked<infer Value> ? Value : Item;

/**
 * Gives a stream's item a position. When the connection is lost for good, the reader opens the
 * stream again on the next, and the handler gets the last position as `context.cursor`.
 *
 * The result is a `Tracked`. Where a contract asks for the plain value, it is typed as that.
 *
 * @example for await (const row of db.after(context.cursor)) yield tracked(row.id, row);
 */
export function tracked<Value, Item extends Tracked<Value> | Value = Tracked<Value>>(
  cursor: string,
  value: Value,
): Item {
  assertCursor(cursor);
  return { cursor, value, [TRACKED]: true } as Item;
}

export function isTracked(item: unknown): item is Tracked<unknown> {
  return typeof item === 'object' && item !== null && TRACKED in item;
}

export function isCursor(value: unknown): value is string {
  return typeof value === 'string' && value.length <= MAX_CURSOR_LENGTH;
}

export function assertCursor(value: unknown): asserts value is string {
  assert(isCursor(value), `A cursor must be a string of at most ${MAX_CURSOR_LENGTH} characters`);
}
