import type { RpcError } from '../protocol/errors.js';
import { DEFAULT_LIMITS, limitError } from '../protocol/limits.js';
import { Deferred } from '../util/async.js';
import { IS_BROWSER_BUILD } from '../util/build.js';
import { byteLength } from '../util/bytes.js';
import { Queue } from '../util/collections.js';
import { PackedQueue } from '../util/packed-queue.js';
import { TokenBucket, TURN_TIME } from '../util/timers.js';
import type { InboundCall } from './call.js';
import {
  type AccountHolder,
  hasSocket,
  type MemoryAccount,
  type ProtocolSettings,
} from './options.js';

/** What a running call takes in memory beside its message, and what a stream does. */
const RUNNING_OVERHEAD = 1500;
const STREAM_OVERHEAD = 8000;

/**
 * Decides, for one connection, whether a call starts now, waits its turn, or is refused. Calls
 * always start in the order that they came.
 */
export class CallScheduler implements AccountHolder {
  /** Only a server's have one. */
  readonly account: MemoryAccount | undefined;
  readonly #settings: ProtocolSettings;
  readonly #onWaitingChange: (() => void) | undefined;
  readonly #rate: TokenBucket | undefined;
  /** Handlers that have not returned. A cancelled one counts until it does. */
  #running = 0;
  /** How many of those are for requests. */
  #runningRequests = 0;
  #messageBytes = 0;
  #itemBytes = 0;
  /** What the running calls' own objects take. */
  #overheadBytes = 0;
  #unreadBytes = 0;
  /** The size of the responses that wait for the rest of their batch. */
  #gatheredBytes = 0;
  #dequeued = 0;
  /** Calls that `StartOrder` has delayed in this turn. They count as running even if synchronous. */
  #heldBack = 0;
  #backlog?: CallBacklog | undefined;
  #emptied?: Deferred | undefined;
  /** `starting` while `startWaiting` is on the stack, and `yielding` until the next turn. */
  #state: 'idle' | 'starting' | 'yielding' = 'idle';
  /** Time spent starting calls since the last yield, in ms. */
  #busy = 0;

  /** @param onWaitingChange Runs when `waitingBytes` has changed, so that a socket can be paused. */
  constructor(settings: ProtocolSettings, onWaitingChange?: () => void) {
    const rate = settings.limits.maxCallsPerSecond;
    this.#settings = settings;
    this.#onWaitingChange = onWaitingChange;
    this.account = IS_BROWSER_BUILD ? undefined : settings.budget?.openAccount(this);
    this.#rate = rate < Infinity ? new TokenBucket(rate, Math.max(rate, 1)) : undefined;
  }

  get waitingBytes(): number {
    return this.#backlog?.bytes ?? 0;
  }

  /** How many calls have left the backlog. It shows whether that is moving. */
  get dequeued(): number {
    return this.#dequeued;
  }

  /** Whether a cancel could arrive for anything. */
  get hasRequests(): boolean {
    return this.#requests > 0;
  }

  get runningBytes(): number {
    return this.#messageBytes + this.#overheadBytes + this.#itemBytes;
  }

  get totalBytes(): number {
    return this.runningBytes + this.waitingBytes + this.#gatheredBytes + this.#unreadBytes;
  }

  /** The size of the stream items that have come, and that their reader has not taken. */
  get unreadBytes(): number {
    return this.#unreadBytes;
  }

  /** The size of the messages that are running or waiting. */
  get heldBytes(): number {
    return this.#messageBytes + this.waitingBytes;
  }

  /** Whether a call that came now would start at once. */
  canStart(call: InboundCall): boolean {
    return !this.#backlog && this.#hasRoomFor(call);
  }

  /**
   * Passes a call to `starter`, now or later. Returns whether it has to wait.
   *
   * @param isAlone Whether its frame held no other message. The time that such a call takes is
   *   counted by the transport, which yields between frames.
   * @param text A notification's text, if the call can be restored from that.
   */
  submit(call: InboundCall, starter: CallStarter, isAlone: boolean, text?: string): boolean {
    const refusal = this.#checkConcurrency(call) ?? this.takeFromRate();
    if (refusal) starter.refuse(call, refusal);
    else if (!this.canStart(call)) return this.#enqueue(call, starter, text);
    else if (IS_BROWSER_BUILD || isAlone) starter.start(call);
    else this.#startTimed(call, starter);
    return false;
  }

