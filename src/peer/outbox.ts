// The calls that a peer makes, from their encoding to their outcome. docs/architecture.md has a
// table of a call's states.

import { type Encoder, joinBatch } from '../protocol/codec/encoder.js';
import {
  ErrorCode,
  isShutdownRefusal,
  ProtocolError,
  type RpcError,
  type Violation,
} from '../protocol/errors.js';
import { overLimit, type ResolvedLimits } from '../protocol/limits.js';
import {
  assertId,
  CANCEL,
  type Id,
  type OutboundMessage,
  type Version,
} from '../protocol/messages.js';
import { excerpt, markRefusal, toRpcError, withRemoteError } from '../protocol/remote-errors.js';
import { CLOSE_ABNORMAL, type CloseInfo, overloaded } from '../transport/close-codes.js';
import { abortReason, type Cancel, onAbort } from '../util/async.js';
import { IS_BROWSER_BUILD } from '../util/build.js';
import { byteLength, type Frame } from '../util/bytes.js';
import { assert } from '../util/checks.js';
import { IdMap } from '../util/collections.js';
import type { JsonObject } from '../util/objects.js';
import { startTimer } from '../util/timers.js';
import { assertCallOptions, type CallOptions } from './call-options.js';
import { ConnectionClosedError, TimeoutError } from './errors.js';
import { DrainPoller, type QueueEntry, SendQueue } from './send-queue.js';
import { RequestTimeouts } from './timeouts.js';

/** Some servers take no id beyond int32. */
const MAX_ID = 0x7fffffff;
/** How many ids of cancelled requests are remembered. Past that, a late reply is a violation. */
const MAX_CANCELLED_IDS = 0x4000;
/**
 * How long, in ms, calls are held on a connection that stays open. Then they are sent on it again,
 * in case the refusal was only passed on by a gateway, whose own connection will never close.
 */
const MAX_HOLD = 30_000;
/** How long, in ms, calls wait for a draining session's next refusal, in case its link is dead. */
const MAX_DRAINING_HOLD = 1000;

const FIRST_SCOPE: Scope = { userChanges: 0 };

export const USER_CHANGED: CloseInfo = {
  code: CLOSE_ABNORMAL,
  reason: 'Another user has logged in',
};

type OnResult = (result: unknown) => void;
/** Where a cancelled request was sent, and what takes its result. */
type Cancelled = [OutboxSession, OnResult | undefined];

/** What `richValues` adds, for the requests that have an `Upload` in their params. */
export interface UploadHooks {
  /** Serves the uploads that the encoder has found. If there are any, the result closes them. */
  serve(outbox: Outbox, call: CallHandle, uploads: unknown[]): Cancel | undefined;
  /** Closes the uploads of a call that has failed before it could be sent. */
  discard(message: OutboundMessage): void;
  /** Gives a better error than a response's, if that only shows an end that takes no uploads. */
  explain(error: unknown): Error | undefined;
}

export interface OutboxSettings {
  readonly encoder: Encoder;
  readonly version: Version;
  readonly limits: ResolvedLimits;
  readonly timeout: number;
  readonly generateId: (() => string | number) | undefined;
  /** Whether to send `$/cancelRequest`. */
  readonly cancel: boolean;
  /** Whether calls that a closing server has not run go to the next, as in a client with resume. */
  readonly holdsCalls: boolean;
  readonly uploadHooks?: UploadHooks;
}

/** A `Session`, as the outbox uses it. */
export interface OutboxSession {
  /** Whether it can write the frames that are tied to it. Other calls also wait for it to open. */
  readonly writable: boolean;
  readonly buffered: number;
  readonly isDraining: boolean;
  /** Why it ended, once it has. */
  readonly closeInfo: CloseInfo | undefined;
  hasRoom(isFromQueue?: boolean): boolean;
  canKeep(queuedBytes: number): boolean;
  write(frame: Frame, calls?: CallsOfFrame): boolean;
  flush(): void;
  fail(closeInfo: CloseInfo): void;
  onViolation(violation: ProtocolError): void;
}

/** Where a call may go. It is read when the call is made, and again whenever that is tried anew. */
export interface Scope {
  /** Counts the changes of user. A call that was made as one user never leaves as the next. */
  readonly userChanges: number;
  /** The only session that the call may be sent in. Without one, it waits for any that is open. */
  readonly session?: OutboxSession | undefined;
}

/**
 * Gets a request's outcome: exactly one of `resolve` and `reject`. That of a batch's notification
 * gets `reject` if it is withdrawn from the queue, and otherwise nothing.
 */
