import { overLimit, type ResolvedLimits } from '../protocol/limits.js';
import { CLOSE_TRY_AGAIN_LATER } from '../transport/close-codes.js';
import type { Transport } from '../transport/transport.js';
import type { Cancel } from '../util/async.js';
import { MIB } from '../util/bytes.js';
import { startInterval } from '../util/timers.js';
import type { CallScheduler } from './scheduler.js';

/** What `BackPressure` asks of its peer. */
export interface BackPressureHost {
  /** That of the current session. */
  scheduler(): CallScheduler;
  /** Whether our own work is waiting for a reply or a credit from the other end. */
  expectsInput(): boolean;
  /** No more can be read, and nothing that has been read is being taken. */
  onStuck(): void;
}

/** The socket is paused when this much waits. It is enough that handlers never run out of work. */
const PAUSE_ABOVE = MIB;
/** After this long, in ms, with no progress, the handlers may all be waiting for replies. */
const STALL_TIME = 1000;
/** And after this long with no more room either, they are not just slow. */
const STUCK_TIME = 5000;
/** A peer that does not pause for unread items keeps this many of the largest, beyond the limit. */
const UNREAD_MESSAGES = 4;

/**
 * Stops reading a socket while too much waits, so that TCP slows the sender down.
 *
 * A reply that we need may be behind the sender's unread calls, and a handler that awaits it would
 * then never make room for them. So while input is expected we read on, up to half of
 * `maxBufferedBytes`. The other half is read only when nothing moves any more. Were it not held
 * back, a steady sender would fill it, and leave no room to reach a reply.
 */
export class BackPressure {
  readonly #host: BackPressureHost;
  readonly #transport: Transport;
  readonly #limits: ResolvedLimits;
  readonly #tickPeriod: number;
  /** Stream items that their reader has not taken. */
  #unreadBytes = 0;
  #pausesForUnread = false;
  #itemsRead = 0;
  /** Runs while much is waiting. */
  #stopTicking?: Cancel | undefined;
  #lastProgress = 0;
  #stalledTicks = 0;
  #lastWaitingBytes = 0;

  constructor(
    transport: Transport,
    limits: ResolvedLimits,
    tickPeriod: number,
    host: BackPressureHost,
  ) {
    this.#host = host;
    this.#transport = transport;
    this.#limits = limits;
    this.#tickPeriod = tickPeriod;
  }

  /** As `ExtensionHost.addUnreadBytes`. With `pauses`, they count like calls that wait. */
  addUnreadBytes(bytes: number, pauses: boolean): boolean {
    const { maxBufferedBytes, maxMessageBytes } = this.#limits;
    this.#unreadBytes += bytes;
    this.#pausesForUnread = pauses;
    if (!pauses) return this.#unreadBytes <= maxBufferedBytes + UNREAD_MESSAGES * maxMessageBytes;
    if (bytes < 0) this.#itemsRead++;
    this.update();
    return true;
  }

  /** Call it when something was sent that the other end may have to answer. */
  onExpectInput(): void {
    if (this.#stopTicking) this.update();
  }

  /** Call it when the scheduler's `waitingBytes` has changed, or there is a new socket. */
  update(): void {
    const scheduler = this.#host.scheduler();
    const waitingBytes = scheduler.waitingBytes + (this.#pausesForUnread ? this.#unreadBytes : 0);
    const progress = scheduler.dequeued + this.#itemsRead;
    const { maxBufferedBytes } = this.#limits;
    if (progress !== this.#lastProgress) this.#stalledTicks = 0;
    this.#lastProgress = progress;

    const pauseAbove = Math.min(PAUSE_ABOVE, maxBufferedBytes / 2);
    const paused = waitingBytes > pauseAbove && waitingBytes > this.#readAhead();
    const canPause = this.#transport.setPaused?.(paused) ?? false;
    // Judged by what waited before the last message, so that one may be larger than the limit.
    const overflows =
      waitingBytes > this.#lastWaitingBytes && this.#lastWaitingBytes > maxBufferedBytes;
    this.#lastWaitingBytes = waitingBytes;
    if (overflows && !canPause) {
      const reason = `${overLimit('maxBufferedBytes', this.#limits)}, waiting for handlers`;
      return this.#transport.fail({ code: CLOSE_TRY_AGAIN_LATER, reason });
    }
    // Tick from below the mark, since a socket that is read slowly is paused only now and then.
    if (!canPause || waitingBytes <= pauseAbove / 2) this.stop();
    else this.#stopTicking ??= startInterval(this.#tickPeriod, () => this.#tick());
  }

  stop(): void {
    this.#stopTicking?.();
    this.#stopTicking = undefined;
  }

  #readAhead(): number {
    const half = this.#limits.maxBufferedBytes / 2;
    // With resume, `buffered` includes what is unacknowledged, and acks are input too.
    if (this.#host.expectsInput() || this.#transport.buffered > 0) {
      return this.#isStalled ? half * 2 : half;
    }
    // The sender may have given up on the requests that hold the budget, in cancels still unread.
    return this.#isStalled && this.#host.scheduler().hasRequests ? half : 0;
  }

  get #isStalled(): boolean {
    return this.#stalledTicks * this.#tickPeriod >= STALL_TIME;
  }

  #tick(): void {
    this.#stalledTicks++;
    const isFull = this.#lastWaitingBytes > this.#limits.maxBufferedBytes;
    if (isFull && this.#stalledTicks * this.#tickPeriod >= STUCK_TIME) this.#host.onStuck();
    this.update();
    // The sender's own pings are stuck behind its calls, so its heartbeat needs to hear from us.
    if (this.#transport.writable) this.#transport.keepAlive?.();
  }
}
