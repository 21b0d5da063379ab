import { ErrorCode, RpcError } from '../../protocol/errors.js';
import { tracked, type Tracked } from '../../protocol/tracked.js';
import type { StreamFinder, StreamStart } from '../../streams/finder.js';
import { type Cancel, Deferred, ignore, onAbort, promiseTry } from '../../util/async.js';
import { Queue } from '../../util/collections.js';
import { finished } from '../../util/iterators.js';
import type { Position } from '../cluster/backplane.js';
import type { Entry } from './entry-pool.js';
import {
  cursorExpired,
  type Feed,
  type Follower,
  isTopicCursor,
  parseCursor,
  type Store,
} from './store.js';

export interface ReadOptions {
  /** The cursor of the last item that the reader has. Without one, reading starts from now. */
  after?: string | undefined;
  /** Ends the iteration, as `return()` does. */
  signal?: AbortSignal;
}

/** What the readers of one server share. */
export interface ReaderHost {
  /** The readers that are being iterated. */
  readonly readers: Set<Reader>;
  readonly streams: StreamFinder;
  /** Throws if topics cannot be used. */
  store(): Store;
  decode(entry: Entry): Tracked<unknown>;
}

type Step = IteratorResult<Tracked<unknown>>;

/** The items that hold a snapshot. They have a topic's cursor, but stand for all that came before it. */
const snapshots = new WeakSet<Tracked<unknown>>();

const isTopicItem = (item: Tracked<unknown>): boolean =>
  isTopicCursor(item.cursor) && !snapshots.has(item);

/**
 * One `read()`. It holds a position and no items. Until its first `next()` nothing refers to it, so
 * one that is never iterated is simply collected.
 */
export class Reader implements Follower {
  readonly createdAt = performance.now();
  onEnd?: (() => void) | undefined;
  readonly #host: ReaderHost;
  readonly #topic: string;
  readonly #options: ReadOptions;
  /** The calls of `next()` that have not been answered. */
  readonly #pulls = new Queue<Deferred<Step>>();
  /** A reader is `starting` from its first `next()` until it knows the topic's head. */
  #state: 'unread' | 'starting' | 'reading' | 'ended' = 'unread';
  readonly #head: ReturnType<Store['head']> | undefined;
  /** What the next call of `next()` rejects with. */
  #failure?: { error: unknown } | undefined;
  #position?: Position;
  #feed?: Feed | undefined;
  /** The stream that it is read for, if that can be found. */
  #stream?: StreamStart | undefined;
  /** Takes the start position, in place of the stream, for a read that begins with a snapshot. */
  readonly #onStart: ((cursor: string) => void) | undefined;
  #isAnnounced = false;
  #stopListening?: Cancel | undefined;

  constructor(
    host: ReaderHost,
    topic: string,
    options: ReadOptions,
    onStart?: (cursor: string) => void,
  ) {
    this.#host = host;
    this.#topic = topic;
    this.#options = options;
    this.#onStart = onStart;
    this.#stream = host.streams.find(options.signal);
    if (onStart) this.#stream?.onSnapshot();
    try {
      const store = host.store();
      if (options.after !== undefined) this.#position = parseCursor(options.after);
      this.#head = store.head(topic);
    } catch (error) {
      this.fail(error);
    }
  }