export interface CallListener {
  resolve(result: unknown): void;
  /** @param isAnswer Whether a response with the request's id has come. */
  reject(reason: unknown, isAnswer?: boolean): void;
  /** Takes the result, if one still comes after the request was cancelled or timed out. */
  readonly onLateResult?: OnResult | undefined;
}

/** All that other code may see of a request. It passes this back to the outbox's methods. */
export interface CallHandle {
  readonly id: Id | undefined;
  /** Where it was sent. */
  readonly session: OutboxSession | undefined;
}

/** What is kept with a frame that may be sent again. A lone notification has no record of its own. */
export type CallsOfFrame = readonly CallHandle[];
const NO_CALLS: CallsOfFrame = [];
export type SentFrame = [frame: Frame, calls: CallsOfFrame];

export type SendOptions = CallOptions & { id?: Id };
export type BatchEntry = [message: OutboundMessage, options: SendOptions, listener: CallListener];

/**
 * - `queued`: it waits for a session, and has not left.
 * - `sent`: it has been written in `session`, and may have run.
 * - `held`: a closing server is known not to have run it. It is queued again when the `Hold` ends.
 * - `settled`: it has its outcome.
 */
type CallState = 'queued' | 'sent' | 'held' | 'settled';

interface Call {
  state: CallState;
  /** `undefined` for a notification. */
  readonly id: Id | undefined;
  /** The method that errors name. For a stream it is the user's, not `rpc.stream`. */
  readonly name: string;
  readonly listener: CallListener | undefined;
  /** Its place among the calls that have been written, as of its last sending. */
  order: number;
  /** Its text, for as long as it may have to be written. */
  frame: Frame | undefined;
  /** Where it was sent or, if it is tied to a session, where alone it may be. */
  session: OutboxSession | undefined;
  /** Whether a closing server's refusal shows that it has not run. */
  isRefusable: boolean;
  /** The entries that it leaves with, itself included. */
  batch: Batch | undefined;
  /** How long it may take, in ms, and when that is over by `performance.now()`. */
  readonly timeout: number;
  deadline: number;
  /** How many errors that named no call had come when it was made. */
  readonly strayErrorsBefore: number;
  readonly signal: AbortSignal | undefined;
  stopWatchingSignal: Cancel | undefined;
  /** The uploads in its params, and once it is pending, the function that closes them. */
  uploads: unknown[] | Cancel | undefined;
}

interface Batch {
  readonly calls: Call[];
  /** How many of its requests are not settled. */
  pending: number;
  /** The caller's. One that an interceptor derives from it for an entry may be aborted later. */
  readonly signal: AbortSignal | undefined;
}

/**
 * Gathers what a closing server has not run. Meanwhile no call is sent anywhere, so that none
 * overtakes those. It lasts until the session ends or, in a handover, has refused all that it will.
 */
interface Hold {
  readonly session: OutboxSession;
  readonly calls: Call[];
  /** The `order` of the first request that was refused. A server runs none after such a one. */
  firstRefused: number;
  stopTimer?: Cancel;
}

type Queue = SendQueue<Call, OutboxSession>;
type Entry = QueueEntry<Call, OutboxSession>;

/**
 * Owns each call of one peer. It alone decides when a call is written, when it times out, whether
 * a cancel follows it or it never leaves, and whether it is sent again. Replies and other frames
 * pass through it too, so that all keep their order while there is no connection.
 *
 * The methods that take a message throw if it is malformed, and then nothing is sent.
 */
export class Outbox {
  readonly #settings: OutboxSettings;
  /** The requests that are not settled. */
  readonly #requests = new IdMap<unknown, Call>();
  #queue?: Queue | undefined;
  /** While the queue is being written, what a `frame` listener sends goes to the back of it. */
  #isFlushing = false;
  #hold?: Hold | undefined;
  /** The size of the notifications that closing servers have given back, until those have left again. */
  #givenBackBytes = 0;
  /** The batches that have a request which is not settled. */
  #batches?: Set<Batch>;
  #timeouts?: RequestTimeouts<Call>;
  #drainPoller?: DrainPoller;

  /** The session that takes the calls which are tied to none, from its opening until it drains or ends. */
  #session?: OutboxSession | undefined;
  #scope = FIRST_SCOPE;
  #user?: string;
  /** Why the connection is down, while it is. */
  #outage?: CloseInfo | undefined;
  /** Set once no response can come any more, and once nothing can be sent any more. */
  #inputEnd?: CloseInfo;
  #closeInfo?: CloseInfo;

