// Follows one topic of the backplane's log, on behalf of all its readers on this node.

import type { Cancel } from '../../util/async.js';
import type {
  LogError,
  LogLimits,
  Position,
  TopicLog,
  TopicWatcher,
} from '../cluster/backplane.js';
import type { Entries, Entry, EntryPool } from './entry-pool.js';
import {
  cursorExpired,
  type Feed,
  type Follower,
  mayPrecede,
  parseCursor,
  wakeAll,
} from './store.js';

/** The most items that one read asks for, on behalf of a reader that is behind. */
const PAGE_ITEMS = 256;
/** The same at the end of the topic, where it must cover what all nodes append in a round trip. */
const TAIL_PAGE_ITEMS = 2048;

/** What the feeds of one node share. */
export interface FeedHost {
  readonly log: TopicLog;
  readonly limits: LogLimits;
  readonly pool: EntryPool;
  readonly renewalPeriod: number;
  readonly lease: number;
  onUnread(topic: string): void;
  onBusy(error: LogError): void;
}

/** A loop that is `stalled` has failed, and runs again at the next tick. */
type LoopState = 'idle' | 'running' | 'stalled';

/**
 * One topic of the log, while this node has readers of it. Two loops fill one cache for them all.
 * The first follows the end of the topic. The second fetches older items for readers that are
 * behind, so that those cannot delay the others.
 */
export class LogFeed implements Feed, Entries, TopicWatcher {
  readonly bySequence = new Map<number, Entry>();
  bytes = 0;
  head: Position | undefined;
  readonly #host: FeedHost;
  readonly #topic: string;
  readonly #unwatch: Cancel;
  readonly #followers = new Set<Follower>();
  /** The readers that wait for `head` or `#tail` to move. */
  readonly #waiting = new Set<Follower>();
  /** The readers that wait for the second loop, each with its position if it has started. */
  readonly #behind = new Map<Follower, Position | undefined>();
  readonly #loops: Record<'tail' | 'catchUp', LoopState> = { tail: 'idle', catchUp: 'idle' };
  /** How far the first loop has read. */
  #tail: Position | undefined;
  /** Whether the log may have items beyond `head`. */
  #mayHaveGrown = false;
  #renewAt: number;

  constructor(host: FeedHost, topic: string) {
    this.#host = host;
    this.#topic = topic;
    this.#renewAt = performance.now() + host.renewalPeriod;
    this.#unwatch = host.log.watch(topic, this);
  }

  join(follower: Follower): void {
    this.#followers.add(follower);
  }

