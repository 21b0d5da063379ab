import type { ControlMessage } from '../dispatch/extension.js';
import { ConnectionClosedError } from '../peer/errors.js';
import type { ExtensionHost } from '../peer/extension.js';
import { OutboundCall } from '../peer/outbox.js';
import type { SendScope } from '../peer/send-queue.js';
import { isShutdownRefusal, ProtocolError, RpcError } from '../protocol/errors.js';
import { overLimit } from '../protocol/limits.js';
import { createRequest, STREAM, STREAM_CREDIT, withAttributes } from '../protocol/messages.js';
import { assertCursor, isCursor } from '../protocol/tracked.js';
import { BROWSER_CODE_OFFSET, CLOSE_MESSAGE_TOO_BIG } from '../transport/close-codes.js';
import { abortReason, type Cancel, onAbort } from '../util/async.js';
import { assert } from '../util/checks.js';
import { Queue } from '../util/collections.js';
import { quote } from '../util/errors.js';
import { AsyncQueue, type AsyncQueueHooks } from '../util/iterators.js';
import { isPositiveInteger } from '../util/objects.js';
import { startTimer } from '../util/timers.js';
import { ReceiveWindow, type WindowGrowth } from './receive-window.js';
import {
  afterItem,
  cursorIgnored,
  rateLimitDelay,
  type Tracking,
  unsupported,
} from './tracking.js';

export interface StreamOptions<Cursor extends string | undefined = string | undefined> {
  /** Ends the loop with the signal's reason, and stops the producer. */
  signal?: AbortSignal;
  /** How many items the producer may send ahead of the reader. By default it starts at 64, and grows. */
  window?: number;
  /**
   * Reads a tracked stream from after this position, which an earlier `stream.cursor` gave. Even
   * `undefined` says that the stream is tracked, and so may be opened again before any answer has come.
   */
  cursor?: Cursor;
  /** Non-standard top-level members for the message. A handler has them as `context.attributes`. */
  attributes?: Record<string, unknown>;
}

/** What all the consumers of one peer share. */
export interface ConsumerHost extends WindowGrowth {
  readonly host: ExtensionHost;
  /** The open streams, by the JSON of their request's id. Each adds and removes itself. */
  readonly consumers: Map<string, StreamConsumer>;
  /** The tracked streams that wait to be opened again, most often because their server is closing. */
  readonly suspended: Set<StreamConsumer>;
}

/**
 * The reading end of one stream. It queues the items, and sends credit as they are read. A tracked
 * stream is a series of requests, one on each connection, which all fill the same queue.
 */
export class StreamConsumer implements AsyncQueueHooks {
  /** What the user iterates over. Every failure comes out of it, even a bad option. */
  readonly items: AsyncQueue;
  readonly cursors: StreamCursors;
  readonly #shared: ConsumerHost;
  readonly #host: ExtensionHost;
  readonly #method: string;
  readonly #params: unknown;
  readonly #options: StreamOptions;
  readonly #scope: SendScope;
  readonly #window: ReceiveWindow;
  #call!: OutboundCall;
  #id = '';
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
  /** Set from a reopening until a position or a tracked item shows that its cursor was heeded. */
  #isCursorInDoubt = false;
  #stopWatchingSignal?: Cancel | undefined;
  #stopRetryTimer?: Cancel;

  constructor(
    shared: ConsumerHost,
    method: string,
    params: unknown,
    options: StreamOptions,
    scope: SendScope,
  ) {
    this.items = new AsyncQueue(this, options.signal);
    this.cursors = new StreamCursors(options);
    this.#shared = shared;
    this.#host = shared.host;
    this.#method = method;
    this.#params = params;
    this.#options = { signal: options.signal, attributes: options.attributes };
    this.#scope = scope;
    this.#window = new ReceiveWindow(options.window, shared, this.#host.settings.limits);
    this.#credit = this.#window.size;
  }

