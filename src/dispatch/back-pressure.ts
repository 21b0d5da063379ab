import { overLimit, type ResolvedLimits } from '../protocol/limits.js';
import { type CloseInfo, overloaded } from '../transport/close-codes.js';
import type { Cancel } from '../util/async.js';
import { IS_BROWSER_BUILD } from '../util/build.js';
import { MIB } from '../util/bytes.js';
import { startInterval } from '../util/timers.js';
import type { ProtocolSettings } from './options.js';
import type { CallScheduler } from './scheduler.js';

/** The session whose socket is paused. */
export interface BackPressureHost {
  /** Whether a reply or an ack is due from the other end. */
  readonly expectsInput: boolean;
  /** Returns `false` if the socket cannot be paused. */
  setPaused(paused: boolean): boolean;
  /** Shows the other end's heartbeat that we are alive. */
  keepAlive(): void;
  fail(closeInfo: CloseInfo): void;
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
  readonly #scheduler: CallScheduler;
  readonly #limits: ResolvedLimits;
  readonly #tickPeriod: number;
  /** Only a server pauses for unread items. A client would stall its other calls by it. */
  readonly #pausesForUnread: boolean;
  #itemsRead = 0;
  #onStuck?: () => void;
  /** How many waits only a frame from the other end can end, such as those for a stream's credit. */
  #waitsForInput = 0;
  /** Runs while much is waiting. */
  #stopTicking?: Cancel | undefined;
  #lastProgress = 0;
  #stalledTicks = 0;
  #lastWaitingBytes = 0;
  #hasEnded = false;

  constructor(
    host: BackPressureHost,
    scheduler: CallScheduler,
    settings: ProtocolSettings & { keepAliveInterval: number },
  ) {
    this.#host = host;
    this.#scheduler = scheduler;
    this.#limits = settings.limits;
    this.#tickPeriod = settings.keepAliveInterval;
    this.#pausesForUnread = settings.role === 'server';
  }

  /**
   * Counts data that has arrived and that the user has not read. `bytes` is negative once it has
   * been. Returns `false` if there is too much, and this end does not slow its sender for that.
   *
   * @param onStuck Runs if no more can be read, and nothing that has been read is being taken.
   */
  addUnreadBytes(bytes: number, onStuck: () => void): boolean {
    const { maxBufferedBytes, maxMessageBytes } = this.#limits;
    this.#scheduler.addUnreadBytes(bytes);
    if (IS_BROWSER_BUILD || !this.#pausesForUnread) {
      return this.#scheduler.unreadBytes <= maxBufferedBytes + UNREAD_MESSAGES * maxMessageBytes;
    }
    this.#onStuck = onStuck;
    if (bytes < 0) this.#itemsRead++;
    this.update();
    return true;
  }

  /** Whether our own work cannot go on until a frame has come. */
  get expectsInput(): boolean {
    return this.#waitsForInput > 0 || this.#host.expectsInput;
  }

  /** Whether any of our streams waits for its reader. */
  hasUnreadStreams(): boolean {
    return this.#waitsForInput > 0;
  }

  /** Keeps the socket being read during a wait that only a frame from the other end can end. */
  async readDuring(wait: () => Promise<unknown>): Promise<void> {
    this.#waitsForInput++;
    this.onExpectInput();
    await wait();
    this.#waitsForInput--;
  }

  /** Call it when something was sent that the other end may have to answer. */
  onExpectInput(): void {
    if (this.#stopTicking) this.update();
  }

  /** Call it when the scheduler's `waitingBytes` has changed, or there is a new socket. */
  update(): void {
    if (this.#hasEnded) return;
    const scheduler = this.#scheduler;
    let waitingBytes = scheduler.waitingBytes;
    let progress = scheduler.dequeued;
    if (!IS_BROWSER_BUILD && this.#pausesForUnread) {
      waitingBytes += scheduler.unreadBytes;
      progress += this.#itemsRead;
    }
    const { maxBufferedBytes } = this.#limits;
    if (progress !== this.#lastProgress) this.#stalledTicks = 0;
    this.#lastProgress = progress;

    const pauseAbove = Math.min(PAUSE_ABOVE, maxBufferedBytes / 2);
    const paused = waitingBytes > pauseAbove && waitingBytes > this.#readAhead();
    const canPause = this.#host.setPaused(paused);
    // Judged by what waited before the last message, so that one may be larger than the limit.
    const overflows =
      waitingBytes > this.#lastWaitingBytes && this.#lastWaitingBytes > maxBufferedBytes;
    this.#lastWaitingBytes = waitingBytes;
    if (overflows && !canPause) {
      const reason = `${overLimit('maxBufferedBytes', this.#limits)}, waiting for handlers`;
      return this.#host.fail(overloaded(reason));
    }
    // Tick from below the mark, since a socket that is read slowly is paused only now and then.
    if (!canPause || waitingBytes <= pauseAbove / 2) this.#stopTicks();
    else this.#stopTicking ??= startInterval(this.#tickPeriod, () => this.#tick());
  }

  end(): void {
    this.#hasEnded = true;
    this.#stopTicks();
  }

  #stopTicks(): void {
    this.#stopTicking?.();
    this.#stopTicking = undefined;
  }

  #readAhead(): number {
    const half = this.#limits.maxBufferedBytes / 2;
    if (this.expectsInput) {
      return this.#isStalled ? half * 2 : half;
    }
    // The sender may have given up on the requests that hold the budget, in cancels still unread.
    return this.#isStalled && this.#scheduler.hasRequests ? half : 0;
  }

  get #isStalled(): boolean {
    return this.#stalledTicks * this.#tickPeriod >= STALL_TIME;
  }

  #tick(): void {
    this.#stalledTicks++;
    const isFull = !IS_BROWSER_BUILD && this.#lastWaitingBytes > this.#limits.maxBufferedBytes;
    if (isFull && this.#stalledTicks * this.#tickPeriod >= STUCK_TIME) this.#onStuck?.();
    this.update();
    // The sender's own pings are stuck behind its calls, so its heartbeat needs to hear from us.
    this.#host.keepAlive();
  }
}
