// The entry `wirepeer/otel`: a middleware and an interceptor that run each call in a span.

import { context, type Context, propagation, ROOT_CONTEXT } from '@opentelemetry/api';
import { type CallContext, type CallMiddleware, callOf } from '../dispatch/call.js';
import type { Interceptor } from '../peer/interceptors.js';
import { ErrorCode, RpcError } from '../protocol/errors.js';
import { abortReason, onAbort } from '../util/async.js';
import { assertBooleans, warnOfUnknownOptions } from '../util/checks.js';
import { asyncIterator, finished, isAsyncIterable, openIterator } from '../util/iterators.js';
import { isObject, type JsonObject } from '../util/objects.js';
import { CallSpan } from './call-span.js';
import { endWithReply, type SpanOutcome } from './reply.js';

interface TracingOptions {
  /** Writes `traceparent` into each message. Default `false`: a strict server may refuse it. */
  propagate?: boolean | undefined;
}

/** A longer field is ignored. It is the most that W3C Baggage, the longest of them, allows. */
const MAX_FIELD_LENGTH = 8192;

/**
 * Spans and durations for calls in both directions, under OpenTelemetry's JSON-RPC conventions.
 *
 * @example
 * const { middleware, interceptor } = tracing({ propagate: true });
 * connect(url, { middleware: [middleware], interceptors: [interceptor] });
 */
export function tracing(options: TracingOptions = {}): {
  middleware: CallMiddleware;
  interceptor: Interceptor;
} {
  const { propagate = false } = options;
  warnOfUnknownOptions('tracing()', options, ['propagate']);
  assertBooleans({ propagate });
  return {
    middleware(call, next) {
      const inbound = callOf(call);
      const subject = { method: call.method, id: call.id, isUnknown: inbound?.isServed === false };
      const span = new CallSpan('server', subject, parentOf(call));
      const outcome = inbound?.expectsResponse ? endWithReply(span, inbound) : span;
      return runInSpan(outcome, next, () => call.signal);
    },
    interceptor(call, next) {
      const span = new CallSpan('client', { method: call.method }, context.active());
      if (propagate) propagation.inject(span.context, call.attributes);
      return runInSpan(span, next, () => call.options.signal);
    },
  };
}

function parentOf({ peer, attributes, params }: CallContext): Context {
  // On a socket, the active span is whichever opened that, and not this call's parent. Under a
  // `Dispatcher`, or for a POST, whose peer is closed, it is the parent.
  const isOnSocket = isObject(peer) && peer.state !== 'closed';
  const meta = isObject(params) && isObject(params._meta) ? params._meta : {};
  const fields: JsonObject = {};
  for (const name of propagation.fields()) {
    const field = attributes[name] ?? meta[name];
    if (typeof field === 'string' && field.length <= MAX_FIELD_LENGTH) fields[name] = field;
  }
  return propagation.extract(isOnSocket ? ROOT_CONTEXT : context.active(), fields);
}

/** @param signal A function, because only a stream should pay for a handler's signal. */
async function runInSpan(
  span: SpanOutcome,
  next: () => Promise<unknown>,
  signal: () => AbortSignal | undefined,
): Promise<unknown> {
  try {
    const outcome = await context.with(span.context, next);
    if (isAsyncIterable(outcome)) return traceItems(span, outcome, signal());
    span.end();
    return outcome;
  } catch (error) {
    span.fail(error);
    throw error;
  }
}

/** Ends the span with the stream. A generator would not do: it cannot be closed while it waits. */
function traceItems(
  span: SpanOutcome,
  iterable: AsyncIterable<unknown>,
  signal: AbortSignal | undefined,
): AsyncIterableIterator<unknown> {
  const items = openIterator(iterable);
  const onAborted = (): void => {
    const reason = abortReason(signal!);
    // Leaving a loop early cancels its stream, and that is no failure.
    if (reason instanceof RpcError && reason.code === ErrorCode.RequestCancelled) span.end();
    else span.fail(reason);
  };
  if (signal?.aborted) onAborted();
  const stopWatching = signal && onAbort(signal, onAborted);

  type Step = Promise<IteratorResult<unknown>>;
  async function step(take: () => Step): Step {
    try {
      const result = await context.with(span.context, take);
      if (!result.done) return result;
      stopWatching?.();
      span.end();
      return result;
    } catch (error) {
      stopWatching?.();
      span.fail(error);
      throw error;
    }
  }

  const close = async (): Step => {
    await items.close();
    return finished();
  };
  return asyncIterator(
    () => step(() => items.next()),
    () => step(close),
  );
}