  #lastId = 0;
  #lastOrder = 0;
  /** Requests that nobody waits for any more, but that the other end may still answer. */
  #cancelledIds?: Map<unknown, Cancelled>;
  /** How many ids were dropped from `#cancelledIds` to bound it, and may still be answered. */
  #forgottenIds = 0;
  /** The last error that named no call, while a request that it may be about is pending. */
  #strayError?: RpcError | undefined;
  #strayErrorCount = 0;

  constructor(settings: OutboxSettings) {
    this.#settings = settings;
  }

  /** How many requests are not settled. */
  get size(): number {
    return this.#requests.size;
  }

  /** How many responses may still come, counting those to cancelled requests. */
  get maxResponses(): number {
    return this.#requests.size + (this.#cancelledIds?.size ?? 0) + this.#forgottenIds;
  }

  /** That of an ordinary call which is made now. */
  get scope(): Scope {
    return this.#scope;
  }

  get isClosed(): boolean {
    return !!this.#closeInfo;
  }

  /** What `setUser` was last given. */
  get user(): string | undefined {
    return this.#user;
  }

  // Sending.

  /** If the request can be neither written nor queued, it has been rejected when this returns. */
  request(
    message: OutboundMessage,
    options: SendOptions,
    listener: CallListener,
    scope: Scope,
    name = message.method,
  ): CallHandle {
    const call = this.#create(message, options, listener, scope, name);
    this.#register(call);
    this.#sendCalls([call], scope);
    return call;
  }

