import type { Encoder } from '../protocol/codec/encoder.js';
import {
  ErrorCode,
  isShutdownRefusal,
  ProtocolError,
  type RpcError,
  type Violation,
} from '../protocol/errors.js';
import { assertId, CANCEL, type Id, type OutboundMessage } from '../protocol/messages.js';
import { excerpt, markRefusal, toRpcError, withRemoteError } from '../protocol/remote-errors.js';
import type { CloseInfo } from '../transport/close-codes.js';
import { abortReason, type Cancel, ignore, onAbort } from '../util/async.js';
import type { Frame } from '../util/bytes.js';
import { assert } from '../util/checks.js';
import { IdMap } from '../util/collections.js';
import type { JsonObject } from '../util/objects.js';
import { assertCallOptions, type CallOptions, NO_OPTIONS } from './call-options.js';
import { ConnectionClosedError, TimeoutError } from './errors.js';
import type { OutboundFrame, SendQueue, SendScope } from './send-queue.js';
import type { PeerSettings } from './settings.js';
import { RequestTimeouts } from './timeouts.js';

/**
 * The one path out for calls. Requests, notifications, batches, streams and subscriptions all pass
 * here, to be checked, given ids, encoded, recorded as pending and handed to the send queue.
 *
 * `send` and `sendTogether` throw if a call is malformed, and then nothing is sent. They return whether the
 * frame was written or queued. If it was not, its requests have already been rejected.
 */
export class CallSender {
  readonly #encoder: Encoder;
  readonly #requests: PendingRequests;
  readonly #sendQueue: SendQueue;
  readonly #keepsRequests: boolean;
  #lastOrder = 0;

  constructor(settings: PeerSettings, requests: PendingRequests, sendQueue: SendQueue) {
    this.#encoder = settings.encoder;
    this.#keepsRequests = settings.keepsRequests ?? false;
    this.#requests = requests;
    this.#sendQueue = sendQueue;
  }

  send(call: OutboundCall, scope: SendScope): boolean {
    const data = this.#encode(call);
    // Nothing withdraws a notification, or asks whether it has left, so its frame is not followed.
    if (!call.message.isRequest) return this.#sendQueue.send(data, scope.delivery);
    return this.#sendFrame(data, [call], scope);
  }

