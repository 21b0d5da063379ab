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
  /** The first `next()` of `#reader`, which is what makes it find its start. */
  #firstStep?: Promise<Step> | undefined;
  /** Calls of `next()` are answered one after another. */
  #lastStep: Promise<unknown> = Promise.resolve();
  #isDone = false;
  #stopWaitingForSnapshot?: () => void;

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
    this.#lastStep = step.catch(() => this.return());
    return step;
  }

  return(): Promise<Step> {
    this.#isDone = true;
    this.#stopWaitingForSnapshot?.();
    return this.#reader?.return() ?? Promise.resolve(done());
  }

  async #take(): Promise<Step> {
    if (this.#isDone) return done();
    if (!this.#reader) return this.#startAfresh();
    const step = this.#firstStep ?? this.#reader.next();
    this.#firstStep = undefined;
    try {
      return await step;
    } catch (error) {
      if (!(error instanceof RpcError && error.code === ErrorCode.CursorExpired)) throw error;
      this.#reader = undefined;
      return this.#take();
    }
  }

  async #startAfresh(): Promise<Step> {
    const start = new Deferred<string>();
    this.#reader = this.#readFromNow({ cursor: undefined, onPosition: start.resolve });
    const firstStep = (this.#firstStep = this.#reader.next());
    const cursor = await Promise.race([start.promise, firstStep]);
    // Without a position, the reader has ended.
    if (typeof cursor !== 'string' || this.#isDone) return done();
    // The snapshot comes after the position, so that no change can fall between the two.
    return new Promise((resolve, reject) => {
      this.#stopWaitingForSnapshot = () => resolve(done());
      firstStep.then((step) => step.done && resolve(step), ignore);
      promiseTry(this.#snapshot).then(
        (value) => resolve({ done: false, value: tracked(cursor, value) }),
        reject,
      );
    });
  }
}
