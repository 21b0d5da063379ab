import type { InboundCall, ResultWriter } from '../dispatch/call.js';
import type { Session } from '../peer/session.js';
import { ErrorCode, RpcError } from '../protocol/errors.js';
import { limitError } from '../protocol/limits.js';
import { STREAM_START } from '../protocol/messages.js';
import { isTracked, type Tracked } from '../protocol/tracked.js';
import {
  type Cancel,
  captureContext,
  type ContextRunner,
  Deferred,
  ignore,
  runIn,
} from '../util/async.js';
import { IS_BROWSER_BUILD } from '../util/build.js';
import { byteLength, type Frame } from '../util/bytes.js';
import { stateFor } from '../util/collections.js';
import { quote } from '../util/errors.js';
import { isAsyncIterable, openIterator } from '../util/iterators.js';
import { FOR_SIZE, PackedQueue } from '../util/packed-queue.js';
import { startTimer } from '../util/timers.js';
import { linkSignal, type StreamFinder, type StreamStart } from './finder.js';
import { ItemBudget, type Reservation } from './item-budget.js';
import { EventLoopYielder, ItemSender } from './item-sender.js';
import { cursorIgnored, ProducerTracking } from './tracking.js';

/** What all the producers of one session share. */
interface Shared {
  readonly sender: ItemSender;
  readonly budget: ItemBudget;
  readonly yielder: EventLoopYielder;
}

const sharedBy = /* @__PURE__ */ stateFor<Session, Shared>((session) => ({
  sender: new ItemSender(session),
  budget: new ItemBudget(session.owner.settings.limits, session.inbox.scheduler.account),
  yielder: new EventLoopYielder(session.owner.settings.turns),
}));

/** What the reader asked for. */
export interface StreamRequest {
  readonly window: number;
  readonly cursor: string | undefined;
  /** Whether the stream may have run before, and was lost before its reader had a position. */
  readonly isRepeat: boolean;
}

/** The sending end of one stream. It sends a handler's items as fast as credit and the socket allow. */
export class StreamProducer implements ResultWriter, StreamStart {
  readonly cursor: string | undefined;
  readonly #session: Session;
  readonly #shared: Shared;
  readonly #finder: StreamFinder | undefined;
  readonly #tracking: ProducerTracking;
  /** Middleware may read `context.cursor` of any stream, say to log it, so only the handler counts. */
  #isWatchingCursor = false;
  /** Whether anything has taken notice of the cursor, middleware included. */
  #isCursorUsed = false;
  readonly #call: InboundCall;
  /** As in the request, until the stream has a position or an item. */
  #isRepeat: boolean;
  #leaveFinder?: Cancel | undefined;
  /** Set on a repeat whose handler may be passing on a source that it reads from now. */
  #isFromSource?: (item: Tracked<unknown>) => boolean;
  #stopDoubt?: Cancel;
  /** How many more items the reader has asked for. */
  #credit: number;
  #lastItemBytes?: number;
  /** Closes the iterator, in the async context that it is read in. */
  #close?: () => Promise<unknown>;
  /** The async context outside the call's middleware, if the iterator is read inside it. */
  #outside?: ContextRunner;
  /** Settles when the iterator has finished its own clean-up. */
  #closed?: Promise<unknown>;
  #onCredit?: (() => void) | undefined;
  /** Ends the current wait, whatever it is for. */
  #interrupt?: (() => void) | undefined;

