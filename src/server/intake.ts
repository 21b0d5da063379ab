// The part of `maxTotalBytes` that is for messages which are being read, or wait to be parsed.

import type { ResolvedLimits } from '../protocol/limits.js';
import type { Cancel } from '../util/async.js';
import { microtask, startInterval } from '../util/timers.js';

/** Up to this share of `maxTotalBytes`, anybody may read on. */
const OPEN_SHARE = 1 / 8;
/**
 * Past that a message needs room for the whole of it, out of this share. If all of them read on bit by
 * bit, the memory could fill with halves, of which none could be finished.
 */
const RESERVED_SHARE = 1 / 4;
/** A message up to this size needs no room. It takes little more than the chunk that it begins in. */
const SMALL_MESSAGE = 0x20000;
/** Nor does this much of a message whose size is not known. */
const SMALL_START = 0x4000;

/** How often, in ms, the reserved messages are looked at while others wait. */
const TICK = 250;
/** A sender that keeps others waiting, and has sent nothing for this many ticks, is closed. */
const MAX_IDLE_TICKS = 20;

/** A socket, or the body of a POST. */
export interface Inlet {
  /** Whether we have stopped reading it, so that its silence is not its sender's doing. */
  readonly isPaused?: boolean;
  /** It has been given room, and may ask again. */
  resumeReading(): void;
  /** It is being held back. Its sender's own pings are stuck behind the message. */
  keepAlive?(): void;
  evict(): void;
}

interface Claim {
  /** The room that the message needs. */
  readonly bytes: number;
  /** How many claims came before it. */
  readonly place: number;
}

interface Reservation extends Claim {
  /** How much had come when it was granted, and how much has now. */
  readonly receivedBefore: number;
  received: number;
  isComplete: boolean;
  idleTicks: number;
}

/** Decides which of a server's large messages are read on, and which wait in the network. */
export class Intake {
  readonly #maxOpenBytes: number;
  readonly #maxReservedBytes: number;
  /** What a message of unknown size is given. */
  readonly #maxMessageBytes: number;
  /** What each inlet holds that has no reservation. */
  readonly #open = new Map<Inlet, number>();
  #openBytes = 0;
  readonly #reservations = new Map<Inlet, Reservation>();
  #reservedBytes = 0;
  /** Oldest first. */
  readonly #waiting = new Map<Inlet, Claim>();
  #claims = 0;
  #stopTicking?: Cancel | undefined;

  constructor(maxTotalBytes: number, { maxMessageBytes }: ResolvedLimits) {
    this.#maxOpenBytes = maxTotalBytes * OPEN_SHARE;
    this.#maxReservedBytes = maxTotalBytes * RESERVED_SHARE;
    this.#maxMessageBytes = Math.min(maxMessageBytes, Number.MAX_SAFE_INTEGER / 2);
  }

  /**
   * Records what `inlet` holds, and returns whether it may read on. If not, it has to `reserve`.
   *
   * @param messageBytes The size of its incomplete message: `Infinity` if not known, or 0 for none.
   */
  hold(inlet: Inlet, heldBytes: number, messageBytes: number): boolean {
    if (heldBytes === 0) return (this.release(inlet), true);
    const reservation = this.#reservations.get(inlet);
    // Its message has been parsed, and what is left is the start of the next, which has to queue.
    if (reservation && heldBytes < reservation.received / 2) this.release(inlet);
    else if (reservation) {
      if (heldBytes !== reservation.received) reservation.idleTicks = 0;
      reservation.received = heldBytes;
      reservation.isComplete = messageBytes === 0;
      return true;
    }
    this.#setOpenBytes(inlet, heldBytes);
    const isSmall = messageBytes <= SMALL_MESSAGE || heldBytes <= SMALL_START;
    return isSmall || (this.#openBytes <= this.#maxOpenBytes && !this.#waiting.has(inlet));
  }

  /** Has `inlet.resumeReading` called once there is room for its message, which is never at once. */
  reserve(inlet: Inlet, messageBytes: number): void {
    if (this.#waiting.has(inlet)) return;
    const bytes = messageBytes < Infinity ? messageBytes : this.#maxMessageBytes;
    this.#waiting.set(inlet, { bytes, place: this.#claims++ });
    this.#stopTicking ??= startInterval(TICK, () => this.#tick());
    microtask(() => this.#grant());
  }

  /** Its message has been parsed, or never will be. */
  release(inlet: Inlet): void {
    this.#setOpenBytes(inlet, 0);
    this.#reservedBytes -= this.#reservations.get(inlet)?.bytes ?? 0;
    const hadRoom = this.#reservations.delete(inlet);
    if (this.#waiting.delete(inlet) || hadRoom) microtask(() => this.#grant());
  }

  #setOpenBytes(inlet: Inlet, bytes: number): void {
    this.#openBytes += bytes - (this.#open.get(inlet) ?? 0);
    if (bytes > 0) this.#open.set(inlet, bytes);
    else this.#open.delete(inlet);
  }

  #grant(): void {
    for (let next; (next = this.#nextToGrant());) {
      const [inlet, claim] = next;
      const received = this.#open.get(inlet) ?? 0;
      this.#waiting.delete(inlet);
      this.#reservations.set(inlet, {
        ...claim,
        receivedBefore: received,
        received,
        isComplete: false,
        idleTicks: 0,
      });
      this.#reservedBytes += claim.bytes;
      this.#setOpenBytes(inlet, 0);
      inlet.resumeReading();
    }
    if (this.#waiting.size > 0) return;
    this.#stopTicking?.();
    this.#stopTicking = undefined;
  }

  /**
   * The smallest, if it fits. The oldest, however large, once all that came before it are through:
   * the smaller ones that overtake it might otherwise never leave it room.
   */
  #nextToGrant(): [Inlet, Claim] | undefined {
    const [oldest] = this.#waiting;
    if (!oldest) return undefined;
    let smallest = oldest;
    for (const entry of this.#waiting) if (entry[1].bytes < smallest[1].bytes) smallest = entry;
    if (this.#reservedBytes + smallest[1].bytes <= this.#maxReservedBytes) return smallest;
    const isDue = [...this.#reservations.values()].every(({ place }) => place > oldest[1].place);
    return isDue ? oldest : undefined;
  }

  #tick(): void {
    for (const inlet of this.#waiting.keys()) inlet.keepAlive?.();
    for (const [inlet, reservation] of this.#reservations) {
      if (reservation.isComplete) continue;
      if (!inlet.isPaused) {
        if (++reservation.idleTicks >= MAX_IDLE_TICKS) inlet.evict();
      } else if (reservation.received === reservation.receivedBefore) {
        // It may wait for its own handlers for long, and asks again when it reads on.
        this.release(inlet);
        this.#setOpenBytes(inlet, reservation.received);
      }
    }
  }
}
