import { ErrorCode, ProtocolError, RpcError } from '../../protocol/errors.js';
import { STREAM } from '../../protocol/reserved-methods.js';
import { quote } from '../../util/errors.js';
import type { JsonObject } from '../../util/guards.js';

/** Streams that were refused together come back at random within this many ms. */
const RETRY_SPREAD = 1000;

/** How a stream ends when the other end has no streams. */
export function unsupported(method: string, cause: unknown): ProtocolError {
  const message = `Cannot stream ${quote(method)}: the other end refused ${STREAM}, as one without streams does`;
  const why = cause ? ` (${quote((cause as Error).message)})` : '';
  return new ProtocolError('stream', message + why, undefined, { cause });
}

/** How a stream ends when its producer has started afresh, instead of going on from the cursor. */
export function cursorIgnored(): RpcError {
  return new RpcError(ErrorCode.CursorExpired, 'The stream cannot go on from its cursor');
}

/** How long to wait, in ms, if `error` is a refusal over `maxCallsPerSecond`. */
export function rateLimitDelay(error: unknown): number | undefined {
  const { limit, retryAfter } = Object(error instanceof RpcError && error.data) as JsonObject;
  if (limit !== 'maxCallsPerSecond' || typeof retryAfter !== 'number') return undefined;
  return Math.max(1, retryAfter) + Math.random() * RETRY_SPREAD;
}
