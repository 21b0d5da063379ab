import { captureContext, type ContextRunner } from '../util/async.js';
import type { Frame } from '../util/bytes.js';
import { Queue } from '../util/collections.js';
import { nextTurn, TURN_TIME } from '../util/timers.js';
import { parsingCost, type Turns } from '../util/turns.js';

/** Roughly what a socket library spends on a frame before we see it, in ms. We cannot time that. */
const FRAME_COST = 0.001;
/** How long a turn is, in ms, while other connections are waiting for theirs. */
const CROWDED_TURN_TIME = 2;
/** Reading the clock is a twentieth of what a small message costs, so a burst of cheap ones shares it. */
const TIMED_EVERY = 4;
const CHEAP = 0.1;
/** A frame over this size is not decoded until its turn has come. Ordinary packs are smaller. */
export const LARGE_FRAME = 0xc000;

/** A large frame, still as bytes off the heap. */
interface LargeFrame {
  readonly data: Uint8Array;
  /** Passes its messages to `receive` or `receiveAll`. */
  readonly decode: () => void;
}

/** A message, or another of the socket's events, which must keep its place among the messages. */
type ReadEvent = Frame | (() => void);

interface Pausable {
  pause(): void;
  resume(): void;
}

/** A server's say in how much of its memory one connection may take. Each calls `resume` after a no. */
export interface ReadGate {
  /** Whether a message may be passed on now, or a large frame be decoded. */
  mayDeliver(frame: Frame): boolean;
  /**
   * Whether more may be read from the network.
   *
   * @param heldBytes The part of a message that has come, and the large frames that wait.
   * @param messageBytes The size of that message, or `Infinity` if its sender has not said. It is 0
   *   if no message is incomplete.
   */
  mayRead(heldBytes: number, messageBytes: number): boolean;
}

/**
 * Passes on a socket's messages, and lets other connections run after each few milliseconds of work.
 * Node would otherwise read up to 2 MB from one busy socket before it looks at the next. While it
 * holds any back, for that or for its gate, the socket is paused.
 */
export class FairReader {
  readonly #socket: Pausable;
  readonly #onMessage: (message: Frame) => void;
  readonly #turns: Turns | undefined;
  #gate?: ReadGate | undefined;
  /** Time spent on this socket since it last yielded or was quiet, in ms. */
  #busy = 0;
  #lastRunAt = 0;
  /** How many messages have been passed on since the clock was read. */
  #untimed = 0;
  /** A moving average of the time that its messages take, in ms. It has to earn a low one. */
  #usualCost = TURN_TIME * 4;
  /** Exists while we wait for a turn or for the gate. It holds the rest of what was being read. */
  #held?: Queue<ReadEvent | LargeFrame> | undefined;
  #isTurnAwaited = false;
  /** The time of its earlier turns since it last held nothing back, in ms. */
  #served = 0;
  /** The size of the large frames in `#held`. */
  #heldBytes = 0;
  /** What `onIncomplete` was last given. */
  #incompleteBytes = 0;
  #messageBytes = 0;
  #pausedByUser = false;
  #pausedByGate = false;
  #isSocketPaused = false;
  /** Buffered frames arrive in the async context of `resume()`, which must not be a handler's. */
  #inReadContext?: ContextRunner;
  #giveUp?: () => void;

  constructor(socket: Pausable, onMessage: (message: Frame) => void, turns: Turns | undefined) {
    this.#socket = socket;
    this.#onMessage = onMessage;
    this.#turns = turns;
  }

  get paused(): boolean {
    return this.#isSocketPaused;
  }

  /** Without a gate, all that it has held back goes on. */
  setGate(gate: ReadGate | undefined): void {
    this.#gate = gate;
    this.resume();
  }

  /** Stops reading from the network. Frames that have been read are still passed on. */
  setPaused(paused: boolean): void {
    this.#pausedByUser = paused;
    this.#updateSocket();
  }

