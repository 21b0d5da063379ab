import type { PositionListener } from '../../protocol/dispatch/start-position.js';
import { ErrorCode, RpcError } from '../../protocol/errors.js';
import { tracked } from '../../protocol/tracked.js';
import { Deferred, ignore, promiseTry } from '../../util/promise.js';
import { done, type Reader, type Step } from './reader.js';

/**
 * A `read()` with a `snapshot`. It reads through one `Reader` after another, and begins each that
 * has no cursor with a snapshot, whose cursor is where that reader starts.
 */
export class SnapshotReader {
  readonly #readFromNow: (listener: PositionListener) => Reader;
  readonly #snapshot: () => unknown;
  #reader: Reader | undefined;
  /** Calls of `next()` are answered one after another. */
  #lastStep: Promise<unknown> = Promise.resolve();
  #isDone = false;

  /** @param first The reader for the cursor that was given, if one was. */
  constructor(
    first: Reader | undefined,
    readFromNow: (listener: PositionListener) => Reader,
    snapshot: () => unknown,
  ) {
    this.#reader = first;
    this.#readFromNow = readFromNow;
    this.#snapshot = snapshot;
  }

  next(): Promise<Step> {
    const step = this.#lastStep.then(() => this.#take());
    this.#lastStep = step.then(ignore, () => this.return());
    return step;
  }

  return(): Promise<Step> {
    this.#isDone = true;
    return this.#reader?.return() ?? Promise.resolve(done());
  }

  async #take(): Promise<Step> {
    if (this.#isDone) return done();
    const snapshot = this.#reader ? undefined : await this.#startAfresh();
    try {
      return snapshot ?? (await this.#reader!.next());
    } catch (error) {
      if (!(error instanceof RpcError && error.code === ErrorCode.CursorExpired)) throw error;
      this.#reader = undefined;
      return this.#take();
    }
  }

  /** Resolves to `undefined` if the new reader ends first. Its own `next()` then tells how. */
  async #startAfresh(): Promise<Step | undefined> {
    const start = new Deferred<string>();
    const ended = new Deferred<undefined>();
    const reader = (this.#reader = this.#readFromNow({
      cursor: undefined,
      onPosition: start.resolve,
    }));
    reader.onEnd = () => ended.resolve(undefined);
    reader.open();
    const cursor = await Promise.race([ended.promise, start.promise]);
    if (cursor === undefined) return undefined;
    // The snapshot comes after the position, so that no change can fall between the two.
    const taken = promiseTry(this.#snapshot);
    const step = taken.then((value): Step => ({ done: false, value: tracked(cursor, value) }));
    // Through the race, `ended` would keep the snapshot in memory for as long as the reader lives.
    return Promise.race([ended.promise, step]).finally(() => (reader.onEnd = undefined));
  }
}