  /** Sends several calls in one frame, which `join` makes of their texts. */
  sendTogether(
    calls: OutboundCall[],
    scope: SendScope,
    join: (texts: string[]) => string,
  ): boolean {
    // A generated id must not equal one that the caller chose for another entry.
    const chosenIds = new Set<unknown>(calls.map(({ message }) => message.id));
    const texts = calls.map((call) => this.#encoder.toText(this.#encode(call, chosenIds)));
    const ids = calls.filter(({ message }) => message.isRequest).map(({ message }) => message.id);
    assert(new Set(ids).size === ids.length, 'The requests of a batch need distinct ids');
    return this.#sendFrame(join(texts), calls, scope);
  }

  /** Sends a request whose reply nobody waits for, so it has no timeout and is never cancelled. */
  sendAndForget(call: OutboundCall, { delivery }: SendScope): void {
    const data = this.#encode(call);
    this.#requests.ignoreReply(call);
    this.#sendQueue.send(data, delivery);
  }

  #encode(call: OutboundCall, chosenIds?: Set<unknown>): Frame {
    const { message, options } = call;
    assertCallOptions(options);
    if (message.isRequest) this.#requests.assignId(message, options.id, chosenIds);
    if (!this.#keepsRequests) return this.#encoder.call(message);
    call.order = ++this.#lastOrder;
    return (call.data = this.#encoder.call(message));
  }

  #sendFrame(data: Frame, calls: OutboundCall[], { delivery }: SendScope): boolean {
    const frame: OutboundFrame = { delivery, sent: false, isFollowed: true };
    for (const call of calls) {
      call.frame = frame;
      if (call.message.isRequest) this.#requests.add(call);
    }
    if (this.#sendQueue.send(data, delivery, frame)) return true;
    const refusal = this.#sendQueue.refusal(delivery);
    for (const call of calls) this.#requests.rejectDisconnected(call, refusal);
    return false;
  }
}

/** Some servers take no id beyond int32. */
const MAX_ID = 0x7fffffff;
/** How many ids of cancelled requests are remembered. Past that, a late reply is a violation. */
const MAX_CANCELLED_IDS = 0x4000;

/** What `PendingRequests` reports about responses that it cannot match. */
export interface PendingRequestsHooks {
  onViolation(violation: ProtocolError): void;
  /** Returns whether the error was passed to the requests that it must be about. */
  onErrorWithoutId(error: RpcError): boolean;
  /** Returns whether the request stays pending, to be sent again. */
  onShutdownRefusal(call: OutboundCall): boolean;
}

/** The table of our own requests. It gives each an id, and settles each exactly once. */
export class PendingRequests {
  readonly #settings: PeerSettings;
  readonly #sendQueue: SendQueue;
  readonly #hooks: PendingRequestsHooks;
  readonly #pending = new IdMap<unknown, OutboundCall>();
  #timeouts?: RequestTimeouts<OutboundCall>;
  /** Requests that nobody waits for any more, but that the other end may still answer. */
  #cancelledIds?: Map<unknown, OutboundCall['onLateResult']>;
  /** How many ids were dropped from `#cancelledIds` to bound it, and may still be answered. */
  #forgottenIds = 0;
  #lastId = 0;
  /** The last error that named no call, while a request that it may be about is pending. */
  #strayError?: RpcError | undefined;
  #strayErrorCount = 0;

  constructor(settings: PeerSettings, sendQueue: SendQueue, hooks: PendingRequestsHooks) {
    this.#settings = settings;
    this.#sendQueue = sendQueue;
    this.#hooks = hooks;
  }

  get size(): number {
    return this.#pending.size;
  }

  /** In no particular order. */
  get calls(): OutboundCall[] {
    return this.#pending.values();
  }

  get maxResponses(): number {
    return this.#pending.size + (this.#cancelledIds?.size ?? 0) + this.#forgottenIds;
  }

  /** Sets `message.id` to its own, to `chosen`, or else to a new id that is not in `taken`. */
  assignId(message: OutboundMessage, chosen?: Id, taken?: Set<unknown>): void {
    assert(message.id === undefined || chosen === undefined, 'The request already has an id');
    let id = chosen === undefined ? message.id : chosen;
    if (id === undefined) id = this.#settings.generateId?.() ?? this.#nextFreeId(taken);
    assertId(id);
    assert(id !== null || this.#settings.version !== '1.0', 'In 1.0 a null id is a notification');
    if (this.#pending.get(id)) throw new TypeError(`The id ${id} is already pending`);
    message.id = id;
  }

  /** Records a request that has its id, and starts watching its timeout and its signal. */
  add(call: OutboundCall): void {
    const { signal, timeout = this.#settings.timeout } = call.options;
    this.#timeouts ??= new RequestTimeouts(
      () => this.#pending.values(),
      (expired) => this.#expire(expired),
    );
    call.strayErrorsBefore = this.#strayErrorCount;
    call.timeout = timeout;
    this.#timeouts.add(call, timeout);
    this.#pending.add(call.message.id, call);
    if (signal)
      call.stopWatchingSignal = onAbort(signal, () => this.cancel(call, abortReason(signal)));
  }

  /** Whether a request with this id has been sent, and is still unanswered. */
  expects(id: unknown): boolean {
    return this.#findSent(id) !== undefined;
  }

  /**
   * Settles the request that a response answers. With a `violation`, that rejects it. Returns
   * `false` if the response cannot be to anything that we sent.
   */
  receive(response: JsonObject, violation: Violation): boolean {
    const { id, result, error } = response;
    // The user may have given a cancelled request's id to a new one. The -32800 is for the old one.
    const isCancelled = (error as JsonObject | undefined)?.code === ErrorCode.RequestCancelled;
    if (isCancelled && this.#cancelledIds?.delete(id)) return true;
    const call = this.#findSent(id);
    if (!call) return this.#receiveUnmatched(response, violation);
    if (error && isShutdownRefusal(error) && this.#hooks.onShutdownRefusal(call)) {
      // A stream's start has lifted its deadline, but it has to start again on the next server.
      if (call.deadline === Infinity) this.#timeouts!.add(call, call.timeout);
      return true;
    }
    this.#remove(call);
    call.answered = true;
    violation &&= withRemoteError(violation, error);
    if (violation || error != null)
      call.reject(violation ?? markRefusal(toRpcError(error, call.name), this));
    else call.resolve('result' in response ? result : null);
    if (violation) this.#hooks.onViolation(violation);
    return true;
  }

  /** Rejects a request if it is still pending, without telling the other end. */
  reject(call: OutboundCall, reason: unknown): void {
    if (this.#remove(call)) call.reject(reason);
  }

  /** Rejects a request at once. If it was sent a cancel follows it; if not, it never leaves. */
  cancel(call: OutboundCall, reason: unknown): void {
    if (!this.#remove(call)) return;
    call.reject(reason);
    if (!call.frame.sent) return this.#sendQueue.withdraw(call.frame);
    call.frame.cancelled = true;
    this.ignoreReply(call);
    if (!this.#settings.cancel) return;
    this.#sendQueue.sendControl(CANCEL, JSON.stringify({ id: call.message.id }));
  }

  /** Makes the reply to a request that is not in the table be ignored, rather than a violation. */
  ignoreReply({ message, onLateResult }: OutboundCall): void {
    const cancelledIds = (this.#cancelledIds ??= new Map());
    if (cancelledIds.size === MAX_CANCELLED_IDS) {
      this.#forgottenIds += cancelledIds.size;
      cancelledIds.clear();
    }
    cancelledIds.set(message.id, onLateResult);
  }

  rejectDisconnected(call: OutboundCall, closeInfo: CloseInfo): void {
    const strayError = this.#strayErrorFor(call);
    if (!this.#remove(call)) return;
    // The peer may be closed, and a closed peer must hold no timer at all.
    if (this.#pending.size === 0) this.#timeouts?.stop();
    const error = new ConnectionClosedError(closeInfo, call.frame.sent, call.name);
    call.reject(mention(strayError, error));
  }

  /** Rejects the requests that belonged to a lost session. Queued ones wait for the next. */
  onSessionLost(closeInfo: CloseInfo): void {
    this.#cancelledIds = undefined;
    this.#forgottenIds = 0;
    for (const call of this.#pending.values()) {
      const { sent, delivery } = call.frame;
      if (sent || delivery === 'thisConnection') this.rejectDisconnected(call, closeInfo);
    }
  }

  close(closeInfo: CloseInfo): void {
    for (const call of this.#pending.values()) this.rejectDisconnected(call, closeInfo);
    this.#timeouts?.stop();
  }

  #receiveUnmatched({ id, result, error }: JsonObject, violation: Violation): boolean {
    const key = this.#keyFor(id);
    const onLateResult = this.#cancelledIds?.get(key);
    let isExpected = false;
    if (id == null && error != null) {
      const strayError = markRefusal(toRpcError(error), this);
      if (this.#hooks.onErrorWithoutId(strayError)) return true;
      if (this.#pending.size > 0) this.#strayError = strayError;
      this.#strayErrorCount++;
      violation ??= new ProtocolError('unknownId', 'An error names no call');
    } else if (this.#cancelledIds?.delete(key)) {
      isExpected = true;
      onLateResult?.(result);
    } else {
      isExpected = this.#forgottenIds > 0;
      if (isExpected) this.#forgottenIds--;
      violation ??= new ProtocolError('unknownId', 'A reply matches no pending call');
    }
    violation = withRemoteError(violation, error);
    if (violation) this.#hooks.onViolation(violation);
    return isExpected;
  }

  /** An error with no id that came while `call` was pending. It may be why no reply follows. */
  #strayErrorFor({ frame, strayErrorsBefore }: OutboundCall): RpcError | undefined {
    return frame.sent && strayErrorsBefore < this.#strayErrorCount ? this.#strayError : undefined;
  }

  #nextFreeId(taken?: Set<unknown>): number {
    for (;;) {
      const id = (this.#lastId = (this.#lastId % MAX_ID) + 1);
      if (!this.#pending.get(id) && !this.#cancelledIds?.has(id) && !taken?.has(id)) return id;
    }
  }

  /** Returns whether the call was still pending. */
  #remove(call: OutboundCall): boolean {
    if (!this.#pending.delete(call.message.id, call)) return false;
    call.stopWatchingSignal?.();
    if (this.#pending.size > 0) return true;
    this.#timeouts?.idle();
    this.#strayError = undefined;
    return true;
  }

  /** Some servers echo a numeric id as a string, so `"7"` finds 7 unless it is an id itself. */
  #keyFor(id: unknown): unknown {
    if (typeof id !== 'string' || this.#pending.get(id) || this.#cancelledIds?.has(id)) return id;
    return `${+id}` === id ? +id : id;
  }

  #findSent(id: unknown): OutboundCall | undefined {
    const call = this.#pending.get(this.#keyFor(id));
    return call?.frame.sent ? call : undefined;
  }

  #expire(call: OutboundCall): void {
    const { closeInfo } = this.#sendQueue;
    const cause = closeInfo && new ConnectionClosedError(closeInfo, call.frame.sent);
    const error = new TimeoutError(call.name, call.timeout, cause);
    this.cancel(call, mention(this.#strayErrorFor(call), error));
  }
}

/** Adds `strayError`, if there is one, to the `error` of a request that got no reply. */
function mention(strayError: RpcError | undefined, error: Error): Error {
  if (!strayError) return error;
  error.message += `. Meanwhile an error with no id came: ${excerpt(strayError.message)}`;
  error.cause ??= strayError;
  return error;
}

/** One request or notification of ours, from when it is made until it has an outcome. */
export class OutboundCall {
  /** The frame that carries it, which the entries of a batch share. Set when it is sent. */
  frame!: OutboundFrame;
  /** Its own text, while it may be sent again. Only a client with resume keeps it. */
  data: Frame | undefined;
  /** Its place among the peer's requests, where `data` is kept. */
  order = 0;
  /** How long it may take, in ms, and when that is over by `performance.now()`. */
  timeout = Infinity;
  deadline = Infinity;
  /** Whether a response with its id has come. */
  answered = false;
  /** How many errors that named no call had come when it was made. */
  strayErrorsBefore = 0;
  stopWatchingSignal: Cancel | undefined;
  /** Takes the result, if one still comes after the request was cancelled or timed out. */
  onLateResult: ((result: unknown) => void) | undefined;

  /**
   * A request calls exactly one of `resolve` and `reject`. A notification calls neither.
   *
   * @param name The method that errors name. For a stream it is the user's, not `rpc.stream`.
   */
  constructor(
    readonly message: OutboundMessage,
    readonly options: CallOptions & { id?: Id } = NO_OPTIONS,
    readonly resolve: (result: unknown) => void = ignore,
    readonly reject: (reason: unknown) => void = ignore,
    readonly name: string = message.method,
  ) {}
}
