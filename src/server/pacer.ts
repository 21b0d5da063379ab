// Decides when `authenticate` or `login` may run. A hook that queues for a database pool answers
// later with each check that is started. Once that is past the deadline, every client gives up and
// comes back behind the checks that were given up, and nobody gets in at all.
//
// The late result of such a check is never used for its client's next attempt. It was a verdict on
// another request, and the credentials may have been revoked since.

import { onAbort } from '../util/async.js';
import { type Linked, LinkedList } from '../util/collections.js';
import { startTimer } from '../util/timers.js';

/** How long, in ms, a client waits for its check. It is a client's default `connectTimeout` too. */
export const CHECK_TIMEOUT = 10_000;

/** How long, in ms, a check may wait to start. One that started later would be too late to help. */
const MAX_WAIT = CHECK_TIMEOUT / 2;

/**
 * How many checks may run before anything is known of the hook's pace. Until they return, a slow
 * hook that runs them all at once cannot be told from a pool. More would spare the first a second
 * round, and cost the second more work for clients that have left: at 50 a second, 5 s as it is.
 */
const BURST = 750;

/** This many checks may always run, and take no longer for each other's company. */
const FEW = 8;

/** The limit is at most this many times the number that the hook has been seen to get through. */
const MAX_GROWTH = 4;

// How long checks queue inside the hook, as a share of the time that they have to spare.
/** Over this, the hook has fallen behind. */
const BEHIND = 0.6;
/** The limit aims at this. It keeps a pool busy, and leaves time for `MAX_WAIT`. */
const TARGET = 1 / 3;
/** Under this, the hook has caught up. */
const CAUGHT_UP = TARGET / 2;

/** What `Pacer.run` gives for a check that it did not start. */
export const NOT_STARTED = Symbol('not started');

interface Check {
  readonly isRenewal: boolean;
  readonly startedAt: number;
  /** How many were running when it started, and how many had ever returned. */
  readonly ahead: number;
  readonly returnedBefore: number;
}

interface Waiter extends Linked<Waiter> {
  start(): void;
}

/** Limits how many calls of one hook run at once, while that hook is behind. */
export class Pacer {
  /** Oldest first. One that was given up is here until its hook returns, since it still costs. */
  readonly #running = new Set<Check>();
  #runningRenewals = 0;
  /** Each waiter is a request or a socket, so `maxConnections` bounds these. */
  readonly #arrivals = new LinkedList<Waiter>();
  readonly #renewals = new LinkedList<Waiter>();
  #returned = 0;
  #lastReturnAt = -Infinity;
  #behindUntil = -Infinity;
  /** Moving averages: the hook gets through `#load` checks in `#latency` ms. */
  #load = 0;
  #latency = 0;
  /** How long, in ms, a check takes when it need not queue. */
  #baseLatency = 0;

  /**
   * Calls `hook` now or when its turn comes, and settles as that does. If the turn does not come in
   * time, or `signal` fires first, it gives `NOT_STARTED`. `signal` must fire by `CHECK_TIMEOUT`.
   */
  async run(hook: () => unknown, signal: AbortSignal, isRenewal = false): Promise<unknown> {
    if (signal.aborted) return NOT_STARTED;
    this.#startWaiters();
    // A hook that waited goes on in its own async context, and not in that of the one before it.
    const check = this.#hasRoom(isRenewal)
      ? this.#begin(isRenewal)
      : await this.#wait(signal, isRenewal);
    if (!check) return NOT_STARTED;
    try {
      const result = await hook();
      this.#measure(check);
      return result;
    } catch (error) {
      // A refusal may be thrown. The hook's answer to its signal, though, says nothing of its pace.
      if (!signal.aborted) this.#measure(check);
      throw error;
    } finally {
      this.#returned++;
      this.#lastReturnAt = performance.now();
      this.#release(check);
      this.#startWaiters();
    }
  }

