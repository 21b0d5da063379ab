import { assertCallOptions, type CallOptions, NO_OPTIONS } from '../peer/call-options.js';
import type { PeerCore, SessionWatcher } from '../peer/core.js';
import { ConnectionClosedError, TimeoutError } from '../peer/errors.js';
import { intercept } from '../peer/interceptors.js';
import type { CallHandle, CallListener, Scope } from '../peer/outbox.js';
import type { Session } from '../peer/session.js';
import { plainNumber } from '../protocol/codec/decoder.js';
import { ErrorCode, isShutdownRefusal, ProtocolError, RpcError } from '../protocol/errors.js';
import { overLimit } from '../protocol/limits.js';
import { createRequest, isMethodName, type OutboundMessage } from '../protocol/messages.js';
import { excerpt, toRpcError } from '../protocol/remote-errors.js';
import type { CloseInfo } from '../transport/close-codes.js';
import { abortReason, type Cancel, Deferred, ignore, onAbort, promiseTry } from '../util/async.js';
import { assert } from '../util/checks.js';
import { stateFor } from '../util/collections.js';
import { quote } from '../util/errors.js';
import { AsyncQueue } from '../util/iterators.js';
import { isObject, type JsonObject } from '../util/objects.js';
import { backoffDelay, startTimer } from '../util/timers.js';

export interface SubscribeOptions {
  /** The method that ends the subscription. It is called with `[id]`. */
  unsubscribe: string;
  /** Ends the loop with the signal's reason, and unsubscribes. */
  signal?: AbortSignal | undefined;
  /** Called when the subscription is renewed on a fresh connection: events may have been missed. */
  onGap?: (() => unknown) | undefined;
}

/**
 * Other servers have no flow control, so this is how many events a reader may fall behind.
 * `limits.maxBufferedBytes` bounds their size.
 */
const MAX_UNREAD = 10_000;

const MAX_RETRIES = 20;
/** The longest wait that a server can ask for, in ms. */
const MAX_RETRY_AFTER = 300_000;
/** In ms. All the retries take about six minutes. */
const RENEWAL_DELAYS = { minDelay: 250, maxDelay: 30_000 };

/** One that has neither `cancelRequest` nor `id` waits to be renewed: by its timer, or on the next connection. */
interface Subscription {
  readonly method: string;
  readonly params: unknown;
  readonly options: SubscribeOptions;
  readonly events: AsyncQueue;
  /** As `Scope.userChanges`. It is not renewed for another. */
  readonly userChanges: number;
  /** Set while the request to subscribe is pending. */
  cancelRequest?: ((reason: unknown) => void) | undefined;
  /** The id that the server gave it. */
  id?: unknown;
  /** How many renewals in a row the server has refused or left unanswered. */
  failures: number;
  stopRenewalTimer?: Cancel;
  stopWatchingSignal?: Cancel | undefined;
}

/** One peer's subscriptions. It sorts `{ subscription, result }` notifications into their loops. */
class Subscriptions implements SessionWatcher {
  readonly #core: PeerCore;
  /** The session whose events are read, and whose ids count. */
  #session!: Session;
  readonly #all = new Set<Subscription>();
  /** The values are lists, because Solana gives equal requests the same id. */
  readonly #byId = new Map<string, Subscription[]>();
  /** Events with unknown ids. A server may send events before the reply that gives their id. */
  #earlyEvents: [event: JsonObject, size: number][] = [];
  #earlyBytes = 0;
  /** Ids that nobody reads any more, until we have unsubscribed from them. */
  readonly #toUnsubscribe = new Set<[ended: Subscription, id: unknown]>();
  /** How many requests to subscribe are pending. */
  #pendingCount = 0;

  constructor(core: PeerCore) {
    this.#core = core;
    core.watchSessions(this);
    this.#watchEvents();
  }