  constructor(
    session: Session,
    call: InboundCall,
    { window, cursor, isRepeat }: StreamRequest,
    finder: StreamFinder | undefined,
  ) {
    this.#session = session;
    this.#shared = sharedBy(session);
    this.#finder = IS_BROWSER_BUILD ? undefined : finder;
    this.#call = call;
    this.#credit = window;
    this.cursor = cursor;
    this.#isRepeat = isRepeat;
    this.#tracking = new ProducerTracking(cursor, (position) => {
      if (!call.expectsResponse) return;
      session.sendControl(STREAM_START, `[${call.id},${JSON.stringify(position)}]`);
    });
  }

  runHandler(start: () => unknown): unknown {
    this.#isWatchingCursor = true;
    if (this.#isRepeat) {
      if (!IS_BROWSER_BUILD) this.#leaveFinder = this.#finder?.addRepeat(this);
      // The handler may fail, and then nothing calls `stop`.
      void this.#call.whenEnded().then(() => this.#endRepeat());
    }
    const result = this.#runFindably(start);
    // From the handler's return until `write`, it is the middleware's turn again.
    const stopWatching = (): void => void (this.#isWatchingCursor = false);
    if (result instanceof Promise) result.then(stopWatching, stopWatching);
    else stopWatching();
    return result;
  }

  readCursor(): string | undefined {
    if (!this.#isCursorUsed) linkSignal(this.#call.signal, this);
    this.#isCursorUsed = true;
    if (this.#isWatchingCursor) this.#tracking.onCursorRead();
    this.#isWatchingCursor = false;
    return this.cursor;
  }

  onPosition(cursor: string): void {
    this.#endRepeat();
    this.#tracking.setPosition(cursor);
  }

  onSnapshot(): void {
    this.#endRepeat();
  }

  onReadFromNow(isFromSource: (item: Tracked<unknown>) => boolean, failAfter: number): void {
    if (!this.#isRepeat) return;
    const fail = (): void => this.#session.inbox.interrupt(this.#call, startLost());
    this.#isFromSource = isFromSource;
    if (failAfter === 0) fail();
    else if (failAfter < Infinity) this.#stopDoubt ??= startTimer(failAfter, fail);
  }

  /** Whether its reader would open it again, even if it has no position yet. */
  canGoOn(): boolean {
    return this.#tracking.canGoOn();
  }

  /** Calls `listener` once the stream could be ended here and go on elsewhere, which may be never. */
  whenTracked(listener: () => void): void {
    this.#tracking.whenTracked(listener);
  }

  write(result: unknown): Promise<void> {
    const bound = this.#call.lastIterable;
    this.#isWatchingCursor = true;
    if (bound && bound.visible === result) {
      // The whole loop runs in the iterable's context, which saves a switch for each item.
      this.#outside = captureContext();
      return runIn(bound.context, () => this.#sendItems(bound.source));
    }
    if (isAsyncIterable(result)) return this.#sendItems(result);
    const problem = `${quote(this.#call.context.method)} is not a stream: call it with request()`;
    throw new RpcError(ErrorCode.InvalidRequest, problem);
  }

  addCredit(credit: number): void {
    this.#credit += credit;
    this.#onCredit?.();
  }

  /** Runs a generator's `finally`: at once if it is paused, and else at its next `yield`. */
  stop(): void {
    this.#interrupt?.();
    if (!IS_BROWSER_BUILD) this.#tracking.end();
    this.#endRepeat();
    if (!this.#close) return;
    this.#closed ??= this.#close();
    // `#sendItems` reports a failure, but may not be awaiting this promise yet.
    this.#closed.catch(ignore);
  }

  #runFindably<T>(action: () => T): T {
    return this.#finder ? this.#finder.run(this, action) : action();
  }

  #endRepeat(): void {
    this.#isRepeat = false;
    this.#leaveFinder?.();
    this.#stopDoubt?.();
  }

  async #sendItems(iterable: AsyncIterable<unknown>): Promise<void> {
    const { budget, yielder } = this.#shared;
    const iterator = openIterator(iterable);
    const inside = captureContext();
    this.#close = () => runIn(inside, () => iterator.close());
    this.#call.onFirstRead();
    try {
      while (!this.#call.abortReason) {
        // Where there is room, the next item is taken before there is credit for it, so that the
        // end of the stream or an error needs none.
        const reservation =
          budget.tryReserve(this.#lastItemBytes, this.#credit > 0) ?? (await this.#waitForRoom());
        if (!reservation) return;
        let sending: Promise<void> | undefined;
        try {
          if (this.#call.abortReason) return;
          sending = this.#take(await this.#runFindably(iterator.next));
        } finally {
          budget.release(reservation, this.#lastItemBytes);
        }
        if (this.#closed) return;
        if (sending) await sending;
        const pause = yielder.step();
        if (pause) await pause;
      }
    } finally {
      this.stop();
      await this.#closed;
    }
  }

  /** Sends an item. Returns a promise if it has to wait. */
  #take(step: IteratorResult<unknown>): Promise<void> | undefined {
    if (step.done) this.#closed ??= Promise.resolve();
    if (step.done || this.#call.abortReason) return undefined;
    const { sender, budget } = this.#shared;
    const { encoder, limits } = this.#session.owner.settings;
    const item: unknown = step.value;
    const hasCursor = isTracked(item);
    if (this.cursor !== undefined) this.#checkCursorUse(this.cursor, hasCursor);
    if (this.#isRepeat && hasCursor && this.#isFromSource?.(item)) throw startLost();
    this.#endRepeat();
    const frame = hasCursor
      ? encoder.item(this.#call.id!, item.value, item.cursor)
      : encoder.item(this.#call.id!, item);
    const bytes = (this.#lastItemBytes = byteLength(frame));
    if (this.#credit > 0 && sender.isReady) return void this.#send(frame, bytes, hasCursor);
    if (budget.isOverdrawn) throw limitError('maxInFlightBytes', limits);
    return this.#sendLater(setAside(frame), bytes, hasCursor);
  }

  #checkCursorUse(cursor: string, isItemTracked: boolean): void {
    if (isItemTracked && !this.#isCursorUsed) this.#failIgnoredCursor();
    // A plain first item does not show the reader that its cursor was heeded, so a position does.
    const isFirst = this.#lastItemBytes === undefined;
    if (isFirst && !isItemTracked && this.#isCursorUsed) this.#tracking.setPosition(cursor);
  }

  /** A handler that never looked at its cursor cannot be going on from it, so items would be lost or doubled. */
  #failIgnoredCursor(): never {
    const { method } = this.#call.context;
    const problem = `${quote(method)} did not read context.cursor, so it cannot go on where its reader left off`;
    this.#session.report(new Error(`${problem}. Give a topic's read() { after: cursor }`), method);
    throw cursorIgnored();
  }

  #send(frame: Frame, bytes: number, hasCursor: boolean): void {
    this.#credit--;
    this.#shared.sender.send(frame, bytes);
    this.#tracking.onItemSent(hasCursor);
  }

  async #sendLater(frame: PackedQueue, bytes: number, hasCursor: boolean): Promise<void> {
    const { sender, budget } = this.#shared;
    const { scheduler } = this.#session.inbox;
    scheduler.addItemBytes(bytes);
    if (this.#credit === 0) {
      budget.holdForCredit(bytes);
      await this.#waitForCredit();
      budget.holdForConnection(bytes);
      budget.holdForCredit(-bytes);
    } else budget.holdForConnection(bytes);
    await this.#waitForOtherEnd((done) =>
      sender.enqueue(() => done(this.#send(frame.shift()!, bytes, hasCursor))),
    );
    budget.holdForConnection(-bytes);
    // This may start the calls that wait, which must not inherit this one's async context.
    const release = (): void => scheduler.addItemBytes(-bytes);
    if (this.#outside) await runIn(this.#outside, release);
    else release();
  }

  /** Resolves to `undefined` if the stream is stopped first. */
  async #waitForRoom(): Promise<Reservation | undefined> {
    if (this.#credit === 0) await this.#waitForCredit();
    return this.#wait((done) => this.#shared.budget.enqueue(this.#lastItemBytes, done));
  }

  #waitForCredit(): Promise<void> {
    return this.#waitForOtherEnd((done) => {
      this.#onCredit = done;
      return () => (this.#onCredit = undefined);
    });
  }

  /** A wait that only a frame from the other end can end, so the socket has to be read meanwhile. */
  #waitForOtherEnd(begin: (done: (value: void) => void) => Cancel): Promise<void> {
    return this.#session.backPressure.readDuring(() => this.#wait(begin));
  }

  /** Resolves to what `done` is given, or to `undefined` once the stream is stopped. */
  async #wait<T>(begin: (done: (value: T) => void) => Cancel): Promise<T | undefined> {
    if (this.#call.abortReason) return undefined;
    const outcome = new Deferred<T | undefined>();
    const cancel = begin(outcome.resolve);
    this.#interrupt = () => {
      cancel();
      outcome.resolve(undefined);
    };
    // `begin` may have sent an item, and a failed write stops the stream.
    if (this.#call.abortReason) this.#interrupt();
    const value = await outcome.promise;
    this.#interrupt = this.#onCredit = undefined;
    return value;
  }
}

function startLost(): RpcError {
  const message = 'The stream was lost before it had a position, so items may be missing';
  return new RpcError(ErrorCode.CursorExpired, message);
}

/** Keeps an item that has to wait off the heap, if it is long. Thousands of streams may each have one. */
function setAside(frame: Frame): PackedQueue {
  const queue = new PackedQueue(FOR_SIZE);
  queue.push(frame);
  return queue;
}
