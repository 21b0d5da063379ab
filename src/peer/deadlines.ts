import { MAX_DELAY } from '../transport/timers.js';

/** In Node a timer is an object that can stop holding the process open. */
interface Timer {
  ref?(): unknown;
  unref?(): unknown;
}

/**
 * One timer for all the calls that have the default timeout, which saves a `setTimeout` and a
 * `clearTimeout` for each. They expire in the order that they began, so only the oldest is watched.
 */
export class Deadlines<Entry extends { deadline: number }> {
  readonly #entries: () => Iterable<Entry>;
  readonly #expire: (entry: Entry) => void;
  #timer?: Timer;

  /** @param entries Oldest first. One whose deadline is `Infinity` is passed over. */
  constructor(entries: () => Iterable<Entry>, expire: (entry: Entry) => void) {
    this.#entries = entries;
    this.#expire = expire;
  }

  /** Returns the deadline for a new entry. */
  add(timeout: number): number {
    const now = performance.now();
    if (this.#timer) this.#timer.ref?.();
    else this.#arm(now, timeout);
    return now + timeout;
  }

  /** Nothing is pending. The timer stays for the next call, but keeps no process alive. */
  idle(): void {
    this.#timer?.unref?.();
  }

  stop(): void {
    clearTimeout(this.#timer as number | undefined);
    this.#timer = undefined;
  }

  #arm(now: number, delay: number): void {
    delay = Math.min(delay, MAX_DELAY);
    // A timer may fire a little early by this clock, so its own firing counts as the time.
    this.#timer = setTimeout(() => this.#sweep(Math.max(performance.now(), now + delay)), delay);
  }

  #sweep(now: number): void {
    // The spent timer stays in place meanwhile, so that `add` arms none for a later deadline.
    for (const entry of this.#entries()) {
      if (entry.deadline <= now + 0.01) this.#expire(entry);
      else if (entry.deadline < Infinity) return this.#arm(now, entry.deadline - now);
    }
    this.#timer = undefined;
  }
}
