// Whether a stream could be opened again with no gap and no repeat. docs/protocol.md has the table.

import { ErrorCode, RpcError } from '../protocol/errors.js';
import type { Cancel } from '../util/async.js';
import { IS_BROWSER_BUILD } from '../util/build.js';
import { Queue } from '../util/collections.js';
import { nextTurn, startTimer } from '../util/timers.js';

/**
 * - `none`: the reader could not open the stream again without a gap or a repeat.
 * - `position`: it has been told where to go on from. A plain item takes that back, since a handler
 *   that gives only those has no use for a cursor.
 * - `item`: it has had a tracked item, and stays tracked whatever follows.
 */
type Tracking = 'none' | 'position' | 'item';

/** Both ends of a stream follow this rule, so that they agree on whether it is tracked. */
function afterItem(tracking: Tracking, hasCursor: boolean): Tracking {
  return hasCursor || tracking === 'item' ? 'item' : 'none';
}

/**
 * How long, in ms, a shutdown lets a new stream look for its position. A handler may await something
 * before it reads a topic, and Redis has to be asked where that ends.
 */
const POSITION_TIME = 1000;

/** The producer's record of whether its stream is tracked. It tells the reader where that begins. */
export class ProducerTracking {
  readonly #announce: (cursor: string | null) => void;
  #tracking: Tracking;
  #hasItems = false;
  /** Set while all that the reader knows is that it may send the same request again. */
  #positionDueAt: number | undefined;
  #listener?: (() => void) | undefined;
  #stopTimer?: Cancel;

  /** @param announce Sends a repeated `rpc.stream.start`. `null` is the start of the stream. */
  constructor(cursor: string | undefined, announce: (cursor: string | null) => void) {
    this.#tracking = cursor === undefined ? 'none' : 'position';
    this.#announce = announce;
  }

  canGoOn(): boolean {
    return this.#tracking !== 'none';
  }

  /** A handler that asks for its cursor can be run again, so its stream is tracked from the start. */
  onCursorRead(): void {
    // Most streams have an item or a position at once, and are spared a frame by this wait.
    nextTurn(() => {
      if (this.#tracking === 'none' && !this.#hasItems) this.setPosition(null);
    });
  }

  setPosition(cursor: string | null): void {
    if (this.#tracking === 'item') return;
    if (!IS_BROWSER_BUILD) {
      this.#positionDueAt = cursor === null ? performance.now() + POSITION_TIME : undefined;
    }
    this.#tracking = 'position';
    this.#announce(cursor);
    if (!IS_BROWSER_BUILD) this.#tellListener();
  }

  onItemSent(hasCursor: boolean): void {
    this.#hasItems = true;
    this.#positionDueAt = undefined;
    this.#tracking = afterItem(this.#tracking, hasCursor);
    if (!IS_BROWSER_BUILD) this.#tellListener();
  }

  /** Calls `listener` once the reader could open the stream again and go on, which may be never. */
  whenTracked(listener: () => void): void {
    this.#listener = listener;
    this.#tellListener();
  }

  end(): void {
    this.#listener = undefined;
    this.#stopTimer?.();
  }

  #tellListener(): void {
    const listener = this.#listener;
    if (!listener) return;
    this.#stopTimer?.();
    if (this.#tracking === 'none') return;
    const wait = (this.#positionDueAt ?? 0) - performance.now();
    if (wait > 0) this.#stopTimer = startTimer(wait, listener);
    else listener();
  }
}

/** Where the reader of a stream is, and where the stream would go on from if it were opened again. */
export class StreamCursors {
  /** That of the last item that the user has read. */
  lastRead: string | undefined;
  /** That of the last item that has arrived. Items that are not read yet are kept, not sent again. */
  lastReceived: string | undefined;
  #tracking: Tracking;
  /** For each unread item, what `lastRead` becomes with it. */
  readonly #unread = new Queue<string | undefined>();

  /** A reader that gives the `cursor` option, even as `undefined`, says that its stream is tracked. */
  constructor(options: { cursor?: string | undefined }) {
    this.lastRead = this.lastReceived = options.cursor ?? undefined;
    this.#tracking = 'cursor' in options ? 'position' : 'none';
  }

  get isTracked(): boolean {
    return this.#tracking !== 'none';
  }

  /** `undefined` says that the stream is tracked, and can be read again from its start. */
  setPosition(cursor: string | undefined): void {
    if (this.#tracking === 'item') return;
    this.#tracking = 'position';
    this.lastReceived = cursor ?? this.lastReceived;
    if (this.#unread.size === 0) this.lastRead = this.lastReceived;
  }

  onItem(cursor: string | undefined): void {
    this.#tracking = afterItem(this.#tracking, cursor !== undefined);
    this.lastReceived = cursor ?? this.lastReceived;
    this.#unread.push(this.lastReceived);
  }

  onRead(): void {
    const cursor = this.#unread.shift();
    // A position may have come after the last item.
    this.lastRead = this.#unread.size > 0 ? cursor : this.lastReceived;
  }
}

/** How a stream ends when its producer has started afresh, instead of going on from the cursor. */
export function cursorIgnored(): RpcError {
  return new RpcError(ErrorCode.CursorExpired, 'The stream cannot go on from its cursor');
}
