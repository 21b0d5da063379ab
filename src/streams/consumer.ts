import type { PeerCore } from '../peer/core.js';
import { ConnectionClosedError } from '../peer/errors.js';
import type { CallHandle, CallListener, Scope } from '../peer/outbox.js';
import type { Session } from '../peer/session.js';
import { isShutdownRefusal, ProtocolError, RpcError, type Violation } from '../protocol/errors.js';
import { overLimit } from '../protocol/limits.js';
import { createRequest, STREAM, STREAM_CREDIT, withAttributes } from '../protocol/messages.js';
import { assertCursor, isCursor } from '../protocol/tracked.js';
import {
  BROWSER_CODE_OFFSET,
  CLOSE_MESSAGE_TOO_BIG,
  type CloseInfo,
} from '../transport/close-codes.js';
import { abortReason, type Cancel, onAbort } from '../util/async.js';
import { IS_BROWSER_BUILD } from '../util/build.js';
import { assert } from '../util/checks.js';
import { stateFor } from '../util/collections.js';
import { quote } from '../util/errors.js';
import { AsyncQueue, type AsyncQueueHooks } from '../util/iterators.js';
import { isPositiveInteger, type JsonObject } from '../util/objects.js';
import { startTimer } from '../util/timers.js';
import { ReceiveWindow, type WindowGrowth } from './receive-window.js';
import { cursorIgnored, StreamCursors } from './tracking.js';

/** Streams that were refused together come back at random within this many ms. */
const RETRY_SPREAD = 1000;

export interface StreamOptions<Cursor extends string | undefined = string | undefined> {
  /** Ends the loop with the signal's reason, and stops the producer. */
  signal?: AbortSignal | undefined;
  /** How many items the producer may send ahead of the reader. By default it starts at 64, and grows. */
  window?: number | undefined;
  /**
   * Reads a tracked stream from after this position, which an earlier `stream.cursor` gave. Even
   * `undefined` says that the stream is tracked, and so may be opened again before any answer has come.
   */
  cursor?: Cursor;
  /** Non-standard top-level members for the message. A handler has them as `context.attributes`. */
  attributes?: Record<string, unknown> | undefined;
}

/** What all the consumers of one peer share. */
class ConsumerGroup implements WindowGrowth {
  grownBytes = 0;
  readonly open = new Set<StreamConsumer>();

  /**
   * One stream's reader may be waiting for items that are behind those of another, which is only to
   * be read afterwards. Nothing would ever end that, so the stream that holds the most fails.
   */
  readonly onStuck = (): void => {
    if (IS_BROWSER_BUILD) return;
    const consumers = [...this.open].sort((a, b) => b.items.bytes - a.items.bytes);
    const isStarving = consumers.some(({ items }) => items.hasWaitingReader);
    if (isStarving && consumers[0]!.items.bytes > 0) consumers[0]!.failUnread();
  };
}

const groupOf = /* @__PURE__ */ stateFor<PeerCore, ConsumerGroup>(() => new ConsumerGroup());

/**
 * The reading end of one stream. It queues the items, and sends credit as they are read. A tracked
 * stream is a series of requests, one on each connection, which all fill the same queue.
 */
export class StreamConsumer implements AsyncQueueHooks, CallListener {
  /** What the user iterates over. Every failure comes out of it, even a bad option. */
  readonly items: AsyncQueue;
  readonly cursors: StreamCursors;
  readonly #core: PeerCore;
  readonly #group: ConsumerGroup;
  readonly #method: string;
  readonly #params: unknown;
  readonly #options: StreamOptions;
  readonly #scope: Scope;
  readonly #window: ReceiveWindow;
  /** The present request. There is none while a tracked stream waits to be opened again. */
  #call?: CallHandle | undefined;
  /** Ends that wait. */
  #stopWaiting?: Cancel | undefined;
  /** Where the last item came from. It takes the credit, and counts the items that are unread. */
  #session?: Session;
  /** Whether the other end has shown that it knows streams, by a start or an item. */
  #started = false;
  /** How many items the producer may still send. */
  #credit: number;
  /** Credit that waits for the present request's first item, before which it could be lost. */
  #unsentCredit = 0;
  /** Whether the present request has had an item. */
  #hasItems = false;
  /** Whether the last connection ended over a message that was too large, with no item since. */
  #wasTooBig = false;
  /** The size of the queued items, as far as it has been given to `addUnreadBytes`. */
  #unreadBytes = 0;
  #isReopened = false;
  /** Whether a handler may have run for any of its requests. */
  #mayHaveRun = false;
  /** Set from a reopening until a position or a tracked item shows that its cursor was heeded. */
  #isCursorInDoubt = false;

