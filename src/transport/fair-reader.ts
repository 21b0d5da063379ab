import { captureContext, type ContextRunner } from '../util/async.js';
import type { Frame } from '../util/bytes.js';
import { Queue } from '../util/collections.js';
import { nextTurn, TURN_TIME } from '../util/timers.js';

/** Roughly what a socket library spends on a frame before we see it, in ms. We cannot time that. */
const FRAME_COST = 0.001;

/** A frame, or another of the socket's events, which must keep its place among the frames. */
type ReadEvent = Frame | (() => void);

interface Pausable {
  pause(): void;
  resume(): void;
}

/**
 * Passes on a socket's frames, and lets other connections run after each few milliseconds of work.
 * Node would otherwise read up to 2 MB from one busy socket before it looks at the next.
 */
export class FairReader {
  readonly #socket: Pausable;
  readonly #onFrame: (frame: Frame) => void;
  /** Time spent on this socket since it last yielded, in ms. */
  #busy = 0;
  /** Exists while we yield. It holds the rest of the chunk that was being read. */
  #held?: Queue<ReadEvent> | undefined;
  #pausedByUser = false;
  #isSocketPaused = false;
  /** Buffered frames arrive in the async context of `resume()`, which must not be a handler's. */
  #inReadContext?: ContextRunner;

  constructor(socket: Pausable, onFrame: (frame: Frame) => void) {
    this.#socket = socket;
    this.#onFrame = onFrame;
  }

  get paused(): boolean {
    return this.#isSocketPaused;
  }

  /** Stops reading from the network. Frames that have been read are still passed on. */
  setPaused(paused: boolean): void {
    this.#pausedByUser = paused;
    this.#updateSocket();
  }

  receive(event: ReadEvent): void {
    if (this.#held) this.#hold(event);
    else this.#run(event, Date.now());
  }

  receiveAll(events: ReadEvent[]): void {
    let now = Date.now();
    for (const event of events) {
      if (this.#held) this.#hold(event);
      else now = this.#run(event, now);
    }
  }

  #hold(event: ReadEvent): void {
    this.#held!.push(event);
    this.#updateSocket();
  }

  /**
   * Passes an event on, and yields if the turn is over. Returns the time. `Date.now` costs a third
   * of `performance.now`, and its rounding evens out over many frames.
   */
  #run(event: ReadEvent, startedAt: number): number {
    if (typeof event === 'function') event();
    else this.#onFrame(event);
    const now = Date.now();
    this.#busy += Math.max(0, now - startedAt) + FRAME_COST;
    if (this.#busy >= TURN_TIME) {
      this.#held ??= new Queue();
      nextTurn(() => this.#resume());
    }
    return now;
  }

  #resume(): void {
    const held = this.#held!;
    this.#busy = 0;
    for (let now = Date.now(); held.size > 0;) {
      now = this.#run(held.shift()!, now);
      if (this.#busy >= TURN_TIME) return;
    }
    this.#held = undefined;
    this.#updateSocket();
  }

  #updateSocket(): void {
    const paused = this.#pausedByUser || !!this.#held?.size;
    if (paused === this.#isSocketPaused) return;
    this.#isSocketPaused = paused;
    this.#inReadContext ??= captureContext();
    if (paused) this.#socket.pause();
    else this.#inReadContext(() => this.#isSocketPaused || this.#socket.resume());
  }
}
