// Reads one stream into a value that components render.

import { circularDeepEqual } from 'fast-equals';
import { TimeoutError } from '../peer/errors.js';
import type { StreamOptions } from '../streams/consumer.js';
import type { Cancel } from '../util/async.js';
import { toError } from '../util/errors.js';
import { startTimer } from '../util/timers.js';
import type { Connection } from './connection.js';
import { Store } from './store.js';

/** Items are shown once none has come for this many ms, so that a burst renders once. */
const QUIET_TIME = 10;
/** A stream that is never quiet is shown this often, in ms. */
const MAX_DELAY = 150;

export interface ReadOptions extends Omit<StreamOptions, 'signal'> {
  /** While it is `false` nothing is read, and `data` is `initial`. Default `true`. */
  enabled?: boolean | undefined;
}

export interface AnyReadOptions extends ReadOptions {
  reduce?: ((data: unknown, item: unknown) => unknown) | undefined;
  initial?: unknown;
}

/** What a stream has given so far. */
export interface Progress<Data> {
  /** The last item, or what `reduce` has made of them all. Until the first it is `initial`. */
  readonly data: Data;
  /** Why the stream failed. `data` stays as it was. */
  readonly error: Error | undefined;
  /** Whether it has ended or failed. */
  readonly done: boolean;
}

/** It is for one method and its params. Other params get another, so no data is ever carried over. */
export class StreamReader {
  /** The component's latest options. */
  options: AnyReadOptions;
  readonly store: Store<Progress<unknown>>;
  readonly #connection: Connection;
  readonly #method: string;
  readonly #params: unknown;
  readonly #isEnabled: boolean;

  constructor(connection: Connection, method: string, params: unknown, options: AnyReadOptions) {
    this.options = options;
    this.#connection = connection;
    this.#method = method;
    this.#params = params;
    this.#isEnabled = isEnabled(options);
    const first = { data: options.initial, error: undefined, done: false };
    this.store = new Store<Progress<unknown>>(first, this.#isEnabled ? this.#start : undefined);
  }

  isFor(connection: Connection, method: string, params: unknown, options: ReadOptions): boolean {
    if (connection !== this.#connection || isEnabled(options) !== this.#isEnabled) return false;
    return method === this.#method && circularDeepEqual(params, this.#params);
  }

  /** Another that reads the same stream from its start. */
  restarted(): StreamReader {
    return new StreamReader(this.#connection, this.#method, this.#params, this.options);
  }

  readonly #start = (): Cancel => {
    const controller = new AbortController();
    // It starts a second time if React has hidden its component, and shows it again.
    this.store.set(this.store.getFirst());
    void this.#read(controller.signal);
    return () => controller.abort();
  };

  async #read(signal: AbortSignal): Promise<void> {
    const { window, attributes, cursor } = this.options;
    // With `cursor`, even as `undefined`, a stream that is cut before its first item opens again.
    const options = { signal, window, attributes, cursor };
    const peer = this.#connection.standIn;
    let { data } = this.store.get();
    let error: Error | undefined;
    const show = (done: boolean): void => {
      if (!signal.aborted) this.store.set({ data, error, done });
    };
    const debouncer = new Debouncer(() => show(false));
    try {
      for await (const item of peer.stream(this.#method, this.#params as [], options)) {
        const { reduce } = this.options;
        data = reduce ? reduce(data, item) : item;
        debouncer.call();
      }
    } catch (cause) {
      // Only the opening can time out. Nobody would open it again when the connection is back.
      if (cause instanceof TimeoutError && peer.state !== 'open') return this.#read(signal);
      error = toError(cause);
    }
    debouncer.cancel();
    show(true);
  }
}

const isEnabled = ({ enabled = true }: ReadOptions): boolean => !!enabled;

/** Runs `action` once for many calls. It sets no timer for each, which a burst would pay for. */
class Debouncer {
  readonly #action: () => void;
  #isCalledAgain = false;
  #stopTimer?: Cancel | undefined;

  constructor(action: () => void) {
    this.#action = action;
  }

  call(): void {
    if (this.#stopTimer) this.#isCalledAgain = true;
    else this.#wait(performance.now() + MAX_DELAY);
  }

  cancel(): void {
    this.#stopTimer?.();
  }

  #wait(deadline: number): void {
    this.#isCalledAgain = false;
    this.#stopTimer = startTimer(QUIET_TIME, () => {
      if (this.#isCalledAgain && performance.now() < deadline) return this.#wait(deadline);
      this.#stopTimer = undefined;
      this.#action();
    });
  }
}
