import { ProtocolError } from '../protocol/errors.js';
import type { Id } from '../protocol/messages.js';
import { assertSchema, type Schema, summarize, validateWith } from '../protocol/schema.js';
import { abortReason } from '../util/async.js';
import { assert, assertPositive } from '../util/checks.js';
import { quote } from '../util/errors.js';

export interface CallOptions {
  /** Replaces the peer's `timeout` for this call. */
  timeout?: number | undefined;
  /** Rejects the call with the signal's reason, and cancels it at the other end. */
  signal?: AbortSignal | undefined;
}

export interface RequestOptions<
  S extends Schema | undefined = Schema | undefined,
> extends CallOptions {
  /** Replaces the generated id. One that is already pending is refused. */
  id?: Id | undefined;
  /** A Standard Schema that checks, converts and types the result. */
  result?: S;
  /** Non-standard top-level members for the message. A handler has them as `context.attributes`. */
  attributes?: Record<string, unknown> | undefined;
}

export const NO_OPTIONS = {};
export const CALL_OPTIONS = ['timeout', 'signal'];
export const REQUEST_OPTIONS = ['timeout', 'signal', 'id', 'result', 'attributes'];

/** Throws if an option is malformed, or throws the signal's reason if it is already aborted. */
export function assertCallOptions({ timeout, signal }: CallOptions): void {
  if (timeout !== undefined) assertPositive(timeout, 'timeout');
  if (signal === undefined) return;
  assert(typeof signal?.addEventListener === 'function', 'signal must be an AbortSignal');
  if (signal.aborted) throw abortReason(signal);
}

/** Makes the function that checks a reply against a call's `result` option, if there is one. */
export function resultValidator(
  schema: Schema | undefined,
  method: string,
): ((result: unknown) => unknown) | undefined {
  if (schema === undefined) return undefined;
  assertSchema(schema, 'result');
  return (result) =>
    validateWith(schema, result, (cause) => {
      const problem = `The result of ${quote(method)} fails the result option: ${summarize(cause)}`;
      return new ProtocolError('result', problem, undefined, { cause });
    });
}