  /** Subscribes at once. Every failure comes out of the returned queue, even a bad option. */
  open(method: string, params: unknown, options: SubscribeOptions, scope: Scope): AsyncQueue {
    const signal = options?.signal;
    const events = new AsyncQueue({ onReturn: () => this.#end(subscription) }, signal);
    const subscription: Subscription = {
      method,
      params,
      options,
      events,
      userChanges: scope.userChanges,
      failures: 0,
    };
    try {
      assert(isMethodName(options?.unsubscribe), 'unsubscribe must name a method');
      assertCallOptions(options);
      subscription.stopWatchingSignal =
        signal && onAbort(signal, () => this.#end(subscription, abortReason(signal)));
      this.#all.add(subscription);
      this.#sendSubscribe(subscription, scope, false);
    } catch (error) {
      this.#end(subscription, error);
    }
    return events;
  }

  #watchEvents(): void {
    const session = (this.#session = this.#core.session);
    session.inbox.watchNotifications((event, size) => {
      if (!session.isDraining) this.#onEvent(event, size);
    });
  }

  #onEvent(event: unknown, size: number): void {
    if (!isObject(event) || !isSubscriptionId(event.subscription)) return;
    const subscriptions = this.#byId.get(keyOf(event.subscription));
    for (const subscription of subscriptions ?? []) this.#deliver(subscription, event, size);
    if (subscriptions || this.#pendingCount === 0) return;

    const problem = this.#checkUnread(this.#earlyEvents.length, this.#earlyBytes);
    this.#earlyEvents.push([event, size]);
    this.#earlyBytes += size;
    if (!problem) return;
    // We cannot tell whose events these are, so each pending subscription may have lost some.
    this.#dropEarlyEvents();
    for (const pending of this.#all)
      if (pending.cancelRequest) this.#end(pending, overflow(pending, problem));
  }

  /** The server's ids were good for the lost connection only. */
  onSessionEnd(closeInfo: CloseInfo): void {
    this.#byId.clear();
    this.#toUnsubscribe.clear();
    this.#dropEarlyEvents();
    const error = new ConnectionClosedError(closeInfo, true);
    for (const subscription of this.#all) {
      subscription.id = undefined;
      subscription.stopRenewalTimer?.();
      // Its answer would be an id that the next server does not know.
      if (this.#session.isDraining) subscription.cancelRequest?.(error);
    }
    if (this.#core.state !== 'closed') return this.#watchEvents();
    for (const subscription of this.#all) this.#end(subscription, error);
  }

  /** Renews the subscriptions that were lost with the last session. */
  onSessionStart(): void {
    for (const subscription of this.#all) {
      if (!subscription.cancelRequest && subscription.id === undefined) this.#renew(subscription);
    }
  }

  #renew(subscription: Subscription): void {
    const { outbox, session } = this.#core;
    const scope = { userChanges: subscription.userChanges, session };
    try {
      if (outbox.refusal(scope)) throw outbox.notSent(scope, subscription.method);
      this.#sendSubscribe(subscription, scope, true);
    } catch (error) {
      this.#end(subscription, error);
    }
  }

  /** Decides whether a request to subscribe that has failed is sent again, and when. */
  #onFailure(subscription: Subscription, error: unknown, isRenewal: boolean): void {
    if (!this.#all.has(subscription)) return;
    // After a cut, `onSessionStart` renews it, or the peer closes and ends it. A first request that
    // never left has failed for another reason, such as a full queue.
    if (error instanceof ConnectionClosedError && (isRenewal || error.sent)) return;
    const delay = isRenewal ? renewalDelay(error, ++subscription.failures) : undefined;
    if (delay === undefined) this.#end(subscription, error);
    else subscription.stopRenewalTimer = startTimer(delay, () => this.#renew(subscription));
  }

  #sendSubscribe(subscription: Subscription, scope: Scope, isRenewal: boolean): void {
    let settled = false;
    const settle = (action: () => void): void => {
      settled = true;
      subscription.cancelRequest = undefined;
      action();
      if (--this.#pendingCount === 0) this.#dropEarlyEvents();
      this.#flushUnsubscribes();
    };
    const resolve = (id: unknown): void =>
      settle(() => this.#activate(subscription, id, isRenewal));
    const reject = (error: unknown): void =>
      settle(() => this.#onFailure(subscription, error, isRenewal));
    const message = createRequest(subscription.method, subscription.params);
    // A server that ignored our cancel has started a subscription that nobody reads.
    const onLateResult = (id: unknown): unknown =>
      isSubscriptionId(id) && this.#scheduleUnsubscribe(subscription, id);
    const cancel = sendRequest(this.#core, message, { resolve, reject, onLateResult }, scope);
    this.#pendingCount++;
    // A closed peer has already rejected the call.
    if (!settled) subscription.cancelRequest = cancel;
  }

  #activate(subscription: Subscription, id: unknown, isRenewal: boolean): void {
    if (!isSubscriptionId(id)) {
      const problem = `gave no subscription id, or a number that needs the codec option: ${excerpt(id)}`;
      const error = new ProtocolError('subscription', `${quote(subscription.method)} ${problem}`);
      return this.#end(subscription, error);
    }
    const key = keyOf(id);
    const earlyEvents = this.#earlyEvents;
    subscription.id = id;
    subscription.failures = 0;
    this.#byId.set(key, [...(this.#byId.get(key) ?? []), subscription]);
    const report = (error: unknown): void => this.#core.events.report(error, subscription.method);
    if (isRenewal) promiseTry(() => subscription.options.onGap?.()).catch(report);
    for (const [event, size] of earlyEvents) {
      if (keyOf(event.subscription) === key) this.#deliver(subscription, event, size);
    }
  }

  #deliver(subscription: Subscription, { result, error }: JsonObject, size: number): void {
    const { events } = subscription;
    const problem = this.#checkUnread(events.size, events.bytes);
    // jsonrpsee ends a subscription with an error in place of a result.
    if (error != null) this.#end(subscription, toRpcError(error, subscription.method));
    else if (problem) this.#end(subscription, overflow(subscription, problem));
    else events.push(result, size);
  }

  /** Says why no more events may be kept, if so. */
  #checkUnread(count: number, bytes: number): string | undefined {
    const { limits } = this.#core.settings;
    if (count >= MAX_UNREAD) return `${MAX_UNREAD} events are unread`;
    if (bytes <= limits.maxBufferedBytes) return undefined;
    return `${overLimit('maxBufferedBytes', limits)} of unread events`;
  }

  #dropEarlyEvents(): void {
    this.#earlyEvents = [];
    this.#earlyBytes = 0;
  }

  #end(subscription: Subscription, error?: unknown): void {
    const { events, cancelRequest, id } = subscription;
    events.end({ error });
    subscription.stopWatchingSignal?.();
    subscription.stopRenewalTimer?.();
    this.#all.delete(subscription);
    cancelRequest?.(error);
    if (id === undefined) return;
    subscription.id = undefined;
    const others = this.#byId.get(keyOf(id))?.filter((other) => other !== subscription) ?? [];
    if (others.length > 0) this.#byId.set(keyOf(id), others);
    else this.#byId.delete(keyOf(id));
    this.#scheduleUnsubscribe(subscription, id);
  }

  #scheduleUnsubscribe(subscription: Subscription, id: unknown): void {
    this.#toUnsubscribe.add([subscription, id]);
    this.#flushUnsubscribes();
  }

  /**
   * Unsubscribes from the ids that nobody reads. One is put off while a request to the same method
   * is pending: the server may give that request the same id, and we would end its events too.
   */
  #flushUnsubscribes(): void {
    for (const entry of this.#toUnsubscribe) {
      const [ended, id] = entry;
      const pending =
        this.#pendingCount > 0 ? [...this.#all].filter((each) => each.cancelRequest) : [];
      if (pending.some(({ method }) => method === ended.method)) continue;
      this.#toUnsubscribe.delete(entry);
      if (this.#byId.has(keyOf(id))) continue;
      try {
        const message = createRequest(ended.options.unsubscribe, [id]);
        const listener = { resolve: ignore, reject: ignore };
        sendRequest(this.#core, message, listener, this.#core.session.tiedScope());
      } catch (error) {
        this.#core.events.report(error);
      }
    }
  }
}

export const subscriptionsOf = /* @__PURE__ */ stateFor(
  (core: PeerCore) => new Subscriptions(core),
);

/** A plain number beyond 2^53 is refused, because its digits were lost in parsing. */
function isSubscriptionId(id: unknown): boolean {
  if (typeof id === 'number') return Math.abs(id) < 2 ** 53;
  return typeof id === 'string' || typeof plainNumber(id) === 'number';
}

/** Ids are compared as text, so that a codec's own number objects work too. */
const keyOf = (id: unknown): string => (id as string | number).toString();

function overflow({ method }: Subscription, problem: string): ProtocolError {
  return new ProtocolError('subscription', `${quote(method)} overflowed: ${problem}`);
}

/**
 * Sends a request to subscribe or unsubscribe, through the interceptors. Returns a function that
 * cancels it. A subscription id is good for one connection only, so `outer` is told of a result or
 * a lost connection at once, whatever the interceptors then do. They may retry any other failure.
 */
function sendRequest(
  { settings, outbox }: PeerCore,
  request: OutboundMessage,
  outer: CallListener,
  scope: Scope,
): (reason: unknown) => void {
  if (settings.interceptors.length === 0) {
    const call = outbox.request(request, NO_OPTIONS, outer, scope);
    return (reason) => outbox.cancel(call, reason);
  }
  let attempt: CallHandle | undefined;
  let isSettled = false;
  const settleWith = (settle: (outcome: unknown) => void) => (outcome: unknown) => {
    if (isSettled) return;
    isSettled = true;
    settle(outcome);
  };
  const resolve = settleWith((result) => outer.resolve(result));
  const reject = settleWith((reason) => outer.reject(reason));

  function send(message: OutboundMessage, options: CallOptions): Promise<unknown> {
    assert(!isSettled, 'The request to subscribe is over');
    const outcome = new Deferred<unknown>();
    const onResult = (result: unknown): void => {
      // Of two attempts that run side by side, the later one's subscription is not wanted.
      if (isSettled) outer.onLateResult?.(result);
      resolve(result);
      outcome.resolve(result);
    };
    const onFailure = (error: unknown): void => {
      if (error instanceof ConnectionClosedError) reject(error);
      outcome.reject(error);
    };
    attempt = outbox.request(
      message,
      options,
      { ...outer, resolve: onResult, reject: onFailure },
      scope,
    );
    return outcome.promise;
  }

  promiseTry(() => intercept(settings.interceptors, 'request', request, {}, send)).then(
    resolve,
    reject,
  );
  return (reason) => {
    if (attempt) outbox.cancel(attempt, reason);
    reject(reason);
  };
}

/** Servers agree on no code for a rate limit, beyond -32005 and HTTP's 429. */
const RATE_LIMIT_TEXT = /rate.?limit|request limit|too many \w* ?requests|throttl|try again/i;

/** Where wirepeer, in ms, and Infura, in seconds, say how long to wait. */
interface RetryHints {
  retryAfter?: unknown;
  backoff_seconds?: unknown;
  rate?: RetryHints | null;
}

/**
 * How long to wait, in ms, after a renewal has failed with `error` for the `failures`th time in a
 * row. It is `undefined` if the subscription should end.
 */
function renewalDelay(error: unknown, failures: number): number | undefined {
  const reply = error instanceof ProtocolError ? error.cause : error;
  const isLimited = reply instanceof RpcError && isRateLimit(reply);
  // After a closing server's refusal, the next connection usually comes before the delay is over.
  const mayPass = isLimited || error instanceof TimeoutError || isShutdownRefusal(reply);
  if (failures > MAX_RETRIES || !mayPass) return undefined;
  return (isLimited ? retryAfter(reply) : 0) + backoffDelay(failures, RENEWAL_DELAYS);
}

function isRateLimit({ code, message }: RpcError): boolean {
  return code === ErrorCode.LimitExceeded || code === 429 || RATE_LIMIT_TEXT.test(message);
}

function retryAfter({ data }: RpcError): number {
  const hints = Object(data) as RetryHints;
  const seconds = (hints.rate ?? hints).backoff_seconds;
  const delay = typeof seconds === 'number' ? seconds * 1000 : hints.retryAfter;
  return typeof delay === 'number' && delay > 0 ? Math.min(delay, MAX_RETRY_AFTER) : 0;
}