  leave(follower: Follower): void {
    for (const group of [this.#followers, this.#waiting, this.#behind]) group.delete(follower);
    if (this.#followers.size > 0) return;
    this.#unwatch();
    this.#host.pool.clear(this);
    this.#host.onUnread(this.#topic);
  }

  next(position: Position, follower: Follower): Entry | undefined {
    const { head } = this;
    if (head && position.cursor !== head.cursor) {
      if (head.sequence - position.sequence > this.#host.limits.maxItems) throw cursorExpired();
      const entry = this.#cachedAfter(position);
      if (entry && entry.expiresAt > performance.now()) return entry;
      if (entry || !mayPrecede(position, head)) throw cursorExpired();
      const tail = this.#tail!;
      const isComing = position.cursor === tail.cursor || position.sequence > tail.sequence;
      if (!isComing) return void this.#enqueue(follower, position);
    }
    this.#waiting.add(follower);
    return undefined;
  }

  locate(follower: Follower): void {
    this.#enqueue(follower, undefined);
  }

  onHead(cursor: string): void {
    if (cursor === this.head?.cursor) return;
    const head = parseCursor(cursor);
    // The log was lost or rolled back, so the cache may hold items that it no longer has.
    if (this.head && !mayPrecede(this.head, head)) this.#host.pool.clear(this);
    this.head = head;
    this.#tail ??= head;
    this.#start('tail');
    wakeAll(this.#waiting);
  }

  onChange(cursor?: string): void {
    if (cursor !== undefined && cursor === this.head?.cursor) return;
    this.#mayHaveGrown = true;
    this.#start('tail');
  }

  onRefusal(error: unknown): void {
    for (const follower of this.#followers) follower.fail(error);
  }

  tick(now: number): void {
    if (now >= this.#renewAt || this.#loops.tail === 'stalled') this.#start('tail');
    if (this.#loops.catchUp === 'stalled') this.#start('catchUp');
  }

  #cachedAfter({ cursor, sequence }: Position): Entry | undefined {
    const entry = this.bySequence.get(sequence + 1);
    return entry?.previous === cursor ? entry : undefined;
  }

  #enqueue(follower: Follower, position: Position | undefined): void {
    this.#behind.set(follower, position);
    if (this.#loops.catchUp === 'idle') this.#start('catchUp');
  }

  #start(loop: 'tail' | 'catchUp'): void {
    if (this.#loops[loop] !== 'running') void this.#run(loop);
  }

  async #run(loop: 'tail' | 'catchUp'): Promise<void> {
    this.#loops[loop] = 'running';
    try {
      while (this.#followers.size > 0) {
        const step = loop === 'tail' ? this.#followTail() : this.#catchUp();
        if (!step) break;
        await step;
      }
      this.#loops[loop] = 'idle';
    } catch (error) {
      this.#loops[loop] = 'stalled';
      this.#mayHaveGrown = true;
      const { kind } = error as Partial<LogError>;
      if (kind === 'busy') this.#host.onBusy(error as LogError);
      else if (kind !== 'outage') this.onRefusal(error);
    }
  }

  /** Starts the next step of the first loop, if there is anything to do. */
  #followTail(): Promise<unknown> | undefined {
    const { log, lease, renewalPeriod } = this.#host;
    const tail = this.#tail;
    if (!tail || performance.now() >= this.#renewAt) {
      this.#mayHaveGrown = false;
      // A failed renewal stays due.
      const next = performance.now() + renewalPeriod;
      return log.renew(this.#topic, lease).then(() => (this.#renewAt = next));
    }
    if (!this.#mayHaveGrown && tail.cursor === this.head!.cursor) return undefined;
    this.#mayHaveGrown = false;
    return this.#fetch(tail, TAIL_PAGE_ITEMS, (last) => {
      if (!last) this.#host.pool.clear(this);
      this.#tail = last ?? this.head;
      wakeAll(this.#waiting);
    });
  }

  /** Starts the next step of the second loop, for the first reader that the cache cannot serve. */
  #catchUp(): Promise<unknown> | undefined {
    const { log, lease } = this.#host;
    for (const [follower, position] of this.#behind) {
      if (!position) {
        return log.renew(this.#topic, lease, follower.createdAt).then((cursor) => {
          this.#behind.delete(follower);
          follower.start(cursor === undefined ? undefined : parseCursor(cursor));
        });
      }
      if (!this.#cachedAfter(position)) return this.#fetchFor(follower, position);
      this.#behind.delete(follower);
      follower.wake();
    }
    return undefined;
  }

  #fetchFor(follower: Follower, position: Position): Promise<void> {
    // The page ends where the cache or the first loop begins, so that no item is fetched twice.
    const limit = Math.min(PAGE_ITEMS, this.#tail!.sequence - position.sequence);
    let count = 1;
    while (count < limit && !this.bySequence.has(position.sequence + count + 1)) count++;
    return this.#fetch(position, count, (last) => {
      if (last) {
        this.#behind.delete(follower);
        return follower.wake();
      }
      for (const [other, at] of this.#behind) {
        if (at?.cursor === position.cursor) other.fail(cursorExpired());
      }
    });
  }

  /**
   * Caches a page, and calls `then` with its end, or with `undefined` if `after` has expired. The
   * cache is trimmed only afterwards, so the readers that asked get on however full it is.
   */
  async #fetch(after: Position, count: number, then: (last?: Position) => void): Promise<void> {
    const { log, pool, limits } = this.#host;
    const items = await log.read(this.#topic, after, count);
    if (this.#followers.size === 0) return;
    let last = after;
    for (const item of items ?? []) {
      last = parseCursor(item.cursor);
      pool.add(this, last.sequence, item);
      pool.remove(this.bySequence.get(last.sequence - limits.maxItems));
    }
    then(items && last);
    pool.trim(limits.maxTotalBytes);
  }
}
