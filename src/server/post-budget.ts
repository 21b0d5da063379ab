import { parsingCost, type Turns } from '../util/turns.js';

/** A body up to this size never waits here. It costs about as much as its connection does. */
const SMALL_BODY = 0x4000;

/** Bodies up to this size have a queue of their own, so that they never wait behind large ones. */
const MEDIUM_BODY = 0x40000;

interface WaitingPost {
  readonly bytes: number;
  readonly start: () => number;
}

/**
 * Applies `maxInFlightBytes` to all of a server's large POSTs together. An HTTP client opens a new
 * connection for each request that it has under way, so a limit for one connection would not hold.
 * A body waits here as bytes, off the heap, before it is parsed.
 */
export class PostBudget {
  readonly #medium: PostQueue;
  readonly #large: PostQueue;

  constructor(maxBytes: number, turns: Turns) {
    this.#medium = new PostQueue(maxBytes, turns);
    this.#large = new PostQueue(maxBytes, turns);
  }

  /** Runs `start` when there is room. That returns what the POST then holds, until `release`. */
  run(post: object, bytes: number, start: () => number): void {
    if (bytes <= SMALL_BODY) start();
    else (bytes <= MEDIUM_BODY ? this.#medium : this.#large).run(post, bytes, start);
  }

  /** The POST has finished, or its client has left. */
  release(post: object): void {
    this.#medium.release(post);
    this.#large.release(post);
  }
}

/** Starts POSTs in the order that they came, as far as they fit. */
class PostQueue {
  readonly #maxBytes: number;
  readonly #turns: Turns;
  readonly #waiting = new Map<object, WaitingPost>();
  readonly #running = new Map<object, number>();
  #usedBytes = 0;
  #isScheduled = false;

  constructor(maxBytes: number, turns: Turns) {
    this.#turns = turns;
    this.#maxBytes = maxBytes;
  }

  run(post: object, bytes: number, start: () => number): void {
    this.#waiting.set(post, { bytes, start });
    if (!this.#isScheduled) this.#startNext();
  }

  release(post: object): void {
    this.#usedBytes -= this.#running.get(post) ?? 0;
    const wasKnown = this.#running.delete(post) || this.#waiting.delete(post);
    if (wasKnown) this.#schedule();
  }

  #startNext(): void {
    const [first] = this.#waiting;
    if (!first) return;
    const [post, { bytes, start }] = first;
    if (this.#usedBytes > 0 && this.#usedBytes + bytes > this.#maxBytes) return;
    this.#waiting.delete(post);
    const held = Math.max(bytes, start());
    this.#running.set(post, held);
    this.#usedBytes += held;
    this.#schedule();
  }

  /** One body is parsed in each turn of the event loop, so that other clients get theirs. */
  #schedule(): void {
    if (this.#isScheduled) return;
    this.#isScheduled = true;
    const takeTurn = (): void => {
      this.#isScheduled = false;
      this.#startNext();
    };
    const [next] = this.#waiting.values();
    this.#turns.wait(takeTurn, parsingCost(next?.bytes ?? 0));
  }
}
