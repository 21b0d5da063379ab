import { ErrorCode, ProtocolError, RpcError } from '../protocol/errors.js';
import { STREAM } from '../protocol/messages.js';
import { quote } from '../util/errors.js';
import type { JsonObject } from '../util/objects.js';
import { nextTurn } from '../util/timers.js';

/**
 * - `none`: the reader could not open the stream again without a gap or a repeat.
 * - `position`: it has been told where to go on from. A plain item takes that back, since a handler
 *   that gives only those has no use for a cursor.
 * - `items`: it has had a tracked item, and stays tracked whatever follows.
 */
export type Tracking = 'none' | 'position' | 'items';

/** Both ends of a stream follow this rule, so that they agree on whether it is tracked. */
export function afterItem(tracking: Tracking, hasCursor: boolean): Tracking {
  return hasCursor || tracking === 'items' ? 'items' : 'none';
}

/** The producer's record of whether its stream is tracked. It tells the reader where that begins. */
export class ProducerTracking {
  readonly #announce: (cursor: string | null) => void;
  #tracking: Tracking;
  #hasItems = false;
  #listener?: (() => void) | undefined;

  /** @param announce Sends a repeated `rpc.stream.start`. `null` is the start of the stream. */
  constructor(cursor: string | undefined, announce: (cursor: string | null) => void) {
    this.#tracking = cursor === undefined ? 'none' : 'position';
    this.#announce = announce;
  }

  /** A handler that asks for its cursor can be run again, so its stream is tracked from the start. */
  onCursorRead(): void {
    // Most streams have an item or a position at once, and are spared a frame by this wait.
    nextTurn(() => {
      if (this.#tracking === 'none' && !this.#hasItems) this.onPosition(null);
    });
  }

  onPosition(cursor: string | null): void {
    if (this.#tracking === 'items') return;
    this.#announce(cursor);
    this.#set('position');
  }

  onItemSent(hasCursor: boolean): void {
    this.#hasItems = true;
    this.#set(afterItem(this.#tracking, hasCursor));
  }

  /** As `ResultWriter.whenTracked`. */
  whenTracked(listener: () => void): void {
    this.#listener = listener;
    this.#set(this.#tracking);
  }

  #set(tracking: Tracking): void {
    const listener = this.#listener;
    this.#tracking = tracking;
    if (!listener || tracking === 'none') return;
    this.#listener = undefined;
    listener();
  }
}

/** Streams that were refused together come back at random within this many ms. */
const RETRY_SPREAD = 1000;

/** How a stream ends when the other end has no streams. */
export function unsupported(method: string, cause: unknown): ProtocolError {
  const message = `Cannot stream ${quote(method)}: the other end refused ${STREAM}, as one without streams does`;
  const why = cause ? ` (${quote((cause as Error).message)})` : '';
  return new ProtocolError('stream', message + why, undefined, { cause });
}

/** How a stream ends when its producer has started afresh, instead of going on from the cursor. */
export function cursorIgnored(): RpcError {
  return new RpcError(ErrorCode.CursorExpired, 'The stream cannot go on from its cursor');
}

/** How long to wait, in ms, if `error` is a refusal over `maxCallsPerSecond`. */
export function rateLimitDelay(error: unknown): number | undefined {
  const { limit, retryAfter } = Object(error instanceof RpcError && error.data) as JsonObject;
  if (limit !== 'maxCallsPerSecond' || typeof retryAfter !== 'number') return undefined;
  return Math.max(1, retryAfter) + Math.random() * RETRY_SPREAD;
}
