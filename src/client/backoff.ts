import { ConnectionClosedError } from '../peer/errors.js';
import { CLOSE_POLICY_VIOLATION, type CloseInfo } from '../transport/close-codes.js';
import { IS_BROWSER_BUILD } from '../util/build.js';
import { assert, assertOptionalFunctions, withDefaults } from '../util/checks.js';
import { backoffDelay } from '../util/timers.js';

export interface ReconnectOptions {
  /** The shortest wait, in ms. Default 250. */
  minDelay?: number | undefined;
  /** The longest wait, in ms. Default 10,000. */
  maxDelay?: number | undefined;
  /** How many retries in a row before the peer closes. Default `Infinity`. */
  maxAttempts?: number | undefined;
  /** Replaces the default, which gives up on close 1008, and on 401 or 403 with fixed credentials. */
  shouldRetry?: ((cause: ConnectionClosedError) => boolean) | undefined;
}

export interface Retry {
  attempt: number;
  delay: number;
}

/**
 * The count of attempts starts again only after a connection has been open for this long, in ms.
 * Otherwise a server that accepts and then closes would be dialled at the highest rate for ever.
 */
const STABLE_AFTER = 5000;

/** A wrong `Retry-After` must not keep a client away for good, so an hour is the most. */
const MAX_RETRY_AFTER = 3_600_000;

/** Decides whether to dial again, and when. */
export class Backoff {
  readonly #options: Required<Omit<ReconnectOptions, 'shouldRetry'>> & ReconnectOptions;
  readonly #freshCredentials: boolean;
  #attempt = 0;
  #openedAt = Infinity;
  #handedOverAt = -Infinity;

  /** @param freshCredentials Whether the URL or a header is a function, which may bring new credentials. */
  constructor(given: ReconnectOptions | boolean = true, freshCredentials: boolean) {
    const chosen: ReconnectOptions =
      typeof given === 'boolean' ? { maxAttempts: given ? Infinity : 0 } : given;
    const defaults = {
      minDelay: Math.min(250, chosen.maxDelay ?? Infinity),
      maxDelay: Math.max(10_000, chosen.minDelay ?? 0),
      maxAttempts: Infinity,
      shouldRetry: undefined,
    };
    const options = withDefaults('reconnect', defaults, chosen);
    const { minDelay, maxDelay, maxAttempts, shouldRetry } = options;
    assert(
      minDelay >= 0 && maxDelay >= minDelay && maxAttempts >= 0,
      'reconnect needs 0 <= minDelay <= maxDelay, and maxAttempts >= 0',
    );
    assertOptionalFunctions({ shouldRetry });
    this.#options = options;
    this.#freshCredentials = freshCredentials;
  }

  opened(): void {
    this.#openedAt = performance.now();
  }

  /** For an attempt that we gave up ourselves, which does not count as a failure. */
  again(): Retry {
    return { attempt: this.#attempt || 1, delay: 0 };
  }

  /** For a handover, which is no failure either. It waits only if the last one was just now. */
  handOver(): Retry {
    const now = performance.now();
    const delay = Math.max(0, Math.round(this.#handedOverAt + this.#options.minDelay - now));
    this.#handedOverAt = now + delay;
    this.reset();
    return { attempt: 1, delay };
  }

  /** Counts the attempts from the start again. Returns whether any had failed. */
  reset(): boolean {
    const hasFailed = this.#attempt > 0;
    this.#attempt = 0;
    return hasFailed;
  }

  /** Whether a connection that ended so is worth another. Throws what `shouldRetry` throws. */
  allows(closeInfo: CloseInfo): boolean {
    const { maxAttempts, shouldRetry } = this.#options;
    const refused =
      (closeInfo.status === 401 || closeInfo.status === 403) && !this.#freshCredentials;
    // A 1008 with a cause is our own, over a frame that `ws` refused, and not the server's verdict.
    const sentAway = closeInfo.code === CLOSE_POLICY_VIOLATION && !closeInfo.cause;
    if (maxAttempts < 1 || closeInfo.isFinal) return false;
    return shouldRetry?.(new ConnectionClosedError(closeInfo)) ?? (!refused && !sentAway);
  }

  /** Whether more attempts have failed in a row than `maxAttempts` allows. */
  get isUsedUp(): boolean {
    return this.#attempt > this.#options.maxAttempts;
  }

  /** Counts a failure, and then asks `mayRetry`. Returns the next try, or `undefined` to give up. */
  next(mayRetry: () => boolean, retryAfter = 0): Retry | undefined {
    if (performance.now() - this.#openedAt >= STABLE_AFTER) this.#attempt = 0;
    this.#openedAt = Infinity;
    const attempt = ++this.#attempt;
    if (!mayRetry()) return undefined;
    const notBefore = IS_BROWSER_BUILD ? 0 : Math.min(retryAfter, MAX_RETRY_AFTER);
    return { attempt, delay: Math.round(backoffDelay(attempt, this.#options, notBefore)) };
  }
}
