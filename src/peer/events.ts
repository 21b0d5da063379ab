import { EventEmitter } from 'eventemitter3';
import type { ProtocolError } from '../protocol/errors.js';
import { isThenable } from '../util/async.js';
import { assert } from '../util/checks.js';
import { logError, toError } from '../util/errors.js';
import type { ConnectionClosedError } from './errors.js';

export type PeerState = 'connecting' | 'open' | 'reconnecting' | 'closed';

export interface PeerEvents {
  /** `resumed` says that the connection carries on from the last one with nothing lost. */
  open: { resumed: boolean };
  /** The next attempt comes in `delay` ms. Emitted by clients. */
  reconnecting: { attempt: number; delay: number; cause: ConnectionClosedError };
  /** The new `state`, at each change. */
  state: PeerState;
  /** Once, and final. */
  close: { code: number; reason: string };
  /** Our own handler or listener failed. Logged if nobody listens. */
  error: Error;
  /** The other end broke a rule. */
  protocolError: ProtocolError;
  frame: { direction: 'in' | 'out'; text: string };
}

export type Listener<Payload> = (payload: Payload) => unknown;

/** A listener of `error`. Each member of `source` is `undefined` where it is not known. */
export type ErrorListener<Peer> = (
  error: Error,
  source: { readonly peer: Peer; readonly method: string | undefined },
) => unknown;

/** `method` is the one whose handler, middleware or listener failed. */
export type Report = (error: unknown, method?: string, peer?: unknown) => void;

export type AnyListener = (payload: never, source: never) => unknown;

/** A listener inside a `try`. It keeps the original, by which `remove` finds it. */
type WrappedListener = ((args: [never, never], report: Report) => void) & { listener?: unknown };

/** Typed events. A listener that throws or rejects harms neither the others nor the process. */
export class Emitter<Payloads extends { error: Error }> {
  #emitter?: EventEmitter;
  readonly #onUnhandled: Report;
  readonly #owner: { readonly peer: unknown } | undefined;

  /**
   * @param onUnhandled Takes the errors for which there is no `error` listener.
   * @param owner Has the peer whose events these are, if they are one peer's.
   */
  constructor(onUnhandled: Report = logError, owner?: { readonly peer: unknown }) {
    this.#onUnhandled = onUnhandled;
    this.#owner = owner;
  }

  /** Emits `error`. If an `error` listener itself fails, that is only logged, to avoid a loop. */
  readonly report: Report = (error, method, peer = this.#owner?.peer) => {
    const isHeard = this.#emitter?.emit('error', [toError(error), { peer, method }], logError);
    if (!isHeard) this.#onUnhandled(error, method, peer);
  };

  add(event: keyof Payloads & string, listener: AnyListener, how: 'on' | 'once'): void {
    assert(typeof listener === 'function', 'A listener must be a function');
    let fired = false;
    const wrapped: WrappedListener = (args, report) => {
      // An earlier listener may have emitted the event again, and so have run this one.
      if (fired) return;
      fired = how === 'once';
      try {
        const outcome = listener(...args);
        if (isThenable(outcome)) outcome.then(undefined, report);
      } catch (error) {
        report(error);
      }
    };
    wrapped.listener = listener;
    (this.#emitter ??= new EventEmitter())[how](event, wrapped);
  }

  remove(event: keyof Payloads & string, listener: AnyListener): void {
    for (const wrapped of this.#emitter?.listeners(event) ?? []) {
      if ((wrapped as WrappedListener).listener === listener) this.#emitter!.off(event, wrapped);
    }
  }

  has(event: keyof Payloads & string): boolean {
    return !!this.#emitter?.listenerCount(event);
  }

  /** @param peer The peer to name if a listener fails, where that is not the owner's. */
  emit<E extends keyof Payloads & string>(event: E, payload: Payloads[E], peer?: unknown): void {
    this.#emitter?.emit(event, [payload], (error: unknown) => this.report(error, undefined, peer));
  }
}
