import {
  createNotification,
  createRequest,
  type OutboundMessage,
  type Params,
  withAttributes,
} from '../protocol/messages.js';
import { ignore, promiseTry } from '../util/async.js';
import type { RequestOptions } from './call-options.js';

/** A call on its way out. What an interceptor changes before it calls `next` is what is sent. */
export interface InterceptedCall {
  /** An entry of a batch is a request or a notification. */
  readonly kind: 'request' | 'notification' | 'stream';
  method: string;
  params: Params | undefined;
  /** The message's non-standard top-level members. */
  attributes: Record<string, unknown>;
  /** As given to `request`, `stream` or a batch's `send`. */
  options: Omit<RequestOptions, 'attributes'> & {
    window?: number | undefined;
    cursor?: string | undefined;
  };
}

/**
 * What it returns or throws is the call's outcome. `next` runs the rest and sends the call, and may
 * be called again. It resolves to a request's result, a stream's iterable, or what `notify` gives.
 */
export type Interceptor = (call: InterceptedCall, next: () => Promise<unknown>) => unknown;

/** Runs `chain` around `send`. It stays synchronous where they all are. */
export function intercept(
  chain: readonly Interceptor[],
  kind: InterceptedCall['kind'],
  message: OutboundMessage,
  { attributes, ...options }: RequestOptions,
  send: (message: OutboundMessage, options: InterceptedCall['options']) => unknown,
): unknown {
  const run = (position: number, outer: InterceptedCall): unknown => {
    // Each gets a copy, so that a retry does not find the changes of the last attempt.
    const call = { ...outer, attributes: { ...outer.attributes }, options: { ...outer.options } };
    const interceptor = chain[position];
    if (!interceptor) {
      const create = message.isRequest ? createRequest : createNotification;
      const attempt = { ...create(call.method, call.params), id: message.id };
      return send(withAttributes(attempt, call.attributes), call.options);
    }
    return interceptor(call, () => {
      const outcome = promiseTry(() => run(position + 1, call));
      // A `next()` that nobody awaits must not crash the process.
      outcome.catch(ignore);
      return outcome;
    });
  };
  const { method, params, attributes: all = {} } = withAttributes(message, attributes);
  return run(0, { kind, method, params, attributes: all, options });
}

/**
 * Runs `chain` around a notification, whose sender wants its answer at once. If it is sent before
 * this returns, the result is that of `send`, and so is a throw. Later failures go to `report`.
 */
export function interceptNotification(
  chain: readonly Interceptor[],
  message: OutboundMessage,
  send: (message: OutboundMessage) => boolean,
  report: (error: unknown) => void,
): boolean | undefined {
  if (chain.length === 0) return send(message);
  let wasSent: boolean | undefined;
  let failure: { error: unknown } | undefined;
  const outcome = intercept(chain, 'notification', message, {}, (attempt) => {
    try {
      return (wasSent = send(attempt));
    } catch (error) {
      failure = { error };
      throw error;
    }
  });
  const thrown = failure;
  Promise.resolve(outcome).catch(thrown ? ignore : report);
  if (thrown) throw thrown.error;
  return wasSent;
}
