import { Queue } from './collections.js';
import { nextTurn } from './timers.js';

/** How long, in ms, the work that has been put off may take in one round of the event loop. */
const ROUND_TIME = 10;
/** One round in this many serves those who have waited longest, so that nobody starves. */
const OLDEST_FIRST_EVERY = 4;

/** Costs are sorted by their power of two, from a sixteenth of a millisecond to a second. */
const CLASSES = 15;

interface Waiter {
  readonly action: () => void;
  /** How many have come before it. */
  readonly place: number;
}

/**
 * Shares the event loop among the connections of one server. Each yields after a few milliseconds,
 * but if all that have yielded went on in the next round, 200 of them would make that last a second.
 * So they queue here, and a round runs only some, those that have cost the least first. Sockets are
 * read between any two rounds, so a client that has little to do waits for one round or so.
 */
export class Turns {
  /** One for each class of cost, cheapest first. */
  readonly #queues = Array.from({ length: CLASSES }, () => new Queue<Waiter>());
  #waiting = 0;
  #arrivals = 0;
  #rounds = 0;
  #roundStartedAt: number | undefined;

  /** Whether anybody is waiting for a turn. */
  get isCrowded(): boolean {
    return this.#waiting > 0;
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
   * @param cost How long, in ms, its connection has been served without a break, plus what
   *   its next step is likely to take.
   */
  wait(action: () => void, cost: number): void {
    const index = Math.min(CLASSES - 1, Math.ceil(Math.log2(Math.max(1, cost * 16))));
    this.#queues[index]!.push({ action, place: this.#arrivals++ });
    this.#waiting++;
    nextTurn(this.#runOne);
  }

  /** One is scheduled for each action, so that the microtasks of one have run, and been timed, before the next. */
  readonly #runOne = (): void => {
    if (!this.hasTime()) return void nextTurn(this.#runOne);
    const queues = this.#queues.filter(({ size }) => size > 0);
    if (this.#rounds % OLDEST_FIRST_EVERY === 0)
      queues.sort((a, b) => a.peek()!.place - b.peek()!.place);
    this.#waiting--;
    queues[0]!.shift()!.action();
  };

  readonly #endRound = (): void => {
    this.#roundStartedAt = undefined;
  };
}

/** Roughly how long, in ms, a message of this size takes to parse. */
export function parsingCost(bytes: number): number {
  return bytes / 50_000;
}
