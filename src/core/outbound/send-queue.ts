import { overLimit } from '../../protocol/limits.js';
import {
  CLOSE_ABNORMAL,
  CLOSE_TRY_AGAIN_LATER,
  type CloseInfo,
} from '../../transport/close-codes.js';
import type { Transport } from '../../transport/transport.js';
import { byteLength, type Frame } from '../../util/utf8.js';
import { ConnectionClosedError } from '../errors.js';
import type { PeerSettings } from '../settings.js';
import { DrainPoller } from './drain-poller.js';
import { OfflineQueue, type OutboundFrame, type SentFrame } from './offline-queue.js';
import type { Delivery } from './send-scope.js';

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
