import { Queue } from '../../util/queue.js';
import type { StreamOptions } from './options.js';
import { afterItem, type Tracking } from './producer-tracking.js';

/** Where the reader of a stream is, and where the stream would go on from if it were opened again. */
export class StreamCursors {
  /** That of the last item that the user has read. */
  read: string | undefined;
  /** That of the last item that has arrived. Items that are not read yet are kept, not sent again. */
  received: string | undefined;
  #tracking: Tracking;
  /** For each unread item, what `read` becomes with it. */
  readonly #unread = new Queue<string | undefined>();

  /** A reader that gives the `cursor` option, even as `undefined`, says that its stream is tracked. */
  constructor(options: Pick<StreamOptions, 'cursor'>) {
    this.read = this.received = options.cursor ?? undefined;
    this.#tracking = 'cursor' in options ? 'position' : 'none';
  }

  get isTracked(): boolean {
    return this.#tracking !== 'none';
  }

  /** `undefined` says that the stream is tracked, and can be read again from its start. */
  onPosition(cursor: string | undefined): void {
    if (this.#tracking === 'items') return;
    this.#tracking = 'position';
    this.received = cursor ?? this.received;
    if (this.#unread.size === 0) this.read = this.received;
  }

  onItem(cursor: string | undefined): void {
    this.#tracking = afterItem(this.#tracking, cursor !== undefined);
    this.received = cursor ?? this.received;
    this.#unread.push(this.received);
  }

  onRead(): void {
    const cursor = this.#unread.shift();
    // A position may have come after the last item.
    this.read = this.#unread.size > 0 ? cursor : this.received;
  }
}

/** Adds `cursor` to an iterator. */
export function withCursor<T extends object>(iterator: T, get: () => string | undefined): T {
  return Object.defineProperty(iterator, 'cursor', { get, configurable: true });
}