  constructor(
    core: PeerCore,
    method: string,
    params: unknown,
    options: StreamOptions,
    scope: Scope,
  ) {
    this.items = new AsyncQueue(this, options.signal);
    this.cursors = new StreamCursors(options);
    this.#core = core;
    this.#group = groupOf(core);
    this.#method = method;
    this.#params = params;
    this.#options = { signal: options.signal, attributes: options.attributes };
    this.#scope = scope;
    this.#window = new ReceiveWindow(options.window, this.#group, core.settings.limits);
    this.#credit = this.#window.size;
    if (!IS_BROWSER_BUILD) this.#group.open.add(this);
    this.#request();
  }

  /** Sends the `rpc.stream` request, whose reply will end the stream. */
  #request(timeout?: number): void {
    const { outbox } = this.#core;
    const method = this.#method;
    const { signal, attributes } = this.#options;
    const cursor = this.cursors.lastReceived;
    try {
      assert(isPositiveInteger(this.#credit), 'window must be an integer above 0');
      const params: unknown[] = [
        method,
        createRequest(method, this.#params).params ?? null,
        this.#credit,
      ];
      if (cursor !== undefined) {
        assertCursor(cursor);
        params.push(cursor);
      } else if (this.#mayHaveRun) params.push(null, true);
      const message = withAttributes(createRequest(STREAM, params), attributes);
      const call = outbox.request(message, { signal, timeout }, this, this.#scope, method);
      // If the write failed, the stream has already been opened again.
      this.#call ??= call;
      // With a cursor it is tracked from its start, so a closing server may end it before any item.
      if (cursor !== undefined) outbox.mayRunAndBeRefused(call);
    } catch (error) {
      this.#end({ error });
    }
  }

  /** Opens a tracked stream again, after what has arrived. It waits as long as the peer redials. */
  #reopen(): void {
    this.#leaveRequest();
    this.#started = false;
    this.#isReopened = true;
    this.#isCursorInDoubt = this.cursors.lastReceived !== undefined;
    // The unread items keep their share of the window. A request needs some, so one may be borrowed.
    const credit = this.#credit + this.#unsentCredit;
    this.#credit = Math.max(1, credit);
    this.#unsentCredit = credit - this.#credit;
    this.#request(Infinity);
  }

  /** From here on the stream may take as long as it likes. A repeated start gives a `position`. */
  onStart(position?: unknown): void {
    this.#started = true;
    this.#core.outbox.stopTimeout(this.#call!);
    if (position !== null && !isCursor(position)) return;
    this.#onHandlerRun();
    this.cursors.setPosition(position ?? undefined);
  }

  /** `violation` is set if the item broke a limit, which fails the stream. */
  onItem(
    value: unknown,
    cursor: unknown,
    size: number,
    session: Session,
    violation: Violation,
  ): void {
    const { outbox } = this.#core;
    if (this.#credit-- === 0) {
      violation = new ProtocolError('stream', `${quote(this.#method)} sent past its credit`);
    }
    if (violation) return outbox.cancel(this.#call!, violation);
    if (!this.#hasItems) {
      this.onStart();
      // An end that knows no cursors, as early 0.1.0, would give the stream again from its start.
      if (this.#isCursorInDoubt && !isCursor(cursor))
        return outbox.cancel(this.#call!, cursorIgnored());
      this.#onHandlerRun();
      this.#reportUnread(0);
      this.#session = session;
      this.#wasTooBig = false;
    }
    this.#window.onItem(size, this.#hasItems && this.items.hasWaitingReader);
    this.#hasItems = true;
    this.cursors.onItem(isCursor(cursor) ? cursor : undefined);
    this.items.push(value, size);
    this.#sendCredit();
    if (!this.items.ended && !this.#reportUnread(this.items.bytes)) this.failUnread();
  }

  /** Ends the stream, after the items that it holds, because those are too many. */
  failUnread(): void {
    const limit = overLimit('maxBufferedBytes', this.#core.settings.limits);
    this.#cancel(new ProtocolError('stream', `${quote(this.#method)} is not being read. ${limit}`));
  }

  onTake(): void {
    this.cursors.onRead();
    if (!IS_BROWSER_BUILD && this.items.ended) setLeftover(this.#session, this.items);
    if (this.items.ended) return;
    this.#reportUnread(this.items.bytes);
    this.#unsentCredit += Math.max(0, this.#window.onRead());
    this.#sendCredit();
  }

  onReturn(): void {
    this.#cancel(undefined);
  }

  onDiscard(): void {
    if (!IS_BROWSER_BUILD) setLeftover(this.#session, this.items);
  }

  resolve(): void {
    this.#onReply({});
  }

  reject(error: unknown): void {
    if (this.#options.signal?.aborted) return this.#end({ error });
    // A stream of an unfinished `onOpen` belongs to that session, and the hook will run again.
    const mayGoOn = this.cursors.isTracked && !this.#scope.session;
    // All the streams come back at once, and the user has no way to space them out.
    const delay = this.#isReopened && !this.#hasItems ? rateLimitDelay(error) : undefined;
    const isRefused = mayGoOn && (isShutdownRefusal(error) || delay);
    if (isRefused && this.#call?.session?.isDraining) this.#reopen();
    else if (isRefused) this.#waitToReopen(delay);
    else if (mayGoOn && this.#isWorthReopening(error)) {
      this.#mayHaveRun = true;
      this.#reopen();
    } else if (error instanceof RpcError) this.#onReply({ error });
    else this.#end({ error });
  }

  #onHandlerRun(): void {
    this.#mayHaveRun = true;
    this.#isCursorInDoubt = false;
    this.#core.outbox.mayRunAndBeRefused(this.#call!);
  }

  #cancel(error: unknown): void {
    if (this.#call) this.#core.outbox.cancel(this.#call, error);
    else this.#end({ error });
  }

  #end(ending: { error?: unknown }): void {
    // What is left belongs to the user now, who may never read it, so it must not pause the socket.
    if (!IS_BROWSER_BUILD) setLeftover(this.#session, this.items);
    this.#reportUnread(0);
    this.#window.end();
    this.#leaveRequest();
    if (!IS_BROWSER_BUILD) this.#group.open.delete(this);
    this.items.end(ending);
  }

  #sendCredit(): void {
    const credit = this.#unsentCredit;
    if (credit <= 0 || !this.#hasItems) return;
    this.#unsentCredit = 0;
    this.#credit += credit;
    this.#session!.sendControl(STREAM_CREDIT, JSON.stringify([this.#call!.id, credit]));
  }

  #reportUnread(bytes: number): boolean {
    const change = bytes - this.#unreadBytes;
    this.#unreadBytes = bytes;
    return change === 0 || this.#session!.backPressure.addUnreadBytes(change, this.#group.onStuck);
  }

  #isWorthReopening(error: unknown): boolean {
    if (!(error instanceof ConnectionClosedError) || !error.sent) return false;
    // An item that is too large would otherwise end every connection, for ever.
    const isTooBig = [0, BROWSER_CODE_OFFSET].includes(error.closeCode - CLOSE_MESSAGE_TOO_BIG);
    const isRepeat = isTooBig && this.#wasTooBig;
    this.#wasTooBig = isTooBig;
    return !isRepeat && this.#core.state !== 'closed';
  }

  /** Waits for the end of the session, or for `delay` ms if that is sooner. */
  #waitToReopen(delay = Infinity): void {
    const core = this.#core;
    const { signal } = this.#options;
    const onSessionEnd = (closeInfo: CloseInfo): void => {
      if (core.state !== 'closed') this.#reopen();
      else this.#end({ error: new ConnectionClosedError(closeInfo, true) });
    };
    this.#leaveRequest();
    const waits = [
      core.watchSessions({ onSessionEnd }),
      startTimer(delay, () => this.#reopen()),
      signal && onAbort(signal, () => this.#end({ error: abortReason(signal) })),
    ];
    this.#stopWaiting = () => waits.forEach((stop) => stop?.());
  }

  #onReply(ending: { error?: unknown }): void {
    // An end that knows streams sends a start before any reply, even for an unknown method.
    this.#end(this.#started ? ending : { error: unsupported(this.#method, ending.error) });
  }

  #leaveRequest(): void {
    this.#stopWaiting?.();
    this.#call = this.#stopWaiting = undefined;
    this.#hasItems = false;
  }
}

/** A server goes on counting the items of a stream that has ended. A whole upload may be there. */
function setLeftover(session: Session | undefined, items: AsyncQueue): void {
  session?.inbox.scheduler.account?.setLeftover(items, items.bytes);
}

/** How a stream ends when the other end has no streams. */
function unsupported(method: string, cause: unknown): ProtocolError {
  const message = `Cannot stream ${quote(method)}: the other end refused ${STREAM}, as one without streams does`;
  const why = cause ? ` (${quote((cause as Error).message)})` : '';
  return new ProtocolError('stream', message + why, undefined, { cause });
}

/** How long to wait, in ms, if `error` is a refusal over `maxCallsPerSecond`. */
function rateLimitDelay(error: unknown): number | undefined {
  const { limit, retryAfter } = Object(error instanceof RpcError && error.data) as JsonObject;
  if (limit !== 'maxCallsPerSecond' || typeof retryAfter !== 'number') return undefined;
  return Math.max(1, retryAfter) + Math.random() * RETRY_SPREAD;
}
