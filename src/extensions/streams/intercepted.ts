import { intercept, type Interceptor } from '../../core/outbound/interceptors.js';
import { createRequest } from '../../protocol/outbound-message.js';
import { assert } from '../../util/assert.js';
import { asyncIterator, isAsyncIterable, openIterator } from '../../util/async-iterable.js';
import type { AsyncQueue } from '../../util/async-queue.js';
import { Deferred, ignore, promiseTry } from '../../util/promise.js';
import type { StreamOptions } from './options.js';

export type OpenStream = (method: string, params: unknown, options: StreamOptions) => AsyncQueue;

/**
 * Reads the iterable that the interceptors return. They may wrap or drop the streams that `next`
 * opened without closing them, so those are closed here when the reader is done.
 */
export function interceptStream(
  chain: readonly Interceptor[],
  method: string,
  params: unknown,
  options: StreamOptions,
  open: OpenStream,
): AsyncIterableIterator<unknown> {
  let opened: AsyncQueue[] = [];
  let isDone = false;
  const left = new Deferred<undefined>();
  const closeOpened = (): void => opened.forEach(({ iterator }) => void iterator.return!());
  const finish = (): IteratorResult<unknown> => {
    isDone = true;
    left.resolve(undefined);
    closeOpened();
    return { done: true, value: undefined };
  };

  const source = promiseTry(() =>
    intercept(chain, 'stream', createRequest(method, params), options, (message, changed) => {
      assert(!isDone, 'The reader has left the stream');
      const { attributes } = message;
      const items = open(message.method, message.params, { ...changed, attributes });
      opened = [...opened.filter(({ ended }) => !ended), items];
      return items.iterator;
    }),
  ).then((iterable) => {
    assert(isAsyncIterable(iterable), "A stream's interceptor must return an async iterable");
    return openIterator(iterable);
  });
  source.catch(closeOpened);
  // A `next()` that waits for the interceptors ends when the reader leaves, as it does without them.
  const sourceUnlessLeft = Promise.race([source, left.promise]);
  sourceUnlessLeft.catch(ignore);

  return asyncIterator(
    async () => {
      try {
        const step = isDone ? undefined : await (await sourceUnlessLeft)?.next();
        return step && !step.done ? step : finish();
      } catch (error) {
        finish();
        throw error;
      }
    },
    () => {
      source.then((iterator) => iterator.close()).catch(ignore);
      return Promise.resolve(finish());
    },
  );
}
