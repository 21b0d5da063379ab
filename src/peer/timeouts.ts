import type { Cancel } from '../util/async.js';
import { areTimersFakedAlone, MAX_DELAY, startTimer } from '../util/timers.js';

/** In Node a timer is an object that can stop holding the process open. */
interface Timer {
  ref?(): unknown;
  unref?(): unknown;
}

/** One timer for all of a peer's calls, which saves a `setTimeout` and a `clearTimeout` for each. */
export class RequestTimeouts<Entry extends { readonly deadline: number }> {
  readonly #entries: () => Entry[];
  readonly #expire: (entry: Entry) => void;
  #timer?: Timer | undefined;
  /** The `clearTimeout` that goes with `#timer`. A test may fake or restore the global one. */
  #clearTimeout = clearTimeout;
  #due = Infinity;
  /** Cancels for the timers that single entries get under a fake `setTimeout`. */
  readonly #fakeTimers: Cancel[] = [];

  constructor(entries: () => Entry[], expire: (entry: Entry) => void) {
    this.#entries = entries;
    this.#expire = expire;
  }

  /** Returns the deadline that the entry must be given. */
  add(entry: Entry, timeout: number): number {
    const now = performance.now();
    // A timer that was kept from before that happened runs by the wrong clock, or never.
    if (this.#clearTimeout !== clearTimeout) this.#stopTimer();
    this.#timer?.ref?.();
    this.#wakeIn(timeout, now);
    // `#sweep` cannot tell how far such a clock has moved, so a test would wait for it in vain.
    if (areTimersFakedAlone()) {
      const expire = (): unknown => entry.deadline < Infinity && this.#expire(entry);
      this.#fakeTimers.push(startTimer(timeout, expire));
    }
    return now + timeout;
  }

  /**
   * Call it when nothing is pending. The timer is kept for the next request, which saves 7% of a
   * call when calls come one at a time, but it no longer holds the process open.
   */
  onIdle(): void {
    this.#timer?.unref?.();
    while (this.#fakeTimers.length > 0) this.#fakeTimers.pop()!();
  }

  stop(): void {
    this.onIdle();
    this.#stopTimer();
  }

  #stopTimer(): void {
    const clear = this.#clearTimeout;
    clear(this.#timer as number | undefined);
    this.#clearTimeout = clearTimeout;
    this.#timer = undefined;
    this.#due = Infinity;
  }

  #wakeIn(delay: number, now: number): void {
    if (now + delay >= this.#due) return;
    this.#stopTimer();
    delay = Math.min(Math.ceil(delay), MAX_DELAY);
    this.#due = now + delay;
    this.#timer = setTimeout(() => this.#sweep(), delay);
  }

  #sweep(): void {
    // A timer may fire a little before `#due` by this clock. Its entries expire all the same.
    const now = performance.now();
    const cutOff = Math.max(now, this.#due);
    this.#stopTimer();
    for (const entry of this.#entries()) if (entry.deadline <= cutOff) this.#expire(entry);
    const left = this.#entries();
    const next = left.reduce((soonest, { deadline }) => Math.min(soonest, deadline), Infinity);
    // A sweep reads every entry, so wait at least a microsecond for each. Otherwise many
    // deadlines close together would take quadratic time.
    this.#wakeIn(Math.max(next - now, left.length / 1000), now);
  }
}
