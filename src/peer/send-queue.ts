import { overLimit } from '../protocol/limits.js';
import { CLOSE_ABNORMAL, CLOSE_TRY_AGAIN_LATER, type CloseInfo } from '../transport/close-codes.js';
import type { Transport } from '../transport/transport.js';
import { type Cancel, Deferred } from '../util/async.js';
import { byteLength, type Frame } from '../util/bytes.js';
import { FOR_SIZE, PackedQueue } from '../util/packed-queue.js';
import { startPollTimer } from '../util/timers.js';
import { ConnectionClosedError } from './errors.js';
import type { PeerSettings } from './settings.js';

/**
 * - `paused`: there is no connection, and everything is queued.
 * - `initializing`: the `onOpen` hook is running, and only `thisConnection` frames are written.
 * - `open`: everything is written.
 * - `holding`: the server is shutting down, and again only `thisConnection` frames are written.
 * - `closed`: everything is refused.
 */
type QueueState = 'paused' | 'initializing' | 'open' | 'holding' | 'closed';

/** Stands for the frames that nobody follows, which are notifications. */
const UNFOLLOWED: OutboundFrame = { delivery: 'anyConnection', sent: true };

/** Passes a peer's frames to its transport, and queues them in order while it cannot. */
export class SendQueue {
  /** Why the connection is down, while it is. */
  closeInfo?: CloseInfo | undefined;
  readonly #transport: Transport;
  readonly #settings: PeerSettings;
  readonly #onWrite: (data: Frame) => void;
  #state: QueueState = 'paused';
  #queue?: OfflineQueue | undefined;
  /**
   * Set from a reconnect until the send buffer is back under its limit. Meanwhile the limit is
   * doubled, because a full queue is written on top of all that resume has just sent again.
   */
  #catchingUp = false;
  #drainPoller?: DrainPoller;

  constructor(transport: Transport, settings: PeerSettings, onWrite: (data: Frame) => void) {
    this.#transport = transport;
    this.#settings = settings;
    this.#onWrite = onWrite;
  }

