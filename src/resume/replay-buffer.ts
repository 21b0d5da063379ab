import { parseIfContains } from '../protocol/codec/decoder.js';
import type { Encoder } from '../protocol/codec/encoder.js';
import { ACK, paramListOf } from '../protocol/messages.js';
import type { Cancel } from '../util/async.js';
import { byteLength, type Frame } from '../util/bytes.js';
import { startTimer } from '../util/timers.js';

interface FrameQueue extends Iterable<Frame> {
  push(frame: Frame): void;
  shift(): Frame | undefined;
}

/** How long, in ms, an ack is put off, so that a trickle of frames shares one. */
const ACK_DELAY = 50;

/**
 * One end's record of a session. It keeps each frame that was sent until the other end acknowledges
 * it, and acknowledges the frames that arrive. Frames carry no sequence numbers: TCP keeps their
 * order, so both ends can count them.
 */
export class ReplayBuffer<Frames extends FrameQueue = FrameQueue> {
  /** How many frames have arrived in this session. */
  receivedCount = 0;
  /** The unacknowledged frames, which are sent again after a resume. */
  readonly frames: Frames;
  /** The size of `frames`. */
  bytes = 0;
  /** Set by the other end's last ack. After it, `frames` are exactly those that will never arrive. */
  isFinished = false;
  readonly #ackBytes: number;
  readonly #encoder: Encoder;
  readonly #sendAck: (ack: string) => void;
  #sent: number;
  #acknowledged: number;

  #unackedInbound = 0;
  #stopAckTimer?: Cancel | undefined;

  /** @param sent How many frames left before the buffer existed. They cannot be sent again. */
  constructor(
    frames: Frames,
    ackBytes: number,
    encoder: Encoder,
    sendAck: (ack: string) => void,
    sent = 0,
  ) {
    this.frames = frames;
    this.#ackBytes = ackBytes;
    this.#encoder = encoder;
    this.#sendAck = sendAck;
    this.#sent = this.#acknowledged = sent;
  }

  /**
   * The size of the unacknowledged frames, less `ackBytes`. The other end may put off its ack until
   * it has had `ackBytes`, so that much does not count as back-pressure. It can be negative.
   */
  get backlog(): number {
    return this.bytes - this.#ackBytes;
  }

  record(frame: Frame): void {
    this.frames.push(frame);
    this.bytes += byteLength(frame);
    this.#sent++;
  }

  /** Takes any inbound frame. Returns `true` if it is for the peer, and `false` if it was an ack. */
  receive(frame: Frame): boolean {
    const control = parseIfContains(frame, ACK);
    if (control?.method === ACK) {
      const [count, isLast] = paramListOf(control);
      this.isFinished = this.acknowledge(count) && isLast === true;
      return false;
    }
    this.receivedCount++;
    this.#unackedInbound += byteLength(frame);
    if (this.#unackedInbound >= this.#ackBytes) this.#ackNow();
    else this.#stopAckTimer ??= startTimer(ACK_DELAY, () => this.#ackNow());
    return true;
  }

  /**
   * Frees the first `count` frames of the session. Returns whether `frames` now holds exactly the
   * rest, which it cannot if `count` is beyond what was sent, or below what was already freed.
   */
  acknowledge(count: unknown): boolean {
    if (!Number.isInteger(count) || (count as number) > this.#sent) return false;
    for (; this.#acknowledged < (count as number); this.#acknowledged++) {
      this.bytes -= byteLength(this.frames.shift()!);
    }
    return this.#acknowledged === count;
  }

  /** Call it when the socket is lost. The next handshake carries the count in place of an ack. */
  cancelPendingAck(): void {
    this.#stopAckTimer?.();
    this.#stopAckTimer = undefined;
    this.#unackedInbound = 0;
  }

  /** Tells the other end that we will read no more, so that it may send the rest to another server. */
  sendLastAck(): void {
    this.#sendAck(this.#encoder.control(ACK, `[${this.receivedCount},true]`));
  }

  #ackNow(): void {
    this.cancelPendingAck();
    this.#sendAck(this.#encoder.control(ACK, `[${this.receivedCount}]`));
  }
}