  get #isBehind(): boolean {
    return performance.now() < this.#behindUntil;
  }

  /** By Little's law: at a given pace, the time that checks take is in step with their number. */
  get #limit(): number {
    if (!this.#isBehind) return BURST;
    const target = this.#baseLatency + TARGET * Math.max(0, CHECK_TIMEOUT - this.#baseLatency);
    return Math.max(FEW, this.#load * Math.min(MAX_GROWTH, target / (this.#latency || 1)));
  }

  /** Renewals have a few places of their own, so that no crowd costs a client its connection. */
  #hasRoom(isRenewal: boolean): boolean {
    return this.#running.size < this.#limit || (isRenewal && this.#runningRenewals < FEW);
  }

  #begin(isRenewal: boolean): Check {
    const startedAt = performance.now();
    const ahead = this.#running.size;
    const check = { isRenewal, startedAt, ahead, returnedBefore: this.#returned };
    this.#running.add(check);
    if (isRenewal) this.#runningRenewals++;
    if (this.#running.size >= BURST) {
      // The pace of an earlier crowd may no longer hold.
      if (!this.#isBehind) this.#load = this.#latency = 0;
      this.#behindUntil = startedAt + CHECK_TIMEOUT;
    }
    return check;
  }

  #release(check: Check): void {
    if (this.#running.delete(check) && check.isRenewal) this.#runningRenewals--;
  }

  #wait(signal: AbortSignal, isRenewal: boolean): Promise<Check | undefined> {
    const waiters = isRenewal ? this.#renewals : this.#arrivals;
    return new Promise((resolve) => {
      const leave = (check?: Check): void => {
        if (!waiters.remove(waiter)) return;
        stopTimer();
        stopWatching();
        resolve(check);
      };
      const start = (): void => leave(this.#begin(isRenewal));
      const waiter: Waiter = { start, older: undefined, newer: undefined };
      const stopWatching = onAbort(signal, leave);
      const stopTimer = startTimer(MAX_WAIT, () => {
        // If the hook hangs, nothing else notices that its checks can be written off.
        this.#startWaiters();
        leave();
      });
      waiters.push(waiter);
    });
  }

  /** The newest goes first. Under overload the oldest is always about to give up. */
  #startWaiters(): void {
    const now = performance.now();
    // A hook that works through a queue returns now and then. This one has hung.
    if (now - this.#lastReturnAt > MAX_WAIT) this.#writeOff(now);
    while (this.#renewals.newest && this.#hasRoom(true)) this.#renewals.newest.start();
    while (this.#arrivals.newest && this.#hasRoom(false)) this.#arrivals.newest.start();
  }

  /** Stops counting the checks that had been given up by `time`, since they may never return. */
  #writeOff(time: number): void {
    for (const check of this.#running) {
      if (check.startedAt + CHECK_TIMEOUT > time) return;
      this.#release(check);
    }
  }

  #measure({ startedAt, ahead, returnedBefore }: Check): void {
    const now = performance.now();
    const latency = now - startedAt;
    // It did not queue behind those that it overtook.
    const load = 1 + Math.min(ahead, this.#returned - returnedBefore);
    this.#writeOff(startedAt);

    const gain = weight(latency, this.#latency) / 8;
    this.#load += (load - this.#load) * gain;
    this.#latency += (latency - this.#latency) * gain;
    if (load <= FEW) {
      this.#baseLatency += ((latency - this.#baseLatency) * weight(latency, this.#baseLatency)) / 2;
    }

    if (this.#isQueueing(latency)) this.#behindUntil = now + CHECK_TIMEOUT;
    else if (this.#running.size === 1 && !this.#arrivals.newest) this.#behindUntil = -Infinity;
  }

  /** Whether checks spend too long in the hook's own queue, now that one took `lastLatency` ms. */
  #isQueueing(lastLatency: number): boolean {
    const base = this.#baseLatency;
    const spare = CHECK_TIMEOUT - base;
    // The lesser, so that neither one slow check nor the memory of an old crowd counts as a queue.
    const queued = Math.min(lastLatency, this.#latency) - base;
    if (this.#isBehind) return queued > spare * CAUGHT_UP;
    // Where there plainly is a queue, judge by how long the newest check will be in it. By the time
    // that this check could tell us, hundreds more would have been started in vain.
    const isPlain = queued > base && this.#load > FEW;
    const growth = isPlain ? Math.max(1, this.#running.size / this.#load) : 1;
    return queued * growth > spare * BEHIND;
  }
}

/** A check far quicker than the average, as from a cache or for a bad token, counts for little. */
function weight(latency: number, average: number): number {
  return latency >= average ? 1 : latency / average;
}
