// Ends a request's span with its reply. What a middleware sees is not yet that: an error may be
// masked, a result may fail to serialise, an outer middleware may replace either, and a cancel is
// answered while the handler still runs.

import type { InboundCall } from '../dispatch/call.js';
import { ErrorCode, RpcError } from '../protocol/errors.js';
import type { ErrorObject } from '../protocol/messages.js';
import { ignore } from '../util/async.js';
import type { Frame } from '../util/bytes.js';
import { tryOrUndefined } from '../util/errors.js';
import type { CallSpan } from './call-span.js';

/** Takes the outcome of what runs inside a span. */
export type SpanOutcome = Pick<CallSpan, 'context' | 'end' | 'fail'>;

/** Returns what to give the handler's outcome to, in place of `span`. */
export function endWithReply(span: CallSpan, call: InboundCall): SpanOutcome {
  let thrown: unknown;
  call.afterResponse((frame) => {
    // No reply is sent once the connection has ended.
    if (frame === undefined) return span.fail(call.abortReason);
    const error = errorIn(frame, call.id!);
    // Leaving a loop early cancels its stream, and that is no failure.
    const isLeft = call.resultWriter && error?.code === ErrorCode.RequestCancelled;
    if (!error || isLeft) return span.end();
    // A masked error says more than the "Internal error" that the caller gets.
    const masked = error.code === ErrorCode.InternalError ? thrown : undefined;
    span.fail(masked ?? new RpcError(error.code, error.message), error.code);
  });
  return { context: span.context, end: ignore, fail: (error) => void (thrown = error) };
}

/** `Encoder` writes `error` or `result` straight after the id, so no result need be parsed. */
function errorIn(frame: Frame, id: string): ErrorObject | undefined {
  if (typeof frame !== 'string') return undefined;
  if (!frame.startsWith(`"id":${id},"error":`, frame.indexOf('"id":'))) return undefined;
  // A codec may have written the error's data in a way that JSON cannot read.
  const error = tryOrUndefined(() => (JSON.parse(frame) as { error: ErrorObject }).error);
  return error ?? { code: ErrorCode.InternalError, message: 'The error cannot be read' };
}
