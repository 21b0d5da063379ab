import { andThen, type Awaitable, Deferred, isThenable } from '../util/async.js';
import { isAsyncIterable } from '../util/iterators.js';
import { nextTurn } from '../util/timers.js';
import type { InboundCall } from './call.js';
import type { CallScheduler } from './scheduler.js';

/** Calls `start` with what `input` resolves to, in the call's turn. Gives what `start` returns. */
export type InOrder = (input: Awaitable<unknown>, start: (input: unknown) => unknown) => unknown;

/**
 * Keeps one connection's handlers starting in wire order when one of them is some microtasks late:
 * its schema is async, as all of Yup's are, or it is a generator, whose body starts at the first
 * read. A call that is still not ready at the next turn of the event loop is waiting for I/O, and
 * the others go ahead of it.
 */
export class StartOrder {
  readonly #scheduler: CallScheduler;
  /** Resolves when the last call in line has left it. `undefined` while the line is empty. */
  #last?: Promise<void> | undefined;
  /** What to run at the next turn. `undefined` while no turn is awaited. */
  #atNextTurn?: Set<() => void> | undefined;

  constructor(scheduler: CallScheduler) {
    this.#scheduler = scheduler;
  }

  /** Whether a call with nothing to validate may start without `run`. */
  isClearFor(call: InboundCall): boolean {
    return !this.#last && !call.resultWriter;
  }

  /** As `InOrder`. It stays synchronous if the line is empty and `input` is no promise. */
  run(call: InboundCall, input: unknown, start: (input: unknown) => unknown): unknown {
    const previous = this.#last;
    const isLate = isThenable(input);
    if (!isLate && this.isClearFor(call)) return start(input);

    const left = new Deferred();
    this.#last = left.promise;
    const leave = (): void => {
      this.#atNextTurn?.delete(leave);
      if (this.#last === left.promise) this.#last = undefined;
      left.resolve();
    };
    const begin = (value: unknown): unknown => {
      let result: unknown;
      try {
        if (call.id && call.abortReason) throw call.abortReason;
        const writer = call.resultWriter;
        return (result = writer ? writer.runHandler(() => start(value)) : start(value));
      } finally {
        if (call.resultWriter && isAsyncIterable(result)) {
          call.beforeFirstRead(leave);
          this.#defer(leave);
        } else leave();
      }
    };
    if (isLate) return this.#awaitInput(input, previous, leave).then(([value]) => begin(value));
    if (!previous) return begin(input);
    this.#defer(this.#scheduler.holdBack());
    return previous.then(() => begin(input));
  }

  /** Waits for `input` and for the call's turn. It gives up the place if `input` is slow or fails. */
  #awaitInput(
    input: PromiseLike<unknown>,
    previous: Promise<void> | undefined,
    leave: () => void,
  ): Promise<unknown[]> {
    const giveUp = (): void => void andThen(previous, leave);
    const validated = Promise.resolve(input).finally(() => this.#atNextTurn?.delete(giveUp));
    validated.catch(giveUp);
    this.#defer(giveUp);
    return Promise.all([validated, previous]);
  }

  #defer(action: () => void): void {
    if (!this.#atNextTurn) {
      const actions = (this.#atNextTurn = new Set());
      nextTurn(() => {
        this.#atNextTurn = undefined;
        for (const due of actions) due();
      });
    }
    this.#atNextTurn.add(action);
  }
}