  /** Counts one message against `maxCallsPerSecond`. Returns the error if it is past that. */
  takeFromRate(): RpcError | undefined {
    const retryAfter = this.#rate?.take();
    return retryAfter
      ? limitError('maxCallsPerSecond', this.#settings.limits, retryAfter)
      : undefined;
  }

  /** A handler has not finished synchronously. */
  onRunning(call: InboundCall): void {
    this.#countRunning(call, 1);
  }

  /** A handler for which `onRunning` was called has finished, and sent its response. */
  onFinished(call: InboundCall): void {
    this.#countRunning(call, -1);
    this.startWaiting();
  }

  /** Counts stream items that wait to be sent. `bytes` is negative once they have gone. */
  addItemBytes(bytes: number): void {
    this.#itemBytes += bytes;
    this.account?.update();
    if (bytes < 0) this.startWaiting();
  }

  /**
   * Counts responses that wait for the rest of their batch. `bytes` is negative once they have gone.
   * Returns how much there is.
   */
  addGatheredBytes(bytes: number): number {
    this.#gatheredBytes += bytes;
    this.account?.update();
    return this.#gatheredBytes;
  }

  /** `bytes` is negative once they have been read. */
  addUnreadBytes(bytes: number): void {
    this.#unreadBytes += bytes;
    this.account?.update();
  }

  /** Counts a call that has been started, but whose handler must wait. The result undoes that. */
  holdBack(): () => void {
    this.#heldBack++;
    return () => this.#heldBack--;
  }

  /** Resolves once no call is waiting. */
  whenNoneWaiting(): Promise<void> | undefined {
    return this.#backlog?.length ? (this.#emptied ??= new Deferred()).promise : undefined;
  }

  /** Offers each waiting call to `take`, in order, and keeps those for which it returns `false`. */
  withdraw(take: (call: InboundCall) => boolean): void {
    const backlog = this.#backlog;
    if (!backlog) return;
    const kept = (this.#backlog = new CallBacklog());
    for (let next; (next = backlog.peek()); backlog.shift()) {
      if (take(next.call)) next.call.respond();
      else kept.push(next.call, next.starter, next.text);
    }
    if (kept.length === 0) this.clear();
    else this.#onBacklogChange();
  }

  /** Forgets the waiting calls, and returns them. */
  clear(): CallBacklog | undefined {
    const backlog = this.#backlog;
    this.#backlog = undefined;
    this.#emptied?.resolve();
    this.#emptied = undefined;
    if (backlog) this.#onBacklogChange();
    return backlog;
  }

  /** Starts as many waiting calls as there is room for. */
  startWaiting(): void {
    if (!this.#backlog || this.#state !== 'idle') return;
    this.#state = 'starting';
    while (this.#state === 'starting' && this.#startNext());
    if (this.#state === 'starting') this.#state = 'idle';
    if (!this.#backlog?.length) {
      this.#emptied?.resolve();
      this.#emptied = undefined;
      // While every place is still taken the backlog stays, though it is empty. A request that
      // comes just behind a burst of notifications then waits too, and is not refused.
      if (this.#running < this.#settings.limits.maxConcurrent) this.#backlog = undefined;
    }
    this.#onBacklogChange();
  }

  /** Those that are running or waiting. */
  get #requests(): number {
    return this.#runningRequests + (this.#backlog?.requests ?? 0);
  }

  #countRunning({ id, size, resultWriter }: InboundCall, sign: 1 | -1): void {
    this.#running += sign;
    this.#messageBytes += sign * size;
    if (id) this.#runningRequests += sign;
    if (IS_BROWSER_BUILD) return;
    this.#overheadBytes += sign * (resultWriter ? STREAM_OVERHEAD : RUNNING_OVERHEAD);
    this.account?.update();
  }

  #onBacklogChange(): void {
    this.account?.update();
    this.#onWaitingChange?.();
  }

  #checkConcurrency({ id }: InboundCall): RpcError | undefined {
    const { limits, isConcurrencyHard } = this.#settings;
    // A call that `StartOrder` holds back counts as running, though its handler may turn out to be
    // synchronous and take no place at all. So while there are any, a call that finds no room waits
    // for them, where it would otherwise be refused.
    const mayWait =
      this.#heldBack > 0 || (!isConcurrencyHard && (!id || this.#backlog !== undefined));
    const isOver =
      (!mayWait && this.#running >= limits.maxConcurrent) ||
      // This bounds the requests that wait. A batch may wait just for its next turn, and must not
      // be refused for that under a low limit.
      (id !== undefined &&
        this.#requests >= Math.max(limits.maxConcurrent, DEFAULT_LIMITS.maxConcurrent));
    return isOver ? limitError('maxConcurrent', limits) : undefined;
  }

  #hasRoomFor({ size }: InboundCall): boolean {
    const { maxConcurrent, maxInFlightBytes } = this.#settings.limits;
    const isYielding = !IS_BROWSER_BUILD && this.#state === 'yielding';
    if (this.#running >= maxConcurrent || isYielding) return false;
    // While the running calls hold little, any call may start. Otherwise an idle stream, or items
    // that nobody reads, would keep a large message and all those behind it waiting for ever.
    const fits =
      this.#messageBytes + this.#itemBytes + size <= maxInFlightBytes ||
      this.#messageBytes < maxInFlightBytes / 8;
    return fits && (this.account?.mayStart() ?? true);
  }

  #enqueue(call: InboundCall, starter: CallStarter, text?: string): boolean {
    const { limits, role } = this.#settings;
    if (!hasSocket(role) && this.waitingBytes > limits.maxBufferedBytes) {
      starter.refuse(call, limitError('maxBufferedBytes', limits));
      return false;
    }
    (this.#backlog ??= new CallBacklog()).push(call, starter, text);
    this.#onBacklogChange();
    return true;
  }

  #startNext(): boolean {
    const next = this.#backlog?.peek();
    if (!next) return false;
    const { call, starter } = next;
    // A cancelled request will not run, so it needs no room.
    const isCancelled = call.id !== undefined && call.abortReason !== undefined;
    const { limits, isConcurrencyHard } = this.#settings;
    const isFull = this.#running >= limits.maxConcurrent && this.#heldBack === 0;
    const isRefused = !isCancelled && isConcurrencyHard && isFull;
    if (!isCancelled && !isRefused && !this.#hasRoomFor(call)) return false;
    this.#backlog!.shift();
    this.#dequeued++;
    if (isRefused) starter.refuse(call, limitError('maxConcurrent', limits));
    else if (IS_BROWSER_BUILD) starter.start(call);
    else this.#startTimed(call, starter);
    return true;
  }

  #startTimed(call: InboundCall, starter: CallStarter): void {
    // Only in a server are there other connections that must get their turn.
    const { turns } = this.#settings;
    if (!turns) return starter.start(call);
    const startedAt = performance.now();
    starter.start(call);
    this.#busy += performance.now() - startedAt;
    if (this.#busy < TURN_TIME) return;
    this.#busy = 0;
    this.#state = 'yielding';
    turns.wait(() => {
      this.#state = 'idle';
      this.startWaiting();
    }, Infinity);
  }
}

/** Where a call goes once its wait is over. One scheduler may serve several, as it does for POSTs. */
export interface CallStarter {
  start(call: InboundCall): void;
  refuse(call: InboundCall, error: RpcError): void;
  /** Makes the call again from the text of a notification that was already found valid. */
  restore(text: string): InboundCall;
}

interface WaitingCall {
  readonly call: InboundCall;
  readonly starter: CallStarter;
  readonly bytes: number;
  /** Set if it was kept as that. */
  readonly text?: string;
}

/** What a call's own objects take in memory, beside its message. */
const CALL_OVERHEAD = 512;
/** Marks the place, among the texts, of a call that is kept as an object. */
const PLACEHOLDER = '-';

/**
 * The calls that wait to start, in the order that they came. Nothing but their size limits how many
 * notifications wait, so those are kept as packed text, and parsed again when their turn comes.
 */
export class CallBacklog {
  bytes = 0;
  length = 0;
  /** How many of them are requests. */
  requests = 0;
  readonly #texts = new PackedQueue();
  readonly #objects = new Queue<WaitingCall>();
  #textStarter?: CallStarter;
  #first?: WaitingCall | undefined;

  /** With `text`, the call itself is not kept. All such calls must have the same `starter`. */
  push(call: InboundCall, starter: CallStarter, text?: string): void {
    const bytes = text ? byteLength(text) : call.size + CALL_OVERHEAD;
    this.bytes += bytes;
    this.length++;
    if (call.id) this.requests++;
    // The text may be a slice of a large pack, all of which it would keep alive. This copies it.
    this.#texts.push(text ? ` ${text}`.slice(1) : PLACEHOLDER);
    if (text) this.#textStarter = starter;
    else this.#objects.push({ call, starter, bytes });
  }

  peek(): WaitingCall | undefined {
    if (this.#first || this.length === 0) return this.#first;
    const text = this.#texts.shift() as string;
    if (text === PLACEHOLDER) return (this.#first = this.#objects.shift());
    const starter = this.#textStarter!;
    return (this.#first = { call: starter.restore(text), starter, bytes: byteLength(text), text });
  }

  /** Removes the call that `peek` gave. */
  shift(): void {
    this.bytes -= this.#first!.bytes;
    this.length--;
    if (this.#first!.call.id) this.requests--;
    this.#first = undefined;
  }
}
