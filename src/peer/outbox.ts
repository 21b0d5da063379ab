import { type Limits, overLimit } from '../protocol/limits.js';
import { byteLength } from '../protocol/text.js';
import { type Closure, type Link, OVERLOADED } from '../transport/link.js';
import { after, type Cancel } from '../transport/timers.js';
import { Deferred } from './deferred.js';
import { ConnectionClosedError } from './errors.js';

/**
 * - `call`: a call of ours. Waits for an open connection, whichever that is.
 * - `first`: a call of the `onOpen` hook. Goes ahead while the hook runs; else it is a `call`.
 * - `session`: a reply, cancel or credit. It means nothing to a fresh connection, which drops it.
 */
export type Lane = 'call' | 'first' | 'session';

/** Follows one frame until it is written. */
export interface Parcel {
  readonly lane: Lane;
  sent: boolean;
}

/** While `greeting`, a fresh connection carries everything but the `call` lane. */
type Gate = 'shut' | 'greeting' | 'open' | 'closed';

/** No socket says when its buffer has emptied in a way that all share, so `drain` looks. */
const MAX_POLL = 16;

/** The one way out for frames: straight to the link, or in order through a bounded queue. */
export class Outbox {
  /** Why the link is down, while it is. */
  closure?: Closure;
  readonly #link: Link;
  readonly #limits: Limits;
  readonly #onWrite: (text: string) => void;
  #gate: Gate = 'shut';
  #queue?: Map<Parcel, string>;
  #queuedBytes = 0;
  #favoured = false;
  /** Those who wait for the unsent bytes to fall, by the level that they wait for. */
  #drains?: Map<number, Deferred>;
  #stopPolling?: Cancel;

  constructor(link: Link, limits: Limits, onWrite: (text: string) => void) {
    this.#link = link;
    this.#limits = limits;
    this.#onWrite = onWrite;
  }

  /** Returns whether the frame was written or queued. */
  post(text: string, lane: Lane, parcel?: Parcel): boolean {
    const gate = this.#gate;
    const due = gate === 'open' || (gate === 'greeting' && (lane !== 'call' || this.#favoured));
    if (due && this.#link.writable) return this.#write(text, parcel);
    if (gate === 'closed') return false;

    const bytes = this.#queuedBytes + byteLength(text);
    if (this.#link.admits?.(bytes) === false) return false;
    if (bytes > this.#limits.maxBufferedBytes) {
      // A caller learns that its call was refused. Nobody would learn of a missing reply.
      if (lane === 'session') this.#link.fail(this.#overflow());
      return false;
    }
    this.#queuedBytes = bytes;
    (this.#queue ??= new Map()).set(parcel ?? { lane, sent: false }, text);
    return true;
  }

  /** Why `post` has just returned `false`. */
  get refusal(): Closure {
    return this.#gate === 'closed' ? this.closure! : this.#overflow();
  }

  /** Takes a frame back, if it is still queued. */
  withdraw(parcel: Parcel): void {
    const text = this.#queue?.get(parcel);
    if (text === undefined) return;
    this.#queue!.delete(parcel);
    this.#queuedBytes -= byteLength(text);
  }

  /** Runs `action` with every call that it makes in the `first` lane. */
  favour<T>(action: () => T): T {
    this.#favoured = true;
    try {
      return action();
    } finally {
      this.#favoured = false;
    }
  }

  /** Lets through, in order, what the new gate admits. Returns whether the link stayed up. */
  release(gate: 'greeting' | 'open'): boolean {
    // Shut meanwhile, so that what a `frame` listener sends goes to the back of the queue.
    this.#gate = 'shut';
    this.closure = undefined;
    for (const [parcel, text] of this.#queue ?? []) {
      if (gate === 'greeting' && parcel.lane !== 'session') continue;
      if (!this.#link.writable) return false;
      if (this.#write(text, parcel)) this.withdraw(parcel);
      if (this.closure) return false;
    }
    this.#gate = gate;
    this.#poll();
    return true;
  }

  shut(closure: Closure): void {
    this.#gate = 'shut';
    this.closure = closure;
  }

  dropSession(): void {
    for (const parcel of this.#queue?.keys() ?? []) {
      if (parcel.lane === 'session') this.withdraw(parcel);
    }
  }

  close(closure: Closure): void {
    this.#gate = 'closed';
    this.closure = closure;
    this.#queue = undefined;
    this.#stopPolling?.();
    for (const drain of this.#drains?.values() ?? []) {
      drain.reject(new ConnectionClosedError(closure));
    }
    this.#drains = undefined;
  }

  /** Whether the connection is open, with at most `level` bytes unsent. */
  isBelow(level: number): boolean {
    return this.#gate === 'open' && this.#link.writable && this.#link.buffered <= level;
  }

  /** Resolves once `isBelow(level)`. Rejects if the peer closes first. */
  drain(level: number): Promise<void> {
    if (this.#gate === 'closed') return Promise.reject(new ConnectionClosedError(this.closure!));
    this.#link.flush();
    if (this.isBelow(level)) return Promise.resolve();
    const drains = (this.#drains ??= new Map<number, Deferred>());
    const drain = drains.get(level) ?? new Deferred();
    if (!drains.has(level)) {
      drains.set(level, drain);
      this.#poll();
    }
    return drain.promise;
  }

  #poll(delay = 1): void {
    this.#stopPolling?.();
    for (const [level, drain] of this.#drains ?? []) {
      if (!this.isBelow(level)) continue;
      this.#drains!.delete(level);
      drain.resolve();
    }
    if (!this.#drains?.size || this.#gate !== 'open') return;
    this.#stopPolling = after(delay, () => this.#poll(Math.min(delay * 2, MAX_POLL)));
  }

  #write(text: string, parcel?: Parcel): boolean {
    // Judged before the write, so that one message may be larger than the limit.
    if (this.#link.buffered > this.#limits.maxBufferedBytes) {
      this.#link.flush();
      if (this.#link.buffered > this.#limits.maxBufferedBytes) {
        this.#link.fail(this.#overflow());
        return false;
      }
    }
    if (parcel) parcel.sent = true;
    this.#link.send(text);
    if (this.#gate === 'closed') return false;
    this.#onWrite(text);
    return true;
  }

  #overflow(): Closure {
    return { code: OVERLOADED, reason: overLimit('maxBufferedBytes', this.#limits) };
  }
}
