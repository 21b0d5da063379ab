// What the hooks keep outside React: a value that components follow, and the work that feeds it.

import type { Cancel } from '../util/async.js';
import { microtask } from '../util/timers.js';

/**
 * Runs `start` while anything holds it. `StrictMode` and hot reload clean an effect up and run it
 * again at once, so it stops only if nothing holds it a moment later.
 */
export class Lease {
  readonly #start: () => Cancel;
  #holders = 0;
  #stop?: Cancel | undefined;

  constructor(start: () => Cancel) {
    this.#start = start;
  }

  readonly hold = (): Cancel => {
    this.#stop ??= this.#start();
    this.#holders++;
    return () => {
      this.#holders--;
      microtask(() => {
        const stop = this.#stop;
        if (this.#holders > 0 || !stop) return;
        this.#stop = undefined;
        stop();
      });
    };
  };
}

/** A value for `useSyncExternalStore`. */
export class Store<Value> {
  readonly #first: Value;
  readonly #lease: Lease | undefined;
  readonly #listeners = new Set<() => void>();
  #value: Value;

  /** @param start Feeds it for as long as a component follows it. */
  constructor(first: Value, start?: () => Cancel) {
    this.#first = this.#value = first;
    this.#lease = start && new Lease(start);
  }

  readonly get = (): Value => this.#value;

  /** What a server renders, and so what hydration must render too. */
  readonly getFirst = (): Value => this.#first;

  readonly subscribe = (listener: () => void): Cancel => {
    const release = this.#lease?.hold();
    this.#listeners.add(listener);
    return () => {
      this.#listeners.delete(listener);
      release?.();
    };
  };

  set(value: Value): void {
    this.#value = value;
    for (const listener of [...this.#listeners]) listener();
  }
}
