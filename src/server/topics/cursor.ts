// A cursor is `<epoch>.<sequence>`. The epoch is random, and new each time that a topic is created.
// Redis adds a random third part, since after a rollback it gives out the same numbers again.

import { ErrorCode, RpcError } from '../../protocol/errors.js';
import type { Position } from '../cluster/topic-log.js';

const CURSOR = /^[\w-]{1,32}\.(0|[1-9]\d{0,13})(?:\.[\w-]{1,32})?$/;

/** Throws `CursorExpired` for anything that no topic could have given out. */
export function parseCursor(cursor: unknown): Position {
  const match = typeof cursor === 'string' && CURSOR.exec(cursor);
  if (!match) throw cursorExpired();
  return { cursor: match[0], sequence: Number(match[1]) };
}

/** Whether `later` can be some way after `earlier` in one log. */
export function mayPrecede(earlier: Position, later: Position): boolean {
  const epoch = later.cursor.slice(0, later.cursor.indexOf('.') + 1);
  return earlier.sequence < later.sequence && earlier.cursor.startsWith(epoch);
}

/** It goes to the client, so it does not name the topic. */
export function cursorExpired(): RpcError {
  const message = 'The cursor has expired: items that came after it may be gone';
  return new RpcError(ErrorCode.CursorExpired, message);
}