  /** Finds the start position without taking an item. Calls `onEnd` if it is too late for that. */
  open(): void {
    if (this.#state === 'ended') this.onEnd?.();
    else this.#join();
  }

  next(): Promise<Step> {
    if (this.#state === 'unread') this.#join();
    // An item that is there already needs no place in the queue.
    const item = this.#pulls.size === 0 ? this.#take() : undefined;
    if (item) return Promise.resolve({ done: false, value: item });
    const pull = new Deferred<Step>();
    this.#pulls.push(pull);
    if (this.#state === 'ended') this.#settlePulls();
    return pull.promise;
  }

  return(): Promise<Step> {
    this.#failure = undefined;
    this.end();
    return Promise.resolve(finished());
  }

  start(head: Position | undefined): void {
    if (this.#state !== 'starting') return;
    this.#state = 'reading';
    if (!this.#position) {
      if (!head) return this.fail(cursorExpired());
      this.#position = head;
      if (!this.#onStart) {
        this.#host.streams.onReadFromNow(this.#stream, isTopicItem, !('after' in this.#options));
      }
      this.#announce(head);
    }
    this.wake();
  }

  wake(): void {
    while (this.#pulls.size > 0) {
      const item = this.#take();
      if (!item) return;
      this.#pulls.shift()?.resolve({ done: false, value: item });
    }
  }

  fail(error: unknown): void {
    if (this.#state === 'ended') return;
    this.#failure = { error };
    this.end();
  }

  end(): void {
    this.#state = 'ended';
    this.#stopListening?.();
    this.#feed?.leave(this);
    this.#feed = this.#stream = this.#stopListening = undefined;
    this.#host.readers.delete(this);
    this.#settlePulls();
    this.onEnd?.();
  }

  #join(): void {
    const { signal } = this.#options;
    if (signal?.aborted) return this.end();
    this.#state = 'starting';
    this.#stream ??= this.#host.streams.find(signal);
    try {
      this.#feed = this.#host.store().join(this.#topic, this);
    } catch (error) {
      return this.fail(error);
    }
    this.#host.readers.add(this);
    this.#stopListening = signal && onAbort(signal, () => this.end());
    if (!(this.#head instanceof Promise)) return this.start(this.#head);
    void this.#head.then((head) => (head ? this.start(head) : this.#feed?.locate?.(this)));
  }

  /** Moves on by one item, if there is one. */
  #take(): Tracked<unknown> | undefined {
    if (this.#state !== 'reading') return undefined;
    const [feed, position] = [this.#feed!, this.#position!];
    try {
      const entry = feed.next(position, this);
      if (!this.#isAnnounced && (entry || position.cursor === feed.head?.cursor)) {
        this.#announce(position);
      }
      // Announcing may have ended this reader.
      if (!entry || !this.#feed) return undefined;
      // A copy, since the entry itself would keep its text in memory for as long as we are slow.
      this.#position = { cursor: entry.cursor, sequence: entry.sequence };
      return this.#host.decode(entry);
    } catch (error) {
      this.fail(error);
      return undefined;
    }
  }

  #announce({ cursor }: Position): void {
    this.#isAnnounced = true;
    if (this.#onStart) return this.#onStart(cursor);
    // A read that was given no `after` at all may be only a tool of the handler, whose cursors are
    // of another kind. A handler whose cursor has expired may start afresh, with `after: undefined`.
    const { after } = this.#options;
    const isForStream =
      after === undefined ? 'after' in this.#options : after === this.#stream?.cursor;
    if (isForStream) this.#stream?.onPosition(cursor);
  }

  #settlePulls(): void {
    for (let pull = this.#pulls.shift(); pull; pull = this.#pulls.shift()) {
      if (this.#failure) pull.reject(this.#failure.error);
      else pull.resolve(finished());
      this.#failure = undefined;
    }
  }
}

export type ReadFromNow = (onStart: (cursor: string) => void) => Reader;

/**
 * A `read()` with a `snapshot`. It reads through one `Reader` after another, and begins each that
 * has no cursor with a snapshot, whose cursor is where that reader starts.
 */
export class SnapshotReader {
  readonly #readFromNow: ReadFromNow;
  readonly #snapshot: () => unknown;
  #reader: Reader | undefined;
  /** Calls of `next()` are answered one after another. */
  #lastStep: Promise<unknown> = Promise.resolve();
  #isDone = false;

  /** @param first The reader for the cursor that was given, if one was. */
  constructor(first: Reader | undefined, readFromNow: ReadFromNow, snapshot: () => unknown) {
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
    return this.#reader?.return() ?? Promise.resolve(finished());
  }

  async #take(): Promise<Step> {
    if (this.#isDone) return finished();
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
    const reader = (this.#reader = this.#readFromNow(start.resolve));
    reader.onEnd = () => ended.resolve(undefined);
    reader.open();
    const cursor = await Promise.race([ended.promise, start.promise]);
    if (cursor === undefined) return undefined;
    // The snapshot comes after the position, so that no change can fall between the two.
    const taken = promiseTry(this.#snapshot);
    const step = taken.then((value): Step => {
      const item: Tracked<unknown> = tracked(cursor, value);
      snapshots.add(item);
      return { done: false, value: item };
    });
    // Through the race, `ended` would keep the snapshot in memory for as long as the reader lives.
    return Promise.race([ended.promise, step]).finally(() => (reader.onEnd = undefined));
  }
}