  /** Returns whether the frame was written or queued. If not, `refusal` says why. */
  send(data: Frame, delivery: Delivery, frame?: OutboundFrame): boolean {
    if (this.#canWrite(delivery)) return this.#checkBuffer() && this.#write(data, delivery, frame);
    if (this.#state === 'closed' || delivery === 'expired') return false;

    const queue = (this.#queue ??= new OfflineQueue());
    const queued = queue.bytes;
    const bytes = byteLength(data);
    const total = queued.anyConnection + queued.thisConnection + bytes;
    if (this.#transport.canQueue?.(total) === false) return false;
    // Each delivery has the limit to itself, so that a full queue of calls cannot block a login.
    if (queued[delivery] + bytes > this.#settings.limits.maxBufferedBytes) {
      // A caller is told that its call was refused, but nobody would notice a dropped reply.
      if (delivery === 'thisConnection') this.#transport.fail(this.#overflow());
      return false;
    }
    queue.push(data, bytes, delivery, frame);
    return true;
  }

  /** Sends a notification under a reserved name, such as a cancel. `params` is JSON text. */
  sendControl(method: string, params: string): void {
    this.send(this.#settings.encoder.control(method, params), 'thisConnection');
  }

  /** Why `send` has just returned `false`. */
  refusal(delivery: Delivery): CloseInfo {
    if (this.#state === 'closed') return this.closeInfo!;
    if (delivery === 'expired') return { code: CLOSE_ABNORMAL, reason: 'Lost during onOpen' };
    return this.#overflow();
  }

  /** Takes a frame back, if it is still queued. */
  withdraw(frame: OutboundFrame): void {
    this.#queue?.remove(frame);
  }

  /** Enters `state`, and writes the queued frames that it allows. Returns `false` if that failed. */
  unpause(state: 'initializing' | 'open'): boolean {
    const isUp = (): boolean => this.#state !== 'closed' && this.#transport.writable;
    if (!isUp()) return false;
    // Stay paused meanwhile, so that what a `frame` listener sends goes to the back of the queue.
    this.#state = 'paused';
    this.closeInfo = undefined;
    this.#catchingUp = true;
    this.#queue?.flush(
      state === 'initializing' ? 'thisConnection' : undefined,
      () => isUp() && this.#checkBuffer(),
      (data, frame) => this.#write(data, frame.delivery, frame),
    );
    if (!isUp()) return false;
    this.#state = state;
    this.#drainPoller?.poll();
    return true;
  }

  /** Queues ordinary calls from now on, until `unpause`. */
  hold(): void {
    if (this.#state === 'open') this.#state = 'holding';
  }

  /** Queues frames that were written and did not run, ahead of the rest. */
  putBack(frames: readonly SentFrame[]): void {
    if (frames.length > 0) (this.#queue ??= new OfflineQueue()).putBack(frames);
  }

  pause(closeInfo: CloseInfo): void {
    this.#state = 'paused';
    this.closeInfo = closeInfo;
  }

  /** Pauses, and drops the frames that were meant for the lost session only. */
  onSessionLost(closeInfo: CloseInfo): void {
    this.pause(closeInfo);
    this.#queue?.removeAll('thisConnection');
  }

  close(closeInfo: CloseInfo): void {
    this.#state = 'closed';
    this.closeInfo = closeInfo;
    this.#queue = undefined;
    this.#drainPoller?.fail(new ConnectionClosedError(closeInfo));
  }

  /** Whether such a frame would be written now, behind at most `level` unsent bytes. */
  isBelow(level: number, delivery: Delivery): boolean {
    return this.#canWrite(delivery) && this.#transport.buffered <= level;
  }

  /** Resolves once `isBelow` is true. Rejects if the peer closes first. */
  drain(level: number, delivery: Delivery): Promise<void> {
    if (this.#state === 'closed' || delivery === 'expired') {
      return Promise.reject(new ConnectionClosedError(this.refusal(delivery)));
    }
    this.#transport.flush();
    this.#drainPoller ??= new DrainPoller(() => this.#canWrite('thisConnection'));
    return this.#drainPoller.until(delivery + level, () => this.isBelow(level, delivery));
  }

  #canWrite(delivery: Delivery): boolean {
    const allowed =
      this.#state === 'open'
        ? delivery !== 'expired'
        : (this.#state === 'initializing' || this.#state === 'holding') &&
          delivery === 'thisConnection';
    return allowed && this.#transport.writable;
  }

  /**
   * Fails the connection, and returns `false`, if too much is unsent. It runs before a write, so
   * that one message may be larger than the limit.
   */
  #checkBuffer(): boolean {
    const transport = this.#transport;
    const limit = this.#settings.limits.maxBufferedBytes;

    if (transport.buffered > limit) {
      transport.flush();
      if (transport.buffered > (this.#catchingUp ? limit * 2 : limit)) {
        transport.fail(this.#overflow());
        return false;
      }
    } else if (this.#state === 'open') this.#catchingUp = false;
    return true;
  }

  #write(data: Frame, delivery: Delivery, frame?: OutboundFrame): boolean {
    if (frame) frame.sent = true;
    this.#transport.send(data, delivery === 'anyConnection' ? (frame ?? UNFOLLOWED) : undefined);
    // A failed write may have closed the peer.
    if (this.#state === 'closed') return false;
    this.#onWrite(data);
    return true;
  }

  #overflow(): CloseInfo {
    const reason = overLimit('maxBufferedBytes', this.#settings.limits);
    return { code: CLOSE_TRY_AGAIN_LATER, reason };
  }
}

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

/**
 * Which connection an outbound frame may travel on.
 *
 * - `anyConnection`: an ordinary call. It waits until a connection is open, whichever that is.
 * - `thisConnection`: a reply, cancel or credit, or a call made by the `onOpen` hook. It does not
 *   wait for that hook to finish, and it is dropped if the session is lost first.
 * - `expired`: a call made by an `onOpen` hook whose connection has been lost. It is refused.
 */
export type Delivery = 'anyConnection' | 'thisConnection' | 'expired';

/**
 * The delivery of every call made through one `Peer` handle. The handle that `onOpen` is given has
 * a scope of its own, whose delivery changes when the hook finishes or its connection is lost.
 */
export interface SendScope {
  delivery: Delivery;
}

export const ANY_CONNECTION: Readonly<SendScope> = { delivery: 'anyConnection' };
export const THIS_CONNECTION: Readonly<SendScope> = { delivery: 'thisConnection' };

/** The longest wait, in ms, between two polls. */
const MAX_POLL = 16;

/**
 * Waits for a send buffer to shrink. A browser's socket has no event for that, so this polls, and
 * less often the longer it takes. It stops while there is no connection, until `poll` is called.
 */
export class DrainPoller {
  readonly #waits = new Map<string, { isDone: () => boolean; deferred: Deferred }>();
  readonly #isFlowing: () => boolean;
  #stopPolling?: Cancel;

  constructor(isFlowing: () => boolean) {
    this.#isFlowing = isFlowing;
  }

  /** Resolves once `isDone` returns true. Callers that give the same `key` share one promise. */
  until(key: string, isDone: () => boolean): Promise<void> {
    let wait = this.#waits.get(key);
    if (!wait) {
      this.#waits.set(key, (wait = { isDone, deferred: new Deferred() }));
      this.poll();
    }
    return wait.deferred.promise;
  }

  poll(delay = 1): void {
    this.#stopPolling?.();
    for (const [key, { isDone, deferred }] of this.#waits) {
      if (isDone() && this.#waits.delete(key)) deferred.resolve();
    }
    if (this.#waits.size === 0 || !this.#isFlowing()) return;
    this.#stopPolling = startPollTimer(delay, () => this.poll(Math.min(delay * 2, MAX_POLL)));
  }

  fail(error: Error): void {
    this.#stopPolling?.();
    for (const { deferred } of this.#waits.values()) deferred.reject(error);
    this.#waits.clear();
  }
}
