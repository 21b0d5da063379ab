import { EventEmitter } from 'eventemitter3';
import { logError, toError } from '../protocol/errors.js';
import { demand, isThenable } from '../protocol/values.js';

export type Listener<Payload> = (payload: Payload) => unknown;
type Report = (error: unknown) => void;

/** Stands in the emitter for every listener, which rides along as its context. */
function guarded(this: Listener<unknown>, payload: unknown, report: Report): void {
  try {
    const outcome = this(payload);
    if (isThenable(outcome)) outcome.then(undefined, report);
  } catch (error) {
    report(error);
  }
}

/** Typed events. A listener that throws or rejects harms neither the others nor the process. */
export class Events<Payloads extends { error: Error }> {
  #emitter?: EventEmitter;
  readonly #unheard: Report;

  /** @param unheard Takes the errors for which nobody listens. */
  constructor(unheard: Report = logError) {
    this.#unheard = unheard;
  }

  /** Emits `error`. */
  readonly report = (error: unknown): void => {
    if (!this.#emitter?.emit('error', toError(error), logError)) this.#unheard(error);
  };

  add(event: keyof Payloads & string, listener: Listener<never>, how: 'on' | 'once'): void {
    demand(typeof listener === 'function', 'A listener must be a function');
    (this.#emitter ??= new EventEmitter())[how](event, guarded, listener);
  }

  remove(event: keyof Payloads & string, listener: Listener<never>): void {
    this.#emitter?.removeListener(event, guarded, listener);
  }

  has(event: keyof Payloads & string): boolean {
    return !!this.#emitter?.listenerCount(event);
  }

  emit<E extends keyof Payloads & string>(event: E, payload: Payloads[E]): void {
    this.#emitter?.emit(event, payload, this.report);
  }
}
