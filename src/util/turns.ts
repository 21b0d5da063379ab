import { nextTurn } from './timers.js';

/** How long, in ms, the work that has been put off may take in one round of the event loop. */
const ROUND_TIME = 10;
/** One round in this many serves those who have waited longest, so that nobody starves. */
const OLDEST_FIRST_EVERY = 4;

interface Waiter {
  readonly action: () => void;
  readonly cost: number;
}

/**
 * Shares the event loop among the connections of one server. Each yields after a few milliseconds,
 * but if all that have yielded went on in the next round, 200 of them would make that last a second.
 * So they queue here, and a round runs only some, those that have cost the least first. A client that
 * has little to do never queues, and is read between any two rounds.
 */
export class Turns {
  /** In the order that they came. */
  readonly #waiters = new Set<Waiter>();
  #rounds = 0;
  #roundStartedAt: number | undefined;

  /** Whether anybody is waiting for a turn. */
  get isCrowded(): boolean {
    return this.#waiters.size > 0;
  }

  /** Whether this round has time left. Asking starts its clock. */
  hasTime(): boolean {
    const now = performance.now();
    if (this.#roundStartedAt !== undefined) return now - this.#roundStartedAt < ROUND_TIME;
    this.#roundStartedAt = now;
    this.#rounds++;
    nextTurn(this.#endRound);
    return true;
  }

  /**
   * Runs `action` once the event loop has polled for I/O, and its turn has come.
   *
   * @param cost How long, in ms, its connection has been served without a break.
   */
  wait(action: () => void, cost: number): void {
    this.#waiters.add({ action, cost });
    nextTurn(this.#runOne);
  }

  /** One is scheduled for each action, so that the microtasks of one have run, and been timed, before the next. */
  readonly #runOne = (): void => {
    if (!this.hasTime()) return void nextTurn(this.#runOne);
    let next: Waiter | undefined;
    for (const waiter of this.#waiters) {
      if (!next || waiter.cost < next.cost) next = waiter;
      if (this.#rounds % OLDEST_FIRST_EVERY === 0) break;
    }
    this.#waiters.delete(next!);
    next!.action();
  };

  readonly #endRound = (): void => {
    this.#roundStartedAt = undefined;
  };
}

/** Roughly how long, in ms, a message of this size takes to parse. */
export function parsingCost(bytes: number): number {
  return bytes / 50_000;
}
