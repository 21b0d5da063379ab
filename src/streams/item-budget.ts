import type { MemoryAccount } from '../dispatch/options.js';
import type { ResolvedLimits } from '../protocol/limits.js';
import type { Cancel } from '../util/async.js';
import { IS_BROWSER_BUILD } from '../util/build.js';
import { startPollTimer } from '../util/timers.js';

/** With no size to go by, this many streams may be making an item at once. */
const UNKNOWN_ITEMS = 1024;
/**
 * How long, in ms, a reservation holds others back. A stream that has made no item by then may be
 * an idle feed, whose next item could be hours away.
 */
const RESERVATION_TIME = 100;

/** Room for an item that is being made. */
export interface Reservation {
  readonly bytes: number;
  /** It has lapsed if this is no longer the budget's generation. */
  readonly generation: number;
}

/**
 * Keeps the items that a peer's streams have made, but not yet sent, within `maxInFlightBytes`.
 * An item's size is known only once it exists, so a stream reserves an estimate before it asks its
 * iterator for one.
 */
export class ItemBudget {
  readonly #limits: ResolvedLimits;
  readonly #account: MemoryAccount | undefined;
  /** Items that wait for the connection, and items that wait for their reader's credit. */
  #forConnection = 0;
  #forCredit = 0;
  #reserved = 0;
  #generation = 0;
  /** The size of the last item of any stream, which is the estimate for a stream's first. */
  #lastItemBytes = 0;
  /** The streams that wait for a reservation, each with its estimate. */
  readonly #waiting = new Map<(reservation: Reservation) => void, number>();
  #stopLapseTimer?: Cancel | undefined;

  constructor(limits: ResolvedLimits, account: MemoryAccount | undefined) {
    this.#account = IS_BROWSER_BUILD ? undefined : account;
    this.#limits = limits;
  }

  /** `bytes` is the size of the stream's last item. Returns `undefined` if there is no room now. */
  tryReserve(bytes: number | undefined, hasCredit: boolean): Reservation | undefined {
    const estimate = bytes ?? this.#firstEstimate();
    // Without credit an item may be held for ever, so such items get only half of the budget.
    const fits = hasCredit
      ? this.#hasRoomFor(estimate)
      : this.#fits(estimate, this.#limits.maxInFlightBytes / 2);
    return fits && this.#waiting.size === 0 ? this.#reserve(estimate) : undefined;
  }

  /** For a stream that has credit. Calls `onReserved` in its turn, unless cancelled first. */
  enqueue(bytes: number | undefined, onReserved: (reservation: Reservation) => void): Cancel {
    this.#waiting.set(onReserved, bytes ?? 0);
    this.#grant();
    return () => this.#waiting.delete(onReserved) && this.#grant();
  }

  /** Ends a reservation. `itemBytes` is the size of the item, if one was made. */
  release({ bytes, generation }: Reservation, itemBytes = this.#lastItemBytes): void {
    if (generation === this.#generation) this.#reserved -= bytes;
    this.#lastItemBytes = itemBytes;
    this.#grant();
  }

  /** Counts an item that waits for the connection. `bytes` is negative once it no longer does. */
  holdForConnection(bytes: number): void {
    this.#forConnection += bytes;
    if (bytes < 0) this.#grant();
  }

  /** As `holdForConnection`, for one that waits for its reader's credit. */
  holdForCredit(bytes: number): void {
    this.#forCredit += bytes;
    if (bytes < 0) this.#grant();
  }

  /** Estimates can be wrong. This is whether they were so wrong that no more items may be held. */
  get isOverdrawn(): boolean {
    const { maxInFlightBytes, maxBufferedBytes } = this.#limits;
    const held = this.#forConnection + this.#forCredit;
    return held > maxInFlightBytes + maxBufferedBytes || !!this.#account?.isOverdrawn;
  }

  get #used(): number {
    return this.#forConnection + this.#forCredit + this.#reserved;
  }

  #firstEstimate(): number {
    const { maxInFlightBytes } = this.#limits;
    const share = maxInFlightBytes < Infinity ? Math.floor(maxInFlightBytes / UNKNOWN_ITEMS) : 0;
    return Math.max(share, this.#lastItemBytes);
  }

  /** One item may always be on its way, however large it is and however many wait for credit. */
  #hasRoomFor(bytes: number): boolean {
    return this.#used === this.#forCredit || this.#fits(bytes, this.#limits.maxInFlightBytes);
  }

  #fits(bytes: number, maxBytes: number): boolean {
    return this.#used + bytes <= maxBytes && (this.#account?.hasRoomFor(bytes) ?? true);
  }

  #reserve(bytes: number): Reservation {
    this.#reserved += bytes;
    return { bytes, generation: this.#generation };
  }

  #grant(): void {
    for (const [onReserved, bytes] of this.#waiting) {
      const estimate = bytes || this.#firstEstimate();
      if (!this.#hasRoomFor(estimate)) break;
      this.#waiting.delete(onReserved);
      onReserved(this.#reserve(estimate));
    }
    if (this.#waiting.size > 0 && this.#reserved > 0) {
      this.#stopLapseTimer ??= startPollTimer(RESERVATION_TIME, () => this.#lapse());
    } else if (this.#stopLapseTimer) {
      this.#stopLapseTimer();
      this.#stopLapseTimer = undefined;
    }
  }

  #lapse(): void {
    this.#stopLapseTimer = undefined;
    this.#generation++;
    this.#reserved = 0;
    // Nothing came of the last round, so do not let one large item slow many idle feeds for long.
    this.#lastItemBytes = Math.floor(this.#lastItemBytes / 2);
    this.#grant();
  }
}