  /** Sends the entries as one array. Returns whether that was written or queued. */
  batch(entries: BatchEntry[], scope: Scope, signal?: AbortSignal): boolean {
    // A generated id must not equal one that the caller chose for another entry.
    const chosenIds = new Set<unknown>(entries.map(([message]) => message.id));
    const calls = entries.map((entry) => this.#create(...entry, scope, entry[0].method, chosenIds));
    const ids = calls.map(({ id }) => id).filter((id) => id !== undefined);
    assert(new Set(ids).size === ids.length, 'The requests of a batch need distinct ids');
    const batch = { calls, pending: ids.length, signal };
    if (batch.pending > 0) (this.#batches ??= new Set()).add(batch);
    for (const call of calls) {
      call.batch = batch;
      call.frame = this.#settings.encoder.toText(call.frame!);
      if (call.id !== undefined) this.#register(call);
    }
    return this.#sendCalls(calls, scope);
  }

  /** Sends a request whose reply nobody waits for, so it has no timeout and is never cancelled. */
  requestAndForget(message: OutboundMessage, session: OutboxSession): void {
    const frame = this.#encodeRequest(message);
    this.#ignoreReply(message.id, session);
    this.sendFrame(frame, session);
  }

  /** Returns whether the notification was written or queued. If not, `refusal` says why. */
  notify(message: OutboundMessage, { userChanges, session }: Scope): boolean {
    const frame = this.#settings.encoder.call(message);
    return userChanges === this.#scope.userChanges && this.sendFrame(frame, session);
  }

  /** As `notify`, for what is already encoded. With `tiedTo`, it is dropped if that session ends. */
  sendFrame(frame: Frame, tiedTo?: OutboxSession): boolean {
    const session = !this.#isFlushing && this.#destination(tiedTo);
    if (session) return session.hasRoom() && session.write(frame, tiedTo ? undefined : NO_CALLS);
    const bytes = byteLength(frame);
    const queue = this.#queueWithRoom(bytes, tiedTo);
    queue?.pushFrame(frame, bytes, tiedTo);
    return !!queue;
  }

  /**
   * Writes up to `maxBytes` from the head of the queue, in a session whose handshakes have not been
   * answered yet. Returns those frames, for `putBack` if the server turns the connection away.
   */
  sendAhead(session: OutboxSession, maxBytes: number): SentFrame[] {
    const queue = this.#queue;
    const sent: SentFrame[] = [];
    for (const entry of queue?.entries() ?? []) {
      const calls = entry.call && queuedWith(entry.call);
      maxBytes -= calls?.reduce((sum, { frame }) => sum + byteLength(frame!), 0) ?? entry.bytes;
      if (maxBytes < 0 || entry.session) break;
      while (entry.bytes > 0) sent.push(this.#take(queue!, entry, session, true));
    }
    // A write may fail, or a `frame` listener close the peer.
    for (const frame of sent) if (!session.closeInfo) session.write(...frame);
    return sent;
  }

  /** Queues again, ahead of the rest, frames that the other end is known not to have read. */
  putBack(frames: SentFrame[]): void {
    this.#queueFirst(
      frames.flatMap(([frame, calls]): (Call | Frame)[] =>
        calls === NO_CALLS ? [frame] : (calls as Call[]).filter(({ state }) => state === 'sent'),
      ),
    );
  }

  /** Why nothing can be sent in `scope` any more, if that is so. */
  refusal({ userChanges, session }: Scope): CloseInfo | undefined {
    const changed = userChanges === this.#scope.userChanges ? undefined : USER_CHANGED;
    return this.#closeInfo ?? changed ?? session?.closeInfo;
  }

  /** The error for something that could be neither written nor queued. */
  notSent(scope: Scope, method?: string): ConnectionClosedError {
    return new ConnectionClosedError(this.refusal(scope) ?? this.#overflow(), false, method);
  }

  /** How many bytes a frame would now be written behind, or `undefined` if it would be queued. */
  backlog({ session }: Scope): number | undefined {
    return this.#isFlushing ? undefined : this.#destination(session)?.buffered;
  }

  /** Resolves once `backlog` is at most `level`. Rejects if `scope` gets a `refusal` first. */
  drain(scope: Scope, level = 0): Promise<void> {
    this.#destination(scope.session)?.flush();
    return (this.#drainPoller ??= new DrainPoller()).until(scope, () => {
      if (this.refusal(scope)) throw this.notSent(scope);
      const bytes = this.backlog(scope);
      return bytes && bytes - level;
    });
  }

  // Changing a request.

  /** Rejects a request at once. If it was sent a cancel follows it; if not, it never leaves. */
  cancel(handle: CallHandle, reason: unknown): void {
    const call = handle as Call;
    const { state, id, session, listener, batch } = call;
    if (!this.#settle(call)) return;
    listener!.reject(reason);
    if (state === 'sent') {
      this.#ignoreReply(id, session!, listener!.onLateResult);
      const { cancel, encoder } = this.#settings;
      if (cancel) this.sendFrame(encoder.control(CANCEL, JSON.stringify({ id })), session);
    } else if (batch?.pending === 0) {
      // With its last request the batch has failed, so its notifications must not leave either,
      // unless what ended the request was a timeout or a signal that an interceptor gave it alone.
      for (const entry of batch.calls) {
        const isOver = call.signal?.aborted
          ? batch.signal?.aborted || entry.signal?.aborted
          : entry.timeout <= call.timeout;
        if (isOver && entry.state === 'queued' && this.#settle(entry))
          entry.listener!.reject(reason);
      }
    }
  }

  /** Lets a request that has been sent take as long as it likes. */
  stopTimeout(handle: CallHandle): void {
    (handle as Call).deadline = Infinity;
  }

  /** Gives a request all of its time again. */
  restartTimeout(handle: CallHandle): void {
    const call = handle as Call;
    if (call.deadline < Infinity) call.deadline = this.#timeouts!.add(call, call.timeout);
  }

  /**
   * A closing server ends a tracked stream with the same error that refuses a request. Call this
   * for a request that may get it so, and it is then not taken to mean that the request has not run.
   */
  mayRunAndBeRefused(handle: CallHandle): void {
    (handle as Call).isRefusable = false;
  }

  // What a session receives.

  /** The listener of the request with this id, if that was sent in `session` and is not settled. */
  listenerOf(id: unknown, session: OutboxSession): CallListener | undefined {
    return this.#findSent(id, session)?.listener;
  }

  /**
   * Settles the request that a response answers. With a `violation`, that rejects it. Returns
   * `false` if the response cannot be to anything that we sent.
   */
  receive(response: JsonObject, violation: Violation, session: OutboxSession): boolean {
    const { id, result, error } = response;
    // The user may have given a cancelled request's id to a new one. The -32800 is for the old one.
    const isCancelled = (error as JsonObject | undefined)?.code === ErrorCode.RequestCancelled;
    if (isCancelled && this.#cancelledIds?.delete(id)) return true;
    const call = this.#findSent(id, session);
    if (!call) return this.#receiveUnmatched(response, violation, session);
    if (error && isShutdownRefusal(error) && this.#keepRefused(call)) return true;
    const listener = call.listener!;
    this.#settle(call);
    violation &&= withRemoteError(violation, error);
    if (violation || error != null) {
      const reason = violation ?? (call.uploads && this.#settings.uploadHooks!.explain(error));
      listener.reject(reason ?? markRefusal(toRpcError(error, call.name), session), true);
    } else listener.resolve('result' in response ? result : null);
    if (violation) session.onViolation(violation);
    return true;
  }

  /** A closing server gives back a notification that it has not run. */
  takeBack(frame: string, session: OutboxSession): void {
    this.#givenBackBytes += byteLength(frame);
    if (this.#givenBackBytes > this.#settings.limits.maxBufferedBytes)
      return session.fail(this.#overflow());
    const hold = this.#holdFor(session);
    if (!hold) return this.#queueLast(frame);
    // Refusals come in the order of the calls, so its place is just after the one before.
    const order = hold.calls[hold.calls.length - 1]?.order ?? 0;
    hold.calls.push({ state: 'held', frame, order } as Call);
  }

  // The course of the sessions.

  /** `session` takes all calls from now on. */
  onOpen(session: OutboxSession): void {
    this.#session = session;
    this.#outage = undefined;
    this.endHold(session);
  }

  /** `session` takes no more calls. They are held until `endHold`, or until its refusals stop coming. */
  onDraining(session: OutboxSession): void {
    this.#session = undefined;
    this.#hold ??= { session, calls: [], firstRefused: Infinity };
    this.#holdFor(session);
  }

  /** Queues what `session` has refused, ahead of the rest, and writes all that can be written. */
  endHold(session: OutboxSession): void {
    const hold = this.#hold;
    if (hold?.session === session) {
      this.#hold = undefined;
      hold.stopTimer!();
      const calls = hold.calls.filter(({ state }) => state === 'held');
      calls.sort((a, b) => a.order - b.order);
      this.#queueFirst(calls.map((call) => (call.id === undefined ? call.frame! : call)));
    }
    this.flush();
  }

  /** There is no connection. A request that times out meanwhile gives this as the cause. */
  onDisconnect(closeInfo: CloseInfo): void {
    this.#outage = closeInfo;
  }

  /**
   * Queues again what is known not to have run, and rejects the other requests of the session.
   *
   * @param undelivered The frames that the other end is known not to have read.
   */
  onSessionEnd(session: OutboxSession, undelivered: SentFrame[]): void {
    if (this.#session === session) this.#session = undefined;
    this.#queue?.removeAll(session);
    this.putBack(undelivered);
    const calls = this.#requests.values().filter((call) => call.session === session);
    const firstRefused = this.#hold?.session === session ? this.#hold.firstRefused : Infinity;
    for (const call of calls) {
      if (call.order > firstRefused && call.state === 'sent') this.#keepRefused(call);
    }

    if (!this.#session) this.#forgottenIds = 0;
    for (const [id, [sentIn]] of this.#cancelledIds ?? []) {
      if (sentIn === session) this.#cancelledIds!.delete(id);
    }
    this.endHold(session);
    for (const call of calls) {
      if (call.session === session) this.#rejectLost(call, session.closeInfo!);
    }
  }

  /**
   * Says whose login the server has taken for a session that is about to start. If that is another
   * user than before, all that was made until now is refused.
   */
  setUser(user: string): void {
    const isChange = this.#user !== undefined && this.#user !== user;
    this.#user = user;
    if (!isChange) return;
    this.#scope = { userChanges: this.#scope.userChanges + 1 };
    this.#queue?.removeAll();
    this.#rejectAll(USER_CHANGED);
  }

  /** No response can come any more, so requests fail. Replies and notifications still leave. */
  onInputEnd(closeInfo: CloseInfo): void {
    this.#inputEnd = closeInfo;
    this.#rejectAll(closeInfo);
  }

  /** Returns whether it drops notifications that a closing server has given back. */
  close(closeInfo: CloseInfo): boolean {
    this.#closeInfo = closeInfo;
    this.#hold?.stopTimer!();
    this.#queue = this.#hold = undefined;
    this.onInputEnd(closeInfo);
    this.#timeouts?.stop();
    return this.#givenBackBytes > 0;
  }

  /** Writes each queued entry whose session can take it now. */
  flush(): void {
    const queue = this.#queue;
    if (queue && !this.#isFlushing) {
      this.#isFlushing = true;
      for (const entry of queue.entries()) this.#flushEntry(queue, entry);
      this.#isFlushing = false;
      if (this.#queue?.bytes === 0) this.#queue = undefined;
      if (!this.#queue && !this.#hold) this.#givenBackBytes = 0;
    }
    this.#drainPoller?.poll();
  }

  #flushEntry(queue: Queue, entry: Entry): void {
    while (entry.bytes > 0) {
      const session = this.#destination(entry.session);
      if (!session?.hasRoom(true)) return;
      const [frame, calls] = this.#take(queue, entry, session);
      session.write(frame, entry.session ? undefined : calls);
    }
  }

  /** Takes an entry's first frame out of the queue, to be written in `session`. */
  #take(queue: Queue, entry: Entry, session: OutboxSession, keepsText?: boolean): SentFrame {
    if (!entry.call) return [queue.shift(entry), NO_CALLS];
    const calls = queuedWith(entry.call);
    for (const call of calls) queue.remove(call);
    return [this.#markSent(calls, session, keepsText), calls];
  }

  /** The session that could write a frame now. */
  #destination(tiedTo: OutboxSession | undefined): OutboxSession | undefined {
    const session = tiedTo ?? (this.#hold ? undefined : this.#session);
    return session?.writable && !this.#closeInfo ? session : undefined;
  }

  /** Returns the queue if this much more may go in it. */
  #queueWithRoom(bytes: number, tiedTo?: OutboxSession): Queue | undefined {
    if (this.#closeInfo ?? tiedTo?.closeInfo) return undefined;
    const queue = (this.#queue ??= new SendQueue());
    const session = tiedTo ?? this.#session;
    if (!IS_BROWSER_BUILD && session?.canKeep(queue.bytes + bytes) === false) return undefined;
    // What is tied to a session has the limit to itself, so that a full queue cannot block `onOpen`.
    if (queue.bytesLike(tiedTo) + bytes <= this.#settings.limits.maxBufferedBytes) return queue;
    // A caller is told that its call was refused, but nobody would notice a dropped reply.
    tiedTo?.fail(this.#overflow());
    return undefined;
  }

  #overflow(): CloseInfo {
    return overloaded(overLimit('maxBufferedBytes', this.#settings.limits));
  }

  #create(
    message: OutboundMessage,
    options: SendOptions,
    listener: CallListener,
    { session }: Scope,
    name: string,
    takenIds?: Set<unknown>,
  ): Call {
    const uploads = this.#settings.uploadHooks && [];
    let frame: Frame;
    try {
      assertCallOptions(options);
      frame = message.isRequest
        ? this.#encodeRequest(message, options.id, takenIds, uploads)
        : this.#settings.encoder.call(message);
    } catch (error) {
      this.#settings.uploadHooks?.discard(message);
      throw error;
    }
    return {
      state: 'queued',
      id: message.id,
      name,
      listener,
      order: 0,
      frame,
      session,
      isRefusable: !session,
      batch: undefined,
      timeout: options.timeout ?? this.#settings.timeout,
      deadline: Infinity,
      strayErrorsBefore: this.#strayErrorCount,
      signal: options.signal,
      stopWatchingSignal: undefined,
      uploads,
    };
  }

  /** Sets `message.id` to its own, to `chosen`, or else to a new id that is not in `taken`. */
  #encodeRequest(
    message: OutboundMessage,
    chosen?: Id,
    taken?: Set<unknown>,
    uploads?: unknown[],
  ): Frame {
    const { generateId, version, encoder } = this.#settings;
    assert(message.id === undefined || chosen === undefined, 'The request already has an id');
    let id = chosen === undefined ? message.id : chosen;
    if (id === undefined) id = generateId?.() ?? this.#nextFreeId(taken);
    assertId(id);
    assert(id !== null || version !== '1.0', 'In 1.0 a null id is a notification');
    if (this.#requests.get(id)) throw new TypeError(`The id ${id} is already pending`);
    message.id = id;
    return encoder.call(message, uploads);
  }

  #nextFreeId(taken?: Set<unknown>): number {
    for (;;) {
      const id = (this.#lastId = (this.#lastId % MAX_ID) + 1);
      if (!this.#requests.get(id) && !this.#cancelledIds?.has(id) && !taken?.has(id)) return id;
    }
  }

  /** Puts a request in the table, and starts watching its timeout and its signal. */
  #register(call: Call): void {
    const { signal } = call;
    this.#timeouts ??= new RequestTimeouts(
      () => this.#requests.values(),
      (expired) => this.#expire(expired),
    );
    call.deadline = this.#timeouts.add(call, call.timeout);
    this.#requests.add(call.id, call);
    call.uploads &&= this.#settings.uploadHooks!.serve(this, call, call.uploads as unknown[]);
    call.stopWatchingSignal =
      signal && onAbort(signal, () => this.cancel(call, abortReason(signal)));
  }

  /** Writes, queues or rejects one request, or the entries of one batch. */
  #sendCalls(calls: Call[], scope: Scope): boolean {
    const needsReply = calls[0]!.batch?.pending !== 0;
    const refusal = this.refusal(scope) ?? (needsReply ? this.#inputEnd : undefined);
    if (!refusal && this.#writeOrQueue(calls, scope.session)) return true;
    const closeInfo = refusal ?? this.refusal(scope) ?? this.#overflow();
    for (const call of calls) this.#rejectLost(call, closeInfo);
    return false;
  }

  #writeOrQueue(calls: Call[], tiedTo: OutboxSession | undefined): boolean {
    const session = !this.#isFlushing && this.#destination(tiedTo);
    if (session) {
      return (
        session.hasRoom() &&
        session.write(this.#markSent(calls, session), tiedTo ? undefined : calls)
      );
    }
    const sizes = calls.map(({ frame }) => byteLength(frame!));
    const queue = this.#queueWithRoom(
      sizes.reduce((sum, bytes) => sum + bytes),
      tiedTo,
    );
    calls.forEach((call, index) => queue?.pushCall(call, sizes[index]!, tiedTo));
    return !!queue;
  }

  /** Returns the frame of one request, or of the entries of one batch, which must be written next. */
  #markSent(calls: Call[], session: OutboxSession, keepsText = this.#settings.holdsCalls): Frame {
    const { batch, frame } = calls[0]!;
    const whole = batch ? joinBatch(calls.map((call) => call.frame as string)) : frame!;
    for (const call of calls) {
      call.state = 'sent';
      call.order = ++this.#lastOrder;
      call.session = session;
      if (!keepsText) call.frame = undefined;
    }
    return whole;
  }

  /** Returns whether the call had not been settled before. */
  #settle(call: Call): boolean {
    const { state, batch } = call;
    if (state === 'settled') return false;
    if (state === 'queued') this.#queue?.remove(call);
    call.state = 'settled';
    call.frame = undefined;
    call.deadline = Infinity;
    if (call.id === undefined) return true;
    this.#requests.delete(call.id, call);
    call.stopWatchingSignal?.();
    (call.uploads as Cancel | undefined)?.();
    if (batch && --batch.pending === 0) this.#batches!.delete(batch);
    if (this.#requests.size > 0) return true;
    this.#timeouts!.onIdle();
    this.#strayError = undefined;
    return true;
  }

  #rejectLost(call: Call, closeInfo: CloseInfo): void {
    if (call.state === 'settled') return;
    const error = new ConnectionClosedError(closeInfo, call.state === 'sent', call.name);
    this.#mentionStrayError(call, error);
    this.#settle(call);
    // The peer may be closed, and a closed peer must hold no timer at all.
    if (this.#requests.size === 0) this.#timeouts?.stop();
    if (call.id !== undefined) call.listener!.reject(error);
  }

  #rejectAll(closeInfo: CloseInfo): void {
    for (const call of this.#requests.values()) this.#rejectLost(call, closeInfo);
    this.#drainPoller?.poll();
  }

  #expire(call: Call): void {
    const cause = this.#outage && new ConnectionClosedError(this.#outage, call.state === 'sent');
    const error = new TimeoutError(call.name, call.timeout, cause);
    this.#mentionStrayError(call, error);
    this.cancel(call, error);
  }

  // Sending again. Only what is known not to have run is ever sent a second time: what a closing
  // server refused or gave back, the requests that came after those, and what it never read.

  /**
   * Call it at each refusal. Returns the hold that gathers those of `session`, unless that has ended.
   * A refusal is so late if it is in the answer to a batch, of which another entry was running.
   */
  #holdFor(session: OutboxSession): Hold | undefined {
    const { isDraining } = session;
    if (!isDraining) this.#hold ??= { session, calls: [], firstRefused: Infinity };
    const hold = this.#hold;
    if (hold?.session !== session) return undefined;
    if (isDraining || !hold.stopTimer) {
      hold.stopTimer?.();
      hold.stopTimer = startTimer(isDraining ? MAX_DRAINING_HOLD : MAX_HOLD, () =>
        this.endHold(session),
      );
    }
    return hold;
  }

  /** Returns whether the request stays pending, to be sent again. */
  #keepRefused(call: Call): boolean {
    if (!this.#settings.holdsCalls) return false;
    const hold = this.#holdFor(call.session!);
    if (!call.isRefusable) return false;
    // A stream's start has stopped its timeout, but it has to start again on the next server.
    if (call.deadline === Infinity) call.deadline = this.#timeouts!.add(call, call.timeout);
    if (hold) {
      call.state = 'held';
      hold.calls.push(call);
      hold.firstRefused = Math.min(hold.firstRefused, call.order);
    } else this.#queueLast(call);
    return true;
  }

  #queueFirst(items: (Call | Frame)[]): void {
    if (items.length === 0 || this.#closeInfo) return;
    const queue = (this.#queue ??= new SendQueue());
    queue.prepend(() => items.forEach((item) => queueAgain(queue, item)));
  }

  #queueLast(item: Call | Frame): void {
    queueAgain((this.#queue ??= new SendQueue()), item);
    this.flush();
  }

  // Responses that match no request.

  #receiveUnmatched(
    { id, result, error }: JsonObject,
    violation: Violation,
    session: OutboxSession,
  ): boolean {
    const key = this.#keyFor(id);
    const cancelled = this.#cancelledIds?.get(key);
    let isExpected = false;
    if (id == null && error != null) {
      const strayError = markRefusal(toRpcError(error), session);
      if (this.#rejectOnlyBatch(strayError)) return true;
      if (this.#requests.size > 0) this.#strayError = strayError;
      this.#strayErrorCount++;
      violation ??= new ProtocolError('unknownId', 'An error names no call');
    } else if (cancelled) {
      isExpected = this.#cancelledIds!.delete(key);
      cancelled[1]?.(result);
    } else {
      isExpected = this.#forgottenIds > 0;
      if (isExpected) this.#forgottenIds--;
      violation ??= new ProtocolError('unknownId', 'A reply matches no pending call');
    }
    violation = withRemoteError(violation, error);
    if (violation) session.onViolation(violation);
    return isExpected;
  }

  /**
   * A server that refuses a batch as a whole answers with one error that has no id. It can be
   * pinned on a batch only when no other request is pending. Returns whether it was.
   */
  #rejectOnlyBatch(error: RpcError): boolean {
    const [batch] = this.#batches ?? [];
    if (batch?.pending !== this.#requests.size) return false;
    const calls = batch.calls.filter(({ state, id }) => state === 'sent' && id !== undefined);
    for (const call of calls) if (this.#settle(call)) call.listener!.reject(error);
    return calls.length > 0;
  }

  /** An error with no id that came while `call` was pending may be why no reply follows. */
  #mentionStrayError({ state, strayErrorsBefore }: Call, error: Error): void {
    const strayError = this.#strayError;
    if (!strayError || state !== 'sent' || strayErrorsBefore === this.#strayErrorCount) return;
    error.message += `. Meanwhile an error with no id came: ${excerpt(strayError.message)}`;
    error.cause ??= strayError;
  }

  /** Makes the reply to a request that is not in the table be ignored, rather than a violation. */
  #ignoreReply(id: unknown, session: OutboxSession, onResult?: OnResult): void {
    const cancelledIds = (this.#cancelledIds ??= new Map<unknown, Cancelled>());
    if (cancelledIds.size === MAX_CANCELLED_IDS) {
      this.#forgottenIds += cancelledIds.size;
      cancelledIds.clear();
    }
    cancelledIds.set(id, [session, onResult]);
  }

  /** Some servers echo a numeric id as a string, so `"7"` finds 7 unless it is an id itself. */
  #keyFor(id: unknown): unknown {
    if (typeof id !== 'string' || this.#requests.get(id) || this.#cancelledIds?.has(id)) return id;
    return `${+id}` === id ? +id : id;
  }

  #findSent(id: unknown, session: OutboxSession): Call | undefined {
    const call = this.#requests.get(this.#keyFor(id));
    return call?.state === 'sent' && call.session === session ? call : undefined;
  }
}

/** A queued call, with the entries of its batch that are still to leave. */
function queuedWith(call: Call): Call[] {
  return call.batch?.calls.filter(({ state }) => state === 'queued') ?? [call];
}

function queueAgain(queue: Queue, item: Call | Frame): void {
  if (typeof item === 'string' || !('state' in item))
    return queue.pushFrame(item, byteLength(item));
  item.state = 'queued';
  item.session = undefined;
  queue.pushCall(item, byteLength(item.frame!));
}
