import { nextTurn } from '../../util/turns.js';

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