  /** The gate may answer otherwise now. */
  resume(): void {
    this.#askGate();
    if (this.#held) this.#inReadContext!(() => this.#awaitTurn());
  }

  /** The connection is lost, so `giveUp` runs in place of any wait for the gate. */
  onLost(giveUp: () => void): void {
    this.#giveUp = giveUp;
    this.resume();
  }

  /** Call it after a chunk has been read, with the part of a message that has come and its full size. */
  onIncomplete(bytes: number, messageBytes: number): void {
    if (bytes + this.#incompleteBytes === 0) return;
    this.#incompleteBytes = bytes;
    this.#messageBytes = messageBytes;
    this.#askGate();
  }

  receive(event: ReadEvent): void {
    this.#waitIfCrowded();
    if (this.#held || !this.#mayRun(event)) this.#hold(event);
    else this.#run(event, Date.now());
  }

  receiveAll(events: ReadEvent[]): void {
    this.#waitIfCrowded();
    let now = Date.now();
    let left = events.length;
    for (const event of events) {
      if (this.#held || !this.#mayRun(event)) this.#hold(event);
      else now = this.#run(event, now, --left > 0);
    }
  }

  receiveLarge(frame: LargeFrame): void {
    const hasTurn = !this.#held && this.#turns?.hasTime() !== false;
    this.#incompleteBytes = this.#messageBytes = 0;
    if (hasTurn && this.#mayRun(frame)) frame.decode();
    else {
      const mustWait = !this.#held && !hasTurn;
      this.#heldBytes += frame.data.length;
      this.#hold(frame);
      if (mustWait) this.#awaitTurn();
    }
    this.#askGate();
  }

  /** One poll may bring a slow call from each of 200 sockets, and must not run them all. */
  #waitIfCrowded(): void {
    if (!this.#turns?.isCrowded || this.#held || this.#turns.hasTime()) return;
    this.#held = new Queue();
    this.#busy = 0;
    this.#awaitTurn();
  }

  #mayRun(event: ReadEvent | LargeFrame): boolean {
    if (!this.#gate || typeof event === 'function') return true;
    return this.#gate.mayDeliver(isLarge(event) ? event.data : event);
  }

  #hold(event: ReadEvent | LargeFrame): void {
    (this.#held ??= new Queue()).push(event);
    this.#updateSocket();
  }

  /**
   * Passes an event on, and yields if the turn is over. Returns the time. `Date.now` costs a third
   * of `performance.now`, and its rounding evens out over many frames. If the clock jumps, that
   * only ends one turn early or late.
   */
  #run(event: ReadEvent, startedAt: number, hasMore = false): number {
    // A client that only sends now and then must never find itself in the queue for a turn.
    if (startedAt - this.#lastRunAt > TURN_TIME) this.#busy = 0;
    if (typeof event === 'function') event();
    else this.#onMessage(event);
    const count = ++this.#untimed;
    if (hasMore && count < TIMED_EVERY && this.#usualCost < CHEAP) return startedAt;
    this.#untimed = 0;
    const now = (this.#lastRunAt = Date.now());
    const cost = Math.max(0, now - startedAt) + FRAME_COST * count;
    this.#busy += cost;
    this.#usualCost += (cost / count - this.#usualCost) / 4;
    if (this.#busy < CROWDED_TURN_TIME) return now;
    if (this.#busy >= TURN_TIME || this.#turns?.isCrowded) {
      this.#held ??= new Queue();
      this.#awaitTurn();
    }
    return now;
  }

  #awaitTurn(): void {
    if (this.#isTurnAwaited || !this.#held) return;
    this.#isTurnAwaited = true;
    this.#inReadContext ??= captureContext();
    const cost = this.#served + this.#busy + this.#usualCost + parsingCost(this.#heldBytes);
    const takeTurn = (): void => this.#takeTurn();
    if (this.#turns) this.#turns.wait(takeTurn, cost);
    else nextTurn(takeTurn);
  }

  #takeTurn(): void {
    this.#isTurnAwaited = false;
    this.#served += this.#busy;
    this.#busy = 0;
    let now = Date.now();
    for (let event; !this.#isTurnAwaited && (event = this.#held?.peek()) !== undefined;) {
      if (!this.#mayRun(event)) {
        this.#updateSocket();
        return this.#giveUp?.();
      }
      this.#held!.shift();
      if (isLarge(event)) this.#decodeHeld(event);
      now = isLarge(event) ? Date.now() : this.#run(event, now, this.#held!.size > 0);
    }
    if (!this.#isTurnAwaited) {
      this.#held = undefined;
      this.#served = 0;
    }
    this.#updateSocket();
  }

  /** The frame's messages go ahead of the rest of what is held. */
  #decodeHeld({ data, decode }: LargeFrame): void {
    const later = this.#held!;
    this.#held = undefined;
    this.#heldBytes -= data.length;
    decode();
    const held = this.#held as Queue<ReadEvent | LargeFrame> | undefined;
    if (held) for (const event of later) held.push(event);
    this.#held = held ?? later;
    this.#askGate();
  }

  #askGate(): void {
    const heldBytes = this.#heldBytes + this.#incompleteBytes;
    this.#pausedByGate = this.#gate?.mayRead(heldBytes, this.#messageBytes) === false;
    this.#updateSocket();
  }

  #updateSocket(): void {
    // A client with one call in flight sends nothing more meanwhile, so pausing it would be in vain.
    const isHolding = (this.#held?.size ?? 0) > (this.#isTurnAwaited && !this.#heldBytes ? 1 : 0);
    const paused = this.#pausedByUser || this.#pausedByGate || isHolding;
    if (paused === this.#isSocketPaused) return;
    this.#isSocketPaused = paused;
    this.#inReadContext ??= captureContext();
    if (paused) this.#socket.pause();
    else this.#inReadContext(() => this.#isSocketPaused || this.#socket.resume());
  }
}

function isLarge(event: ReadEvent | LargeFrame): event is LargeFrame {
  return typeof event === 'object' && 'decode' in event;
}
