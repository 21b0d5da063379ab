import { nextTurn, TURN_TIME } from '../../util/turns.js';

/** A turn also ends after this many items, since under fake timers the clock stands still. */
const TURN_ITEMS = 1024;

/** Makes streams pause now and then. A generator that never awaits would otherwise block all I/O. */
export class EventLoopYielder {
  #itemsLeft = TURN_ITEMS;
  #sliceEnd = 0;
  /** Resolves at the next turn of the event loop. Exists from a turn's first item on. */
  #turnEnd?: Promise<void> | undefined;

  /** Counts an item, and returns a promise if it is time to pause. A peer's streams all share it. */
  step(): Promise<void> | undefined {
    if (this.#turnEnd) {
      const isOver = --this.#itemsLeft <= 0 || performance.now() >= this.#sliceEnd;
      return isOver ? this.#turnEnd : undefined;
    }
    this.#itemsLeft = TURN_ITEMS;
    this.#sliceEnd = performance.now() + TURN_TIME;
    this.#turnEnd = new Promise((resolve) => nextTurn(() => resolve((this.#turnEnd = undefined))));
    return undefined;
  }
}
