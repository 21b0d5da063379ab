// Keeps a cluster's topics within `topics.maxTotalBytes` together. A script sees only its own
// partition, and a share for each would leave a topic far less than its quarter. So each node keeps
// an estimate of every partition, and when their sum is too large it trims those with the oldest items.

import type { LogLimits } from '../server/cluster/backplane.js';
import { PARTITIONS } from './topic-layout.js';

/** Trimming starts this far below the bound, and goes as far again. The gap is for what other nodes write. */
const MARGIN = 1 / 16;
/** A node looks at all partitions again once it has itself used up this much of the room that it saw. */
const SHARE_OF_ROOM = 1 / 16;
/** Once its estimates are old, others may have used that room. It then writes only this part of the bound. */
const SHARE_WHEN_STALE = 1 / 256;
/** Estimates are old after this many ms. It does not trim by old ones, since items also expire. */
const MAX_SURVEY_AGE = 1000;

/** The bytes of the topics with their items, and of the topics alone. Each has a bound. */
export type Measure = 'total' | 'overhead';
/** About the least that trimming a partition frees. It decides how many are trimmed at once. */
const LEAST_FREED: Record<Measure, number> = { total: 8192, overhead: 1024 };

/** What the script says of its partition. Times are in ms, by the clock of Redis. */
export interface Usage {
  readonly now: number;
  /** By how many bytes this run of the script has grown it. */
  readonly growth: number;
  readonly bytes: Record<Measure, number>;
  /** The time of its oldest item, and from when its idlest topic is idle. `Infinity` for none. */
  readonly oldest: Record<Measure, number>;
}

/** Asks a partition to come down to `bytes`, by dropping nothing newer than `until`. */
export interface Trim {
  readonly measure: Measure;
  readonly bytes: number;
  readonly until: number;
}

/** Runs the script on a partition, which calls `record` unless it fails. It never rejects. */
type Visit = (partition: number, trim?: Trim) => Promise<void>;

export class TopicBudget {
  readonly #limits: LogLimits;
  readonly #visit: Visit;
  readonly #usage = new Map<number, Usage>();
  /** What the clock of Redis was ahead of `performance.now`, at the last reply. */
  #clockOffset = 0;
  #surveyedAt = -Infinity;
  /** How much this node has written since its last survey, and how much it may. */
  #written = 0;
  #allowance = 0;

  constructor(limits: LogLimits, visit: Visit) {
    this.#limits = limits;
    this.#visit = visit;
  }

  record(partition: number, usage: Usage): void {
    this.#usage.set(partition, usage);
    this.#written += usage.growth;
    this.#clockOffset = usage.now - performance.now();
  }

  /** How much a partition's topics may take. While any topic is idle, it makes room afterwards. */
  maxOverheadOf(partition: number): number {
    const now = this.#now();
    let room = this.#limits.maxOverheadBytes;
    for (const [other, { bytes, oldest }] of this.#usage) {
      if (oldest.overhead <= now) return Infinity;
      if (other !== partition) room -= bytes.overhead;
    }
    return room;
  }

  /** Call it after each batch. */
  async enforce(): Promise<void> {
    const { maxTotalBytes, maxOverheadBytes } = this.#limits;
    if (maxTotalBytes === Infinity) return;
    const limit = maxTotalBytes * (1 - MARGIN);
    const isOver = this.#sum('total') > limit || this.#sum('overhead') > maxOverheadBytes;
    const isStale = performance.now() - this.#surveyedAt > MAX_SURVEY_AGE;
    const needsFresh = isOver || this.#written > maxTotalBytes * SHARE_WHEN_STALE;
    const surveys = this.#written > this.#allowance || (isStale && needsFresh);
    if (surveys) {
      await Promise.all(Array.from({ length: PARTITIONS }, (_, each) => this.#visit(each)));
      this.#surveyedAt = performance.now();
      this.#written = 0;
    }
    await this.#shrink('overhead', maxOverheadBytes, maxOverheadBytes);
    await this.#shrink('total', limit, maxTotalBytes * (1 - 2 * MARGIN));
    if (surveys) this.#allowance = Math.max(0, maxTotalBytes - this.#sum('total')) * SHARE_OF_ROOM;
  }

  /** Trims towards `target`, oldest first, until the sum is within `limit` or nothing more can go. */
  async #shrink(measure: Measure, limit: number, target: number): Promise<void> {
    /** The partitions that a trim has not made smaller, such as those of a master that is down. */
    const stuck = new Set<number>();
    for (let sum; (sum = this.#sum(measure)) > limit;) {
      const now = this.#now();
      const candidates = [...this.#usage]
        .map(([at, { bytes, oldest }]) => ({ at, bytes: bytes[measure], time: oldest[measure] }))
        .filter(({ at, time }) => time <= now && !stuck.has(at))
        .sort((a, b) => a.time - b.time);
      if (candidates.length === 0) return;
      const excess = sum - target;
      const count = Math.ceil(excess / LEAST_FREED[measure]);
      // As far as the next partition's oldest, or else as if the items had come at an even rate.
      const first = candidates[0]!.time;
      const until = candidates[count]?.time ?? first + ((now - first) * excess) / sum;
      const chosen = candidates.slice(0, count).filter(({ time }) => time <= until);
      const share = excess / chosen.reduce((total, { bytes }) => total + bytes, 0);
      const trims = chosen.map(async ({ at, bytes }) => {
        // A size, and not an amount to free, so that nodes which trim at once do not add up.
        await this.#visit(at, { measure, until, bytes: Math.max(0, bytes * (1 - share)) });
        const after = this.#usage.get(at)!;
        if (after.bytes[measure] >= bytes) stuck.add(at);
      });
      await Promise.all(trims);
    }
  }

  #sum(measure: Measure): number {
    let sum = 0;
    for (const { bytes } of this.#usage.values()) sum += bytes[measure];
    return sum;
  }

  #now(): number {
    return performance.now() + this.#clockOffset;
  }
}
