// What readers need of the place where topics are kept, and what the two such stores share.

import { ErrorCode, RpcError } from '../../protocol/errors.js';
import type { Awaitable, Cancel } from '../../util/async.js';
import { nextTurn } from '../../util/timers.js';
import type { EncodedValue, Position } from '../cluster/backplane.js';
import type { Entry } from './entry-pool.js';

/**
 * Readers are woken so many at a time. Each then sends a burst of items in one write. Woken all
 * together they would take turns, item by item, and each write would hold only a few.
 */
const WAKE_GROUP = 16;

/**
 * A cursor is `<epoch>.<sequence>`. The epoch is random, and new each time that a topic is created.
 * Redis adds a random third part, since after a rollback it gives out the same numbers again.
 */
const CURSOR = /^[\w-]{1,32}\.(0|[1-9]\d{0,13})(?:\.[\w-]{1,32})?$/;

/** Where a server's topics are: in its memory, or in the backplane's log. */
export interface Store {
  /** Gives the item's cursor, once it is stored. */
  append(topic: string, value: EncodedValue): Awaitable<string>;
  /** Gives the end of the topic as of this call, or `undefined` if `Feed.locate` has to find it. */
  head(topic: string): Position | Promise<Position | undefined>;
  /** Keeps the topic alive until `Feed.leave`. */
  join(topic: string, follower: Follower): Feed;
  close(): void;
}

/** One topic, as its readers on this node see it. */
export interface Feed {
  /** The topic's last position, as far as this node knows. */
  readonly head: Position | undefined;
  /**
   * Returns the entry that follows `position`. If there is none yet, `follower` is woken when it
   * should ask again. Throws `CursorExpired` if the entry may be gone.
   */
  next(position: Position, follower: Follower): Entry | undefined;
  /** Calls `follower.start` with the end of the topic as of `follower.createdAt`. */
  locate?(follower: Follower): void;
  leave(follower: Follower): void;
}

/** A reader, as its feed sees it. */
export interface Follower {
  /** By `performance.now`. */
  readonly createdAt: number;
  start(head: Position | undefined): void;
  wake(): void;
  fail(error: unknown): void;
}

/** Wakes each follower once. One that has to wait again may add itself to `waiting` meanwhile. */
export function wakeAll(waiting: Set<Follower>): void {
  if (waiting.size === 0) return;
  const followers = [...waiting];
  waiting.clear();
  const wakeGroup = (start: number): void => {
    for (const follower of followers.slice(start, start + WAKE_GROUP)) follower.wake();
  };
  for (let start = WAKE_GROUP; start < followers.length; start += WAKE_GROUP)
    nextTurn(() => wakeGroup(start));
  wakeGroup(0);
}

/** An interval that does not keep the process alive. */
export function startHousekeeping(period: number, action: () => void): Cancel {
  const clear = clearInterval;
  const timer = setInterval(action, period);
  (timer as { unref?(): void }).unref?.();
  return () => clear(timer);
}

/** Throws `CursorExpired` for anything that no topic could have given out. */
export function parseCursor(cursor: unknown): Position {
  const match = typeof cursor === 'string' && CURSOR.exec(cursor);
  if (!match) throw cursorExpired();
  return { cursor: match[0], sequence: Number(match[1]) };
}

export function isTopicCursor(cursor: string): boolean {
  return CURSOR.test(cursor);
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
