// What waits for a connection: frames that cannot be written yet, and callers of `drain`.

import { type Cancel, Deferred } from '../util/async.js';
import { byteLength, type Frame } from '../util/bytes.js';
import { FOR_SIZE, PackedQueue } from '../util/packed-queue.js';
import { startPollTimer } from '../util/timers.js';

/** A call, or a run of frames that nobody can take back, such as notifications and replies. */
export interface QueueEntry<Call, Session> {
  /** The only session that it may be written in, if it is tied to one. */
  readonly session: Session | undefined;
  readonly call?: Call;
  readonly frames?: PackedQueue;
  bytes: number;
}

/**
 * What a peer could not write yet, in order. Runs of frames are kept off the heap, because a server
 * may hold such a queue for each of thousands of disconnected sessions.
 */
export class SendQueue<Call extends object, Session> {
  /** By their call, or by their `frames`. */
  readonly #entries = new Map<object, QueueEntry<Call, Session>>();
  /** The last entry, while more frames may join it. */
  #openRun?: QueueEntry<Call, Session> | undefined;
  #freeBytes = 0;
  #tiedBytes = 0;

  get bytes(): number {
    return this.#freeBytes + this.#tiedBytes;
  }

  /** The size of the entries that are tied to a session if `session` is given, and else of the rest. */
  bytesLike(session: Session | undefined): number {
    return session ? this.#tiedBytes : this.#freeBytes;
  }

  /** Entries that are pushed meanwhile are included, and those that are removed are not. */
  entries(): Iterable<QueueEntry<Call, Session>> {
    return this.#entries.values();
  }

  pushCall(call: Call, bytes: number, session?: Session): void {
    const entry = { session, call, bytes: 0 };
    this.#entries.set(call, entry);
    this.#openRun = undefined;
    this.#count(entry, bytes);
  }

  pushFrame(frame: Frame, bytes: number, session?: Session): void {
    let run = this.#openRun;
    if (!run || run.session !== session) {
      run = this.#openRun = { session, frames: new PackedQueue(FOR_SIZE), bytes: 0 };
      this.#entries.set(run.frames!, run);
    }
    run.frames!.push(frame);
    this.#count(run, bytes);
  }

  /** Puts what `push` pushes ahead of all that is queued. */
  prepend(push: () => void): void {
    const later = [...this.#entries];
    this.#entries.clear();
    this.#openRun = undefined;
    push();
    this.#openRun = undefined;
    for (const [key, entry] of later) this.#entries.set(key, entry);
  }

  /** Takes the first frame of a run. */
  shift(run: QueueEntry<Call, Session>): Frame {
    const frame = run.frames!.shift()!;
    this.#count(run, -byteLength(frame));
    if (run.bytes <= 0) this.remove(run.frames!);
    return frame;
  }

  /** Removes a call, or a run by its `frames`. The entry's `bytes` are then 0. */
  remove(key: object): void {
    const entry = this.#entries.get(key);
    if (!entry) return;
    this.#entries.delete(key);
    this.#count(entry, -entry.bytes);
    if (this.#openRun === entry) this.#openRun = undefined;
  }

  /** Removes all that is tied to `session`, or without one, all that is not tied to any. */
  removeAll(session?: Session): void {
    for (const [key, entry] of this.#entries) if (entry.session === session) this.remove(key);
  }

  #count(entry: QueueEntry<Call, Session>, bytes: number): void {
    entry.bytes += bytes;
    if (entry.session) this.#tiedBytes += bytes;
    else this.#freeBytes += bytes;
  }
}

/** The longest wait, in ms, between two polls. */
const MAX_POLL = 16;

/**
 * Gives how many bytes still have to leave, or `undefined` while there is no connection. It throws
 * if they never will.
 */
type Excess = () => number | undefined;

/**
 * Waits for a send buffer to shrink. A browser's socket has no event for that, so this polls, and
 * less often the longer it takes. It stops while there is no connection, until `poll` is called.
 */
export class DrainPoller {
  readonly #waits = new Map<object, [Excess, Deferred]>();
  #stopPolling?: Cancel;

  /** Callers that give the same `key` share one promise. */
  until(key: object, excess: Excess): Promise<void> {
    let wait = this.#waits.get(key);
    if (!wait) {
      this.#waits.set(key, (wait = [excess, new Deferred()]));
      this.poll();
    }
    return wait[1].promise;
  }

  poll(delay = 1): void {
    let isFlowing = false;
    this.#stopPolling?.();
    for (const [key, [excess, drained]] of this.#waits) {
      try {
        const bytes = excess();
        if (bytes === undefined) continue;
        if (bytes > 0) {
          isFlowing = true;
          continue;
        }
        drained.resolve();
      } catch (error) {
        drained.reject(error);
      }
      this.#waits.delete(key);
    }
    if (!isFlowing) return;
    this.#stopPolling = startPollTimer(delay, () => this.poll(Math.min(delay * 2, MAX_POLL)));
  }
}
