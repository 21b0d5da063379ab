// The `Store` of a server that has a backplane.

import { type Cancel, ignore } from '../../util/async.js';
import type {
  EncodedValue,
  LogError,
  LogLimits,
  Position,
  TopicLog,
} from '../cluster/backplane.js';
import { EntryPool } from './entry-pool.js';
import { type FeedHost, LogFeed } from './log-feed.js';
import { type Feed, type Follower, parseCursor, startHousekeeping, type Store } from './store.js';

/** How often, in ms, the feeds retry what has failed, and see whether their lease is due. */
const TICK = 200;
/**
 * The longest time, in ms, between two renewals of a topic's lease. A renewal is also how a quiet
 * topic's readers learn that the log was emptied under them.
 */
const MAX_RENEWAL_PERIOD = 5000;
/** A lease lasts for this many periods, so that one late renewal does not end it. */
const PERIODS_PER_LEASE = 3;

/** The topics of a cluster, which are in the backplane's log. This node caches those that it reads. */
export class LogStore implements Store, FeedHost {
  readonly log: TopicLog;
  readonly limits: LogLimits;
  readonly pool: EntryPool;
  readonly renewalPeriod: number;
  readonly lease: number;
  readonly #report: (error: unknown) => void;
  readonly #feeds = new Map<string, LogFeed>();
  #stopTicking?: Cancel | undefined;
  #lastReportAt = -Infinity;

  constructor(log: TopicLog, limits: LogLimits, report: (error: unknown) => void) {
    this.log = log;
    this.limits = limits;
    this.pool = new EntryPool(limits.maxAge);
    this.renewalPeriod = Math.max(TICK, Math.min(MAX_RENEWAL_PERIOD, limits.maxAge / 4));
    this.lease = PERIODS_PER_LEASE * this.renewalPeriod;
    this.#report = report;
  }

  append(topic: string, value: EncodedValue): Promise<string> {
    return this.log.append(topic, value);
  }

  head(topic: string): Promise<Position | undefined> {
    const head = this.log.renew(topic, this.lease).then(parseCursor);
    // If the reader is ever iterated, `locate` tries again, and tells it of a lasting failure.
    return head.catch(ignore) as Promise<Position | undefined>;
  }

  join(topic: string, follower: Follower): Feed {
    const feed = this.#feeds.get(topic) ?? new LogFeed(this, topic);
    this.#feeds.set(topic, feed);
    this.#stopTicking ??= startHousekeeping(TICK, () => this.#tick());
    feed.join(follower);
    return feed;
  }

  /** There is nothing to free, since each feed went with its last reader. */
  close(): void {}

  onUnread(topic: string): void {
    this.#feeds.delete(topic);
    if (this.#feeds.size > 0) return;
    this.#stopTicking?.();
    this.#stopTicking = undefined;
  }

  /** Every feed meets the same error at every tick, so only some are reported. */
  onBusy(error: LogError): void {
    if (performance.now() - this.#lastReportAt < MAX_RENEWAL_PERIOD) return;
    this.#lastReportAt = performance.now();
    this.#report(error);
  }

  #tick(): void {
    this.pool.trim(this.limits.maxTotalBytes);
    if (!this.log.isReady) return;
    const now = performance.now();
    for (const feed of this.#feeds.values()) feed.tick(now);
  }
}
