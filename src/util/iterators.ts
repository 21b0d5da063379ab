// Making, reading and closing async iterators, without generators, which cannot be closed while
// they wait.

import { abortReason, ignore, promiseTry } from './async.js';
import { IS_BROWSER_BUILD } from './build.js';
import { Queue } from './collections.js';

/**
 * Hermes has no `Symbol.asyncIterator`. There Babel's `for await` and async generators use this
 * string instead. It is looked up each time, since a polyfill may be loaded after us.
 */
export function asyncIteratorKey(): typeof Symbol.asyncIterator {
  return Symbol.asyncIterator ?? '@@asyncIterator';
}

/** What an iterator gives once it has ended. */
export const finished = (): IteratorResult<never> => ({ done: true, value: undefined });

/** An iterator for `for await`. It is made of closures, so it also works from inside a proxy. */
export function asyncIterator<T>(
  next: () => Promise<IteratorResult<T>>,
  onReturn: () => Promise<IteratorResult<T>>,
): AsyncIterableIterator<T> {
  const iterator: object = { next, return: onReturn, [asyncIteratorKey()]: () => iterator };
  return iterator as AsyncIterableIterator<T>;
}

/** The methods by which `openIterator` recognises a web stream or a Node stream. */
interface Streamlike {
  getReader?(): { read(): Promise<IteratorResult<unknown>>; cancel(): Promise<void> };
  destroy?(): unknown;
  on?(event: 'error', listener: () => void): unknown;
}

interface ClosableIterator {
  readonly next: () => Promise<IteratorResult<unknown>>;
  close(): unknown;
}

/**
 * Returns an iterator whose `close` also works on Node and web streams. A stream's own iterator
 * does not act on `return()` before its first item or while it waits for one, which would leave a
 * file open.
 */
export function openIterator(iterable: AsyncIterable<unknown> & Streamlike): ClosableIterator {
  const reader = iterable.getReader?.();
  if (reader) return { next: () => reader.read(), close: () => reader.cancel() };
  const iterator = iterable[asyncIteratorKey()]();
  const next = (): Promise<IteratorResult<unknown>> => iterator.next();
  if (!iterable.destroy || !iterable.on) return { next, close: () => iterator.return?.() };
  // The iterator listens for `error` only from the first `next()`. An earlier error would be
  // unhandled and crash the process. `next()` still rejects with it.
  iterable.on('error', ignore);
  return { next, close: () => iterable.destroy!() };
}

/** Closes an iterable that will not be read, to free its resources. Any failure is ignored. */
export function discardIterable(iterable: AsyncIterable<unknown>): void {
  promiseTry(() => openIterator(iterable).close()).catch(ignore);
}

export function isAsyncIterable(value: unknown): value is AsyncIterable<unknown> {
  return typeof value === 'object' && value !== null && asyncIteratorKey() in value;
}

/** A call of `next()` that is waiting for an item. */
interface PendingRead<T> {
  resolve: (step: IteratorResult<T>) => void;
  reject: (reason: unknown) => void;
}

/** Callbacks that tell the producer what the consumer does. */
export interface AsyncQueueHooks {
  /** Called each time the consumer takes an item. */
  onTake?(): void;
  /** Called if the consumer stops before the queue has ended, as `break` in `for await` does. */
  onReturn(): void;
  /** Called when the items that were left have been dropped. */
  onDiscard?(): void;
}

/**
 * A queue that a producer pushes to and a consumer reads with `for await`. It has no size limit, so
 * the producer must bound it, by checking `size` and `bytes`.
 */
export class AsyncQueue<T = unknown> {
  /** The consumer's side. */
  readonly iterator = asyncIterator<T>(
    () => this.next(),
    () => this.return(),
  );
  /** The sum of the sizes that the queued items were pushed with. */
  bytes = 0;
  readonly #hooks: AsyncQueueHooks;
  readonly #signal: AbortSignal | undefined;
  #items = new Queue<{ value: T; bytes: number }>();
  readonly #pendingReads: PendingRead<T>[] = [];
  /**
   * Set once the queue has ended. `error` is removed when `next()` rejects with it, so that later
   * calls report `done`.
   */
  #ending?: { error?: unknown };

  constructor(hooks: AsyncQueueHooks, signal?: AbortSignal) {
    this.#hooks = hooks;
    this.#signal = signal;
  }

  get size(): number {
    return this.#items.size;
  }

  get hasWaitingReader(): boolean {
    return this.#pendingReads.length > 0;
  }

  get ended(): boolean {
    return this.#ending !== undefined;
  }

  push(value: T, bytes: number): void {
    if (this.#ending) return;
    const read = this.#pendingReads.shift();
    if (!read) {
      this.bytes += bytes;
      return this.#items.push({ value, bytes });
    }
    read.resolve({ done: false, value });
    this.#hooks.onTake?.();
  }

  /**
   * Ends the queue. The consumer gets the items already pushed, and then `error` if there is one.
   * Only the first call has an effect.
   */
  end(ending: { error?: unknown } = {}): void {
    this.#ending ??= ending;
    for (const { resolve, reject } of this.#pendingReads.splice(0)) {
      this.next().then(resolve, reject);
    }
  }

  next(): Promise<IteratorResult<T>> {
    if (this.size > 0) {
      if (!this.#signal?.aborted) return Promise.resolve({ done: false, value: this.#take() });
      // After an abort, drop the buffered items so that the consumer gets the error at once.
      this.#discard({ error: abortReason(this.#signal) });
    }
    const ending = this.#ending;
    if (!ending) {
      return new Promise((resolve, reject) => this.#pendingReads.push({ resolve, reject }));
    }
    this.#ending = {};
    if ('error' in ending) return Promise.reject(ending.error);
    return Promise.resolve(finished());
  }

  return(): Promise<IteratorResult<T>> {
    const endedEarly = !this.#ending;
    this.#discard({});
    this.end();
    if (endedEarly) this.#hooks.onReturn();
    return this.next();
  }

  #take(): T {
    const { value, bytes } = this.#items.shift()!;
    this.bytes -= bytes;
    this.#hooks.onTake?.();
    return value;
  }

  #discard(ending: { error?: unknown }): void {
    this.#items = new Queue();
    this.bytes = 0;
    this.#ending = ending;
    if (!IS_BROWSER_BUILD) this.#hooks.onDiscard?.();
  }
}
