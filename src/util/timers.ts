// When things run: timers, turns of the event loop, back-off and rate limits. `microtask`,
// `nextTurn` and `startPollTimer` still work when a test runner has faked the timers, before or after
// this module was imported, since a connection must not depend on the fake clock moving.

import { type Cancel, isThenable } from './async.js';

/** The longest delay that `setTimeout` takes. Given more, it fires at once. */
export const MAX_DELAY = 0x7fffffff;

/**
 * How long, in ms, one connection may keep the event loop before the others get a turn. A yield
 * costs some microseconds, so this is long enough that it does not show in the throughput.
 */
export const TURN_TIME = 4;

/** A `setTimeout` for any delay, even beyond `MAX_DELAY`. With `Infinity` it never fires. */
export function startTimer(delay: number, action: () => void): Cancel {
  // Read now: if a test fakes or restores the timers meanwhile, the other kind could not clear it.
  const clear = clearTimeout;
  let timer: ReturnType<typeof setTimeout> | undefined;
  const wait = (left: number): void => {
    if (left <= MAX_DELAY) timer = setTimeout(action, left);
    else if (left < Infinity) timer = setTimeout(wait, MAX_DELAY, left - MAX_DELAY);
  };
  wait(delay);
  return () => clear(timer);
}

export function startInterval(period: number, action: () => void): Cancel {
  const clear = clearInterval;
  const timer = setInterval(action, period);
  return () => clear(timer);
}

/**
 * Waits for `work`, but no longer than `limit` ms. Running out of time resolves and does not stop
 * `work`. If `work` rejects in time, so does this.
 */
export async function waitAtMost(limit: number, work: Promise<unknown>): Promise<void> {
  let cancel: Cancel | undefined;
  try {
    await Promise.race([
      work,
      new Promise<void>((resolve) => (cancel = startTimer(limit, resolve))),
    ]);
  } finally {
    cancel?.();
  }
}

type WaitAsync = { waitAsync?(...args: [Int32Array, number, number, number]): { value: unknown } };
type Schedule = (action: () => void) => unknown;

/** Sinon's fakes, which Jest and Vitest use, have a `clock`. Those of `node:test` are bound. */
function unlessFake<F extends (...args: never[]) => unknown>(schedule?: F): F | undefined {
  const isFake = !schedule || 'clock' in schedule || 'mock' in schedule;
  return isFake || schedule.name.startsWith('bound #') ? undefined : schedule;
}

const globals = globalThis as {
  setImmediate?: Schedule;
  MessageChannel?: unknown;
};
const realSetImmediate = unlessFake(globals.setImmediate);
const realSetTimeout = unlessFake(setTimeout);
const realClearTimeout = clearTimeout;

/** Whether this is the runtime of Cloudflare Workers. */
export const isWorkerd = 'WebSocketPair' in globalThis;

/** Whether a test runner has faked `setTimeout`, and left `performance.now` to the real clock. */
export function areTimersFakedAlone(): boolean {
  return setTimeout !== realSetTimeout && !unlessFake(setTimeout) && !('clock' in performance);
}

/** Unlike `queueMicrotask`, a promise cannot be faked. */
export function microtask(action: () => void): void {
  void Promise.resolve().then(action);
}

/** Runs `action` after the event loop has polled for I/O. */
export const nextTurn: Schedule = realSetImmediate ?? withoutSetImmediate;

function withoutSetImmediate(action: () => void): void {
  // A page's timers are slowed to 4 ms, and in a background tab to a second. Its messages are not.
  // On workerd a message is delivered in a microtask, which is no turn at all.
  if (!globals.MessageChannel || isWorkerd) return void (realSetTimeout ?? microtask)(action);
  const { port1, port2 } = new MessageChannel();
  port1.onmessage = () => {
    port1.close();
    action();
  };
  port2.postMessage(0);
}

/** A short timer for our own polling. It fires by the real clock, or by a fake one if that is first. */
export function startPollTimer(delay: number, action: () => void): Cancel {
  const isFaked = setTimeout !== realSetTimeout;
  let isPending = true;
  const cancel = (): void => {
    isPending = false;
    stopTimer();
    if (realTimer) realClearTimeout(realTimer);
  };
  const fire = (): void => {
    if (!isPending) return;
    cancel();
    action();
  };
  const stopTimer = startTimer(delay, fire);
  const realTimer = isFaked ? realSetTimeout?.(fire, delay) : undefined;
  // If the timers were faked before our import, this is a real one that no test runner replaces.
  if (!realSetTimeout && typeof SharedArrayBuffer === 'function') {
    const never = new Int32Array(new SharedArrayBuffer(4));
    const timeout = (Atomics as WaitAsync).waitAsync?.(never, 0, 0, delay).value;
    if (isThenable(timeout)) void timeout.then(fire);
  }
  return cancel;
}

interface BackoffRange {
  readonly minDelay: number;
  readonly maxDelay: number;
  /** The share of a delay that chance may take off, so that many do not retry together. Default 0.5. */
  readonly jitter?: number;
}

/**
 * How long to wait, in ms, before retry number `attempt`, counted from 1. The longest wait starts at
 * twice `minDelay`, and doubles up to `maxDelay`.
 *
 * @param notBefore A wait that the other end has asked for. The jitter comes on top of it, or all
 * who were refused would return together.
 */
export function backoffDelay(
  attempt: number,
  { minDelay, maxDelay, jitter = 0.5 }: BackoffRange,
  notBefore = 0,
): number {
  const longest = Math.min(maxDelay, (minDelay || 1) * 2 ** attempt);
  const shortest = Math.max(minDelay, longest * (1 - jitter));
  return Math.max(shortest, notBefore) + Math.random() * (longest - shortest);
}

/** A rate limit that allows bursts. It starts full, and refills steadily. */
export class TokenBucket {
  readonly #perSecond: number;
  readonly #capacity: number;
  #tokens: number;
  #filledAt = performance.now();

  constructor(perSecond: number, capacity: number) {
    this.#perSecond = perSecond;
    this.#capacity = this.#tokens = capacity;
  }

  /** Takes `count` tokens and returns 0, or takes none and returns how many ms until it could. */
  take(count = 1): number {
    const now = performance.now();
    const earned = (Math.max(0, now - this.#filledAt) * this.#perSecond) / 1000;
    this.#tokens = Math.min(this.#capacity, this.#tokens + earned);
    this.#filledAt = now;
    if (this.#tokens < count) return Math.ceil(((count - this.#tokens) * 1000) / this.#perSecond);
    this.#tokens -= count;
    return 0;
  }
}
