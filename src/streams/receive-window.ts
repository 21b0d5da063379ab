import type { ResolvedLimits } from '../protocol/limits.js';
import { MIB } from '../util/bytes.js';

const INITIAL_ITEMS = 64;
/** Enough for 600,000 items a second over a link with a round trip of 50 ms. */
const MAX_ITEMS = 0x8000;
/** The most that growing may add to what a peer's streams together can be sent unread. */
const MAX_GROWTH_BYTES = 16 * MIB;

/**
 * A link lets a whole window through in each round trip. If a quarter of one takes longer than this,
 * in ms, it is the producer that is slow, and a larger window would only use up the peer's share.
 */
const LONGEST_ROUND_TRIP = 1000;

/** What the windows of one peer share. */
export interface WindowGrowth {
  /** The bytes that they have grown by, as estimated from their largest items. */
  grownBytes: number;
}

/**
 * Decides how much credit a stream's reader gives, and when. A window that the user did not set
 * doubles whenever the reader has run dry, since the link is then what holds the stream back.
 */
export class ReceiveWindow {
  /** How many items the producer may send ahead of the reader. */
  size: number;
  readonly #growth: WindowGrowth | undefined;
  readonly #maxGrowthBytes: number;
  /** Items read since credit was last sent. It is negative while a shrunk window is paid back. */
  #read = 0;
  #hasRunDry = false;
  #creditedAt = performance.now();
  #largestItem = 1;
  #grownBytes = 0;

  constructor(fixed: number | undefined, growth: WindowGrowth, limits: ResolvedLimits) {
    this.size = fixed === undefined ? INITIAL_ITEMS : fixed;
    this.#growth = fixed === undefined ? growth : undefined;
    this.#maxGrowthBytes = Math.min(MAX_GROWTH_BYTES, limits.maxBufferedBytes / 4);
  }

  /** @param isAwaited Whether the reader was waiting for this item, and had read others before it. */
  onItem(bytes: number, isAwaited: boolean): void {
    this.#largestItem = Math.max(this.#largestItem, bytes);
    this.#hasRunDry ||= isAwaited;
  }

  /** Counts an item that was read. Returns the credit to send now, if it is above 0. */
  onRead(): number {
    // A quarter of the window at a time, so that the producer seldom runs out.
    if (++this.#read < this.size / 4) return 0;
    const now = performance.now();
    const grows = this.#hasRunDry && now - this.#creditedAt < LONGEST_ROUND_TRIP;
    const credit = this.#read + this.#resize(grows ? this.size * 2 : this.size);
    this.#creditedAt = now;
    this.#hasRunDry = false;
    this.#read = Math.min(credit, 0);
    return credit;
  }

  /** Gives back its share of the peer's growth. */
  end(): void {
    this.#resize(INITIAL_ITEMS);
  }

  /** Moves as near to `wanted` as the bounds allow, and returns the change. */
  #resize(wanted: number): number {
    if (!this.#growth) return 0;
    const room = this.#maxGrowthBytes - this.#growth.grownBytes + this.#grownBytes;
    const size = Math.min(wanted, MAX_ITEMS, INITIAL_ITEMS + Math.floor(room / this.#largestItem));
    const change = size - this.size;
    const grownBytes = (size - INITIAL_ITEMS) * this.#largestItem;
    this.#growth.grownBytes += grownBytes - this.#grownBytes;
    this.#grownBytes = grownBytes;
    this.size = size;
    return change;
  }
}
