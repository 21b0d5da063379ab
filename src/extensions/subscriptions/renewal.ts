import { TimeoutError } from '../../core/errors.js';
import { ErrorCode, ProtocolError, RpcError } from '../../protocol/errors.js';
import { isShutdownRefusal } from '../../protocol/shutdown-refusal.js';

/** The waits double from the first to the longest, in ms. All the retries take about six minutes. */
const FIRST_DELAY = 500;
const LONGEST_DELAY = 30_000;
const MAX_RETRIES = 20;
/** The longest wait that a server can ask for, in ms. */
const MAX_RETRY_AFTER = 300_000;

/** Servers agree on no code for a rate limit, beyond -32005 and HTTP's 429. */
const RATE_LIMIT_TEXT = /rate.?limit|request limit|too many \w* ?requests|throttl|try again/i;

/** Where wirepeer, in ms, and Infura, in seconds, say how long to wait. */
interface RetryHints {
  retryAfter?: unknown;
  backoff_seconds?: unknown;
  rate?: RetryHints | null;
}

/**
 * How long to wait, in ms, after a renewal has failed with `error` for the `failures`th time in a
 * row. It is `undefined` if the subscription should end.
 */
export function renewalDelay(error: unknown, failures: number): number | undefined {
  const reply = error instanceof ProtocolError ? error.cause : error;
  const isLimited = reply instanceof RpcError && isRateLimit(reply);
  // After a closing server's refusal, the next connection usually comes before the delay is over.
  const mayPass = isLimited || error instanceof TimeoutError || isShutdownRefusal(reply);
  if (failures > MAX_RETRIES || !mayPass) return undefined;
  const longest = Math.min(LONGEST_DELAY, FIRST_DELAY * 2 ** (failures - 1));
  // The random part keeps subscriptions that were refused together from coming back together.
  return (isLimited ? retryAfter(reply) : 0) + (longest * (1 + Math.random())) / 2;
}

function isRateLimit({ code, message }: RpcError): boolean {
  return code === ErrorCode.LimitExceeded || code === 429 || RATE_LIMIT_TEXT.test(message);
}

function retryAfter({ data }: RpcError): number {
  const hints = Object(data) as RetryHints;
  const seconds = (hints.rate ?? hints).backoff_seconds;
  const delay = typeof seconds === 'number' ? seconds * 1000 : hints.retryAfter;
  return typeof delay === 'number' && delay > 0 ? Math.min(delay, MAX_RETRY_AFTER) : 0;
}
