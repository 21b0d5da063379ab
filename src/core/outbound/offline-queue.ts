import { FOR_SIZE, PackedQueue } from '../../util/packed-queue.js';
import { byteLength, type Frame } from '../../util/utf8.js';
import type { Delivery } from './send-scope.js';

/** Follows one frame until it is written, so that its sender can withdraw it or ask if it left. */
export interface OutboundFrame {
  readonly delivery: Delivery;
  sent: boolean;
  /** Set on the frame of a request or a batch, which is not shared with any other. */
  readonly isFollowed?: boolean;
  /** Set if its sender gave up on it after it was written. */
  cancelled?: boolean;
}

/** A frame that has been written, and that may have to be written again. */
export interface SentFrame {
  readonly data: Frame;
  readonly frame: OutboundFrame;
}

/** One frame that its sender follows, or a run of frames that nobody does. */
interface Segment {
  readonly frames: Pick<PackedQueue, 'push' | 'shift'>;
  bytes: number;
}

/** A followed frame up to this long is not packed: the buffer would cost more than it saves. */
const MAX_UNPACKED = 0x800;

/**
 * The frames that wait for a connection, in order. They are kept off the heap, because a server may
 * hold such a queue for each of thousands of disconnected sessions.
 */
export class OfflineQueue {
  readonly bytes: Record<Delivery, number> = { anyConnection: 0, thisConnection: 0, expired: 0 };
  readonly #segments = new Map<OutboundFrame, Segment>();
  /** The key of the last segment, while more frames may join it. */
  #openRun?: OutboundFrame | undefined;

  push(data: Frame, bytes: number, delivery: Delivery, followed?: OutboundFrame): void {
    const joinsRun = !followed && this.#openRun?.delivery === delivery;
    const key = joinsRun ? this.#openRun! : (followed ?? { delivery, sent: false });
    if (!joinsRun) {
      const frames = followed && bytes <= MAX_UNPACKED ? [] : new PackedQueue(FOR_SIZE);
      this.#segments.set(key, { frames, bytes: 0 });
    }
    const segment = this.#segments.get(key)!;
    segment.frames.push(data);
    segment.bytes += bytes;
    this.bytes[delivery] += bytes;
    this.#openRun = followed ? undefined : key;
  }

  /** Puts frames ahead of all the others. */
  putBack(frames: readonly SentFrame[]): void {
    const later = [...this.#segments];
    this.#segments.clear();
    for (const { data, frame } of frames) this.push(data, byteLength(data), frame.delivery, frame);
    for (const [key, segment] of later) this.#segments.set(key, segment);
  }

  remove(key: OutboundFrame): void {
    this.bytes[key.delivery] -= this.#segments.get(key)?.bytes ?? 0;
    this.#segments.delete(key);
    if (this.#openRun === key) this.#openRun = undefined;
  }

  removeAll(delivery: Delivery): void {
    for (const key of this.#segments.keys()) if (key.delivery === delivery) this.remove(key);
  }

  /**
   * Takes out the frames one by one, or only those of one delivery. `canWrite` is asked before each
   * is taken. Frames that are pushed meanwhile are included.
   */
  flush(
    only: Delivery | undefined,
    canWrite: () => boolean,
    write: (data: Frame, key: OutboundFrame) => void,
  ): void {
    for (const [key, segment] of this.#segments) {
      if (only && key.delivery !== only) continue;
      while (this.#segments.has(key)) {
        if (!canWrite()) return;
        const data = segment.frames.shift()!;
        const bytes = byteLength(data);
        segment.bytes -= bytes;
        this.bytes[key.delivery] -= bytes;
        if (segment.bytes <= 0) this.remove(key);
        write(data, key);
      }
    }
  }
}
