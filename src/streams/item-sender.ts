import type { Scope } from '../peer/outbox.js';
import type { Session } from '../peer/session.js';
import { type Cancel, ignore } from '../util/async.js';
import { IS_BROWSER_BUILD } from '../util/build.js';
import { type Frame, MIB } from '../util/bytes.js';
import { nextTurn, TURN_TIME } from '../util/timers.js';
import type { Turns } from '../util/turns.js';

/** Items wait while this many bytes are unsent. That is enough to keep a socket busy. */
const HIGH_WATER_MARK = 0x40000;
/**
 * A client on a fast link needs more: a browser tells only every few ms what has left, and with
 * resume all that is on its way counts as unsent. So its mark rises to what the link delivers in a
 * round trip and this many ms. A server's does not, since it has thousands of connections.
 */
const SPARE_TIME = 20;
const MAX_HIGH_WATER_MARK = 4 * MIB;

/** Sends the items of all a session's streams, in turn, as fast as the connection takes them. */
export class ItemSender {
  readonly #session: Session;
  readonly #scope: Scope;
  readonly #window: CongestionWindow;
  /** For each stream that has an item and credit for it, the function that sends that item. */
  readonly #waiting = new Set<() => void>();
  #isDraining = false;

  constructor(session: Session) {
    this.#session = session;
    this.#scope = session.tiedScope();
    this.#window = new CongestionWindow(session, () => this.#sendWaiting());
  }

  /** Whether `send` may be called now. */
  get isReady(): boolean {
    return this.#waiting.size === 0 && this.#hasRoom();
  }

  send(data: Frame, bytes: number): void {
    this.#session.send(data);
    this.#window.onSent(bytes);
  }

  /** Calls `onTurn` when it may call `send` once, unless cancelled first. */
  enqueue(onTurn: () => void): Cancel {
    this.#waiting.add(onTurn);
    this.#sendWaiting();
    return () => this.#waiting.delete(onTurn);
  }

  get #highWaterMark(): number {
    const { role, limits } = this.#session.owner.settings;
    const wanted = role === 'client' ? this.#window.bytesToKeepBusy : 0;
    return Math.min(
      Math.max(HIGH_WATER_MARK, wanted),
      MAX_HIGH_WATER_MARK,
      limits.maxBufferedBytes / 2,
    );
  }

  #hasRoom(): boolean {
    const backlog = this.#session.owner.outbox.backlog(this.#scope) ?? Infinity;
    return !this.#window.isFull && backlog <= this.#highWaterMark;
  }

  #sendWaiting(): void {
    for (const onTurn of this.#waiting) {
      if (!this.#hasRoom()) return this.#waitForDrain();
      this.#waiting.delete(onTurn);
      onTurn();
    }
  }

  #waitForDrain(): void {
    // A full window calls `#sendWaiting` itself when it has room.
    if (this.#isDraining || this.#window.isFull) return;
    this.#isDraining = true;
    // This rejects only when the session ends, which stops its streams.
    this.#session.owner.outbox.drain(this.#scope, this.#highWaterMark).then(() => {
      this.#isDraining = false;
      this.#sendWaiting();
    }, ignore);
  }
}

/** The window starts at two seconds' worth for a slow mobile link, and never falls below half. */
const INITIAL_BYTES = 0x20000;
const MIN_BYTES = 0x10000;
/** Enough for 1 Gbit/s with a round trip of 130 ms. */
const MAX_BYTES = 16 * MIB;
/** It grows while our data delays a round trip by less than this, in ms, and shrinks past the next. */
const GROW_BELOW = 250;
const SHRINK_ABOVE = 1000;

/**
 * Limits how much of a peer's stream data is on its way at once. The kernel and the network would
 * take megabytes, and on a slow link a reply to any other call would wait for all of it. Delivery
 * is timed with round trips, and the window follows the delay that the data adds to them.
 */
class CongestionWindow {
  /** What the link delivers in its shortest round trip and `SPARE_TIME`, as last measured. */
  bytesToKeepBusy = 0;
  readonly #session: Session;
  readonly #onRoom: () => void;
  #size = INITIAL_BYTES;
  /** Sent and not known to have arrived, and the part of that which no round trip covers yet. */
  #inFlight = 0;
  #uncovered = 0;
  #shortestTrip = Infinity;

  constructor(session: Session, onRoom: () => void) {
    this.#session = session;
    this.#onRoom = onRoom;
  }

  get isFull(): boolean {
    return this.#inFlight >= this.#size;
  }

  onSent(bytes: number): void {
    this.#inFlight += bytes;
    this.#uncovered += bytes;
    // Four round trips to a window, so that it empties steadily and not all at once.
    if (this.#uncovered >= this.#size / 4) this.#startRoundTrip();
  }

  #startRoundTrip(): void {
    const bytes = this.#uncovered;
    const startedAt = performance.now();
    // All of this will have arrived when the round trip ends.
    const ahead = this.#inFlight;
    this.#uncovered = 0;
    const started = this.#session.connection?.roundTrip(() => {
      this.#adapt(bytes, ahead, performance.now() - startedAt);
      this.#inFlight -= bytes;
      // After the window has shrunk, what is uncovered might fill it by itself.
      if (this.#uncovered >= this.#size / 4) this.#startRoundTrip();
      this.#onRoom();
    });
    if (!started) this.#inFlight -= bytes;
  }

  #adapt(bytes: number, ahead: number, tripTime: number): void {
    this.#shortestTrip = Math.min(this.#shortestTrip, tripTime);
    this.bytesToKeepBusy = (ahead * (this.#shortestTrip + SPARE_TIME)) / (tripTime + 1);
    const delay = tripTime - this.#shortestTrip;
    // A trickle has short round trips on any link, so only a window that is in use may grow.
    const isInUse = this.#inFlight >= this.#size / 2;
    if (delay > SHRINK_ABOVE) this.#size = Math.max(MIN_BYTES, this.#size - bytes / 2);
    else if (delay < GROW_BELOW && isInUse) this.#size = Math.min(MAX_BYTES, this.#size + bytes);
  }
}

/** A turn also ends after this many items, since under fake timers the clock stands still. */
const TURN_ITEMS = 1024;

/** Makes streams pause now and then. A generator that never awaits would otherwise block all I/O. */
export class EventLoopYielder {
  readonly #turns: Turns | undefined;
  #itemsLeft = TURN_ITEMS;
  #sliceEnd = 0;
  /** Resolves at the next turn of the event loop. Exists from a turn's first item on. */
  #turnEnd?: Promise<void> | undefined;

  /** Resolves when a server lets the streams go on, once they have used up a turn. */
  #ownTurn?: Promise<void> | undefined;

  constructor(turns: Turns | undefined) {
    this.#turns = turns;
  }

  /** Counts an item, and returns a promise if it is time to pause. A session's streams all share it. */
  step(): Promise<void> | undefined {
    if (this.#turnEnd) {
      const isOver = --this.#itemsLeft <= 0 || performance.now() >= this.#sliceEnd;
      const turns = this.#turns;
      if (IS_BROWSER_BUILD || !isOver || !turns) return isOver ? this.#turnEnd : undefined;
      return (this.#ownTurn ??= new Promise((resolve) =>
        turns.wait(() => resolve((this.#ownTurn = undefined)), Infinity),
      ));
    }
    this.#itemsLeft = TURN_ITEMS;
    this.#sliceEnd = performance.now() + TURN_TIME;
    this.#turnEnd = new Promise((resolve) => nextTurn(() => resolve((this.#turnEnd = undefined))));
    return undefined;
  }
}