  /** Sends the `rpc.stream` request, whose reply will end the stream. */
  open(timeout?: number): void {
    const method = this.#method;
    const { signal, attributes } = this.#options;
    const cursor = this.cursors.received;
    try {
      assert(isPositiveInteger(this.#credit), 'window must be an integer above 0');
      const params = [method, createRequest(method, this.#params).params ?? null, this.#credit];
      if (cursor !== undefined) {
        assertCursor(cursor);
        params.push(cursor);
      }
      const message = withAttributes(createRequest(STREAM, params), attributes);
      const resolve = (): void => this.#onReply({});
      const reject = (error: unknown): void => this.#onFailure(error);
      this.#call = new OutboundCall(message, { signal, timeout }, resolve, reject, method);
      this.#host.sender.send(this.#call, this.#scope);
      // A closing server ends a tracked stream with the reply that refuses a request. Resume must not
      // hold this one, or it would take all later requests for ones that have not run either.
      if (cursor !== undefined) this.#call.data = undefined;
      this.#id = JSON.stringify(message.id);
      if (!this.items.ended) this.#shared.consumers.set(this.#id, this);
    } catch (error) {
      this.end({ error });
    }
  }

  /** Opens a tracked stream again, after what has arrived. It waits as long as the peer redials. */
  reopen(): void {
    this.#leaveTables();
    this.#started = this.#hasItems = false;
    this.#isReopened = true;
    this.#isCursorInDoubt = this.cursors.received !== undefined;
    // The unread items keep their share of the window. A request needs some, so one may be borrowed.
    const credit = this.#credit + this.#unsentCredit;
    this.#credit = Math.max(1, credit);
    this.#unsentCredit = credit - this.#credit;
    this.open(Infinity);
  }

  /** From here on the stream may take as long as it likes. A repeated start gives a `position`. */
  onStart(position?: unknown): void {
    this.#started = true;
    this.#call.deadline = Infinity;
    if (position !== null && !isCursor(position)) return;
    // The handler has run, so this request must not be sent again as it is.
    this.#call.data = undefined;
    this.#isCursorInDoubt = false;
    this.cursors.onPosition(position ?? undefined);
  }

  /** `violation` is set if the item broke a limit, which fails the stream. */
  onItem({ value, cursor, size, violation }: ControlMessage): void {
    this.onStart();
    if (this.#credit-- === 0) {
      violation = new ProtocolError('stream', `${quote(this.#method)} sent past its credit`);
    }
    if (violation) return this.#host.requests.cancel(this.#call, violation);
    // The first release knows no cursors, and would give the stream again from its start.
    if (this.#isCursorInDoubt && !isCursor(cursor)) {
      return this.#host.requests.cancel(this.#call, cursorIgnored());
    }
    this.#isCursorInDoubt = false;
    this.#window.onItem(size, this.#hasItems && this.items.hasWaitingReader);
    this.#hasItems = true;
    this.#wasTooBig = false;
    this.#call.data = undefined;
    this.cursors.onItem(isCursor(cursor) ? cursor : undefined);
    this.items.push(value, size);
    this.#sendCredit();
    if (!this.#reportUnread(this.items.bytes)) this.failUnread();
  }

  /** Ends the stream, after the items that it holds, because those are too many. */
  failUnread(): void {
    const limit = overLimit('maxBufferedBytes', this.#host.settings.limits);
    const problem = `${quote(this.#method)} is not being read. ${limit}`;
    this.#host.requests.cancel(this.#call, new ProtocolError('stream', problem));
  }

  onTake(): void {
    this.cursors.onRead();
    if (this.items.ended) return;
    this.#reportUnread(this.items.bytes);
    this.#unsentCredit += Math.max(0, this.#window.onRead());
    this.#sendCredit();
  }

  onReturn(): void {
    if (this.#shared.suspended.has(this)) this.end({});
    else this.#host.requests.cancel(this.#call, undefined);
  }

  end(ending: { error?: unknown }): void {
    // What is left belongs to the user now, who may never read it.
    this.#reportUnread(0);
    this.#window.end();
    this.#leaveTables();
    this.items.end(ending);
  }

  #sendCredit(): void {
    const credit = this.#unsentCredit;
    if (credit <= 0 || !this.#hasItems) return;
    this.#unsentCredit = 0;
    this.#credit += credit;
    this.#host.sendQueue.sendControl(STREAM_CREDIT, `[${this.#id},${credit}]`);
  }

  #reportUnread(bytes: number): boolean {
    const change = bytes - this.#unreadBytes;
    this.#unreadBytes = bytes;
    return change === 0 || this.#host.addUnreadBytes(change);
  }

  #onFailure(error: unknown): void {
    if (this.#options.signal?.aborted) return this.end({ error });
    // A stream of an unfinished `onOpen` belongs to that connection, and the hook will run again.
    const mayGoOn = this.cursors.isTracked && this.#scope.delivery === 'anyConnection';
    // All the streams come back at once, and the user has no way to space them out.
    const delay = this.#isReopened && !this.#hasItems ? rateLimitDelay(error) : undefined;
    if (mayGoOn && (isShutdownRefusal(error) || delay)) this.#suspend(delay);
    else if (mayGoOn && this.#isWorthReopening(error)) this.reopen();
    else if (error instanceof RpcError) this.#onReply({ error });
    else this.end({ error });
  }

  #isWorthReopening(error: unknown): boolean {
    if (!(error instanceof ConnectionClosedError) || !error.sent) return false;
    // An item that is too large would otherwise end every connection, for ever.
    const isTooBig = [0, BROWSER_CODE_OFFSET].includes(error.closeCode - CLOSE_MESSAGE_TOO_BIG);
    const isRepeat = isTooBig && this.#wasTooBig;
    this.#wasTooBig = isTooBig;
    return !isRepeat && this.#host.state !== 'closed';
  }

  /** Waits for the next connection, or for `delay` ms if that is sooner. */
  #suspend(delay = Infinity): void {
    const { signal } = this.#options;
    this.#leaveTables();
    this.#hasItems = false;
    this.#shared.suspended.add(this);
    this.#stopRetryTimer = startTimer(delay, () => this.reopen());
    this.#stopWatchingSignal =
      signal && onAbort(signal, () => this.end({ error: abortReason(signal) }));
  }

  #onReply(ending: { error?: unknown }): void {
    // An end that knows streams sends a start before any reply, even for an unknown method.
    this.end(this.#started ? ending : { error: unsupported(this.#method, ending.error) });
  }

  #leaveTables(): void {
    const { consumers, suspended } = this.#shared;
    if (consumers.get(this.#id) === this) consumers.delete(this.#id);
    suspended.delete(this);
    this.#stopWatchingSignal?.();
    this.#stopRetryTimer?.();
  }
}

/** Where the reader of a stream is, and where the stream would go on from if it were opened again. */
export class StreamCursors {
  /** That of the last item that the user has read. */
  read: string | undefined;
  /** That of the last item that has arrived. Items that are not read yet are kept, not sent again. */
  received: string | undefined;
  #tracking: Tracking;
  /** For each unread item, what `read` becomes with it. */
  readonly #unread = new Queue<string | undefined>();

  /** A reader that gives the `cursor` option, even as `undefined`, says that its stream is tracked. */
  constructor(options: Pick<StreamOptions, 'cursor'>) {
    this.read = this.received = options.cursor ?? undefined;
    this.#tracking = 'cursor' in options ? 'position' : 'none';
  }

  get isTracked(): boolean {
    return this.#tracking !== 'none';
  }

  /** `undefined` says that the stream is tracked, and can be read again from its start. */
  onPosition(cursor: string | undefined): void {
    if (this.#tracking === 'items') return;
    this.#tracking = 'position';
    this.received = cursor ?? this.received;
    if (this.#unread.size === 0) this.read = this.received;
  }

  onItem(cursor: string | undefined): void {
    this.#tracking = afterItem(this.#tracking, cursor !== undefined);
    this.received = cursor ?? this.received;
    this.#unread.push(this.received);
  }

  onRead(): void {
    const cursor = this.#unread.shift();
    // A position may have come after the last item.
    this.read = this.#unread.size > 0 ? cursor : this.received;
  }
}

/** Adds `cursor` to an iterator. */
export function withCursor<T extends object>(iterator: T, get: () => string | undefined): T {
  return Object.defineProperty(iterator, 'cursor', { get, configurable: true });
}
