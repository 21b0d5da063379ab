import { ignore, promiseTry } from './promise.js';

/**
 * Hermes has no `Symbol.asyncIterator`. There Babel's `for await` and async generators use this
 * string instead. It is looked up each time, since a polyfill may be loaded after us.
 */
export function asyncIteratorKey(): typeof Symbol.asyncIterator {
  return Symbol.asyncIterator ?? '@@asyncIterator';
}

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

export interface ClosableIterator {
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
