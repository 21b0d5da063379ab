import { ParsedFrame } from '../protocol/codec/decoder.js';
import { cannotSerialise } from '../protocol/codec/encoder.js';
import {
  ErrorCode,
  INTERNAL_ERROR,
  isShutdownRefusal,
  ProtocolError,
  RpcError,
  SHUTDOWN_REFUSAL,
} from '../protocol/errors.js';
import type { CallMessage } from '../protocol/messages.js';
import { isRefusalOf } from '../protocol/remote-errors.js';
import { captureContext, type ContextRunner, ignore, isThenable } from '../util/async.js';
import { IS_BROWSER_BUILD } from '../util/build.js';
import type { Frame } from '../util/bytes.js';
import { LinkedList } from '../util/collections.js';
import { quote } from '../util/errors.js';
import { discardIterable, isAsyncIterable } from '../util/iterators.js';
import { isObject } from '../util/objects.js';
import { InboundCall, type Lifetime, type ReceivedCall, type ResultWriter } from './call.js';
import type { HandlerRegistry, ReportError } from './handlers.js';
import { hasSocket, type ProtocolSettings } from './options.js';
import type { CallScheduler, CallStarter } from './scheduler.js';
import { StartOrder } from './start-order.js';

/** The session, POST or `Dispatcher` that an inbox works for. */
export interface InboxHost {
  /** Becomes `context.peer`. */
  readonly peer: unknown;
  readonly handlers: HandlerRegistry;
  readonly report: ReportError;
  /** The other end broke a rule. */
  onViolation(violation: ProtocolError): void;
  /** A notification was refused because of a limit, and there is no reply in which to say so. */
  onOverload(refusal: RpcError): void;
}

/** Gets a notification's params in wire order, before middleware can delay or drop it. */
export type NotificationWatcher = (params: unknown, size: number) => void;

/**
 * Decides, in a server that is shutting down, what becomes of a call that has not started. Returns
 * `true` if it has turned the call away, which then does not run.
 */
export type Doorkeeper = (call: InboundCall, hasToWait: boolean) => boolean;

/**
 * The calls that have come from one other end. It runs each when the scheduler allows, and answers
 * each request exactly once. `settings.role` says whether they come over a socket.
 */
export class Inbox implements Lifetime, CallStarter {
  readonly scheduler: CallScheduler;
  readonly #settings: ProtocolSettings;
  readonly #host: InboxHost;
  #ended: Error | undefined;
  /** The calls whose handlers did not finish synchronously. */
  readonly #running = new LinkedList<InboundCall>();
  /**
   * The running and waiting requests that can still be cancelled, by the JSON of their id. It is
   * made when one is first looked for or has to wait, which on most connections is never.
   */
  #byId?: Map<string, InboundCall>;
  #order?: StartOrder;
  /** The async context that messages arrive in. It is captured once a call has had to wait. */
  #onArrival?: ContextRunner;
  #onAllReturned?: () => void;
  #watcher?: NotificationWatcher;
  #doorkeeper?: Doorkeeper;

  /** @param scheduler The POSTs of one HTTP connection share one, since limits are for a connection. */
  constructor(settings: ProtocolSettings, host: InboxHost, scheduler: CallScheduler) {
    this.#settings = settings;
    this.#host = host;
    this.scheduler = scheduler;
  }

  get ended(): Error | undefined {
    return this.#ended;
  }

  get server(): unknown {
    return IS_BROWSER_BUILD ? undefined : this.#settings.owner?.server;
  }

  /** The calls whose handlers are running, and have not been aborted. */
  get activeCalls(): InboundCall[] {
    return this.#running.toArray().filter((call) => !call.abortReason);
  }

  /** Takes a call, and starts it when the limits allow. `createWriter` makes it a stream. */
  receive(received: ReceivedCall, createWriter?: (call: InboundCall) => ResultWriter): void {
    if (received.id === 'null' && !createWriter) received = this.#readNullId(received);
    const { message, id, size, frame } = received;
    const call = new InboundCall(received, this.#host.peer, this, createWriter);
    if (!id) this.#watcher?.(message.params, size);
    if (!IS_BROWSER_BUILD && this.#doorkeeper?.(call, !this.scheduler.canStart(call))) {
      return call.respond();
    }
    // On a socket, nothing depends on when a lone notification starts, so it can wait as text.
    const waitsAsText = !id && frame.isAlone && !frame.attachment && hasSocket(this.#settings.role);
    if (!this.scheduler.submit(call, this, frame.isAlone, waitsAsText ? frame.text : undefined)) {
      return;
    }
    this.#onArrival ??= captureContext();
    this.#index(call);
  }

  /** The running or waiting request with this id. */
  find(id: string): InboundCall | undefined {
    if (!this.#byId) {
      this.#byId = new Map();
      for (const call of this.#running.toArray()) this.#index(call);
    }
    return this.#byId.get(id);
  }

  /** Answers with `reason` at once, whether or not the handler listens to its signal. */
  interrupt(call: InboundCall, reason: RpcError): void {
    this.#unindex(call);
    if (call.expectsResponse) call.respond(this.#settings.encoder.error(call.id!, reason));
    call.abort(reason);
    // If it was the first of the waiting calls, the next may now fit.
    this.scheduler.startWaiting();
  }

  /** As `interrupt`, with what the user's code has thrown, which is answered as a handler's error is. */
  interruptWith(call: InboundCall, error: unknown): void {
    if (!call.expectsResponse) return;
    call.respond(this.#encodeFailure(call, error));
    const { code, message } = INTERNAL_ERROR;
    this.interrupt(call, error instanceof RpcError ? error : new RpcError(code, message));
  }

  watchNotifications(watcher: NotificationWatcher): void {
    this.#watcher = watcher;
  }

  /** From now on, `doorkeeper` is asked about each call as it arrives, and again before it starts. */
  shutDown(doorkeeper: Doorkeeper): void {
    this.#doorkeeper = doorkeeper;
  }

  /** Resolves when each call that is waiting or running now has finished or been aborted. */
  async idle(): Promise<void> {
    await this.scheduler.whenNoneWaiting();
    await this.whenRunningEnded();
  }

  async whenRunningEnded(): Promise<void> {
    await Promise.all(this.activeCalls.map((call) => call.whenEnded()));
  }

  /** Calls `listener` once no handler is running, not even one that was aborted. */
  whenAllReturned(listener: () => void): void {
    if (!this.#running.oldest) listener();
    else this.#onAllReturned = listener;
  }

  /** Aborts every running handler. None of them will be answered. */
  end(reason: Error): void {
    this.#ended ??= reason;
    for (const call of this.#running.toArray()) {
      call.respond();
      call.abort(reason);
    }
    // A handler's own write may have ended the connection, and the others must not get its context.
    this.#onArrival?.(() => this.scheduler.startWaiting());
  }

  // What the scheduler calls.

  start(call: InboundCall): void {
    if (this.#byId) this.#unindex(call);
    // A notification still runs if its sender has left meanwhile: it was delivered, and nobody will
    // send it again. A POST's has not been answered with 204 yet, so it is dropped like a request.
    const isDropped = call.abortReason && (call.id || !hasSocket(this.#settings.role));
    if (isDropped || this.#doorkeeper?.(call, false)) return call.respond();
    try {
      const order = (this.#order ??= new StartOrder(this.scheduler));
      this.#handleResult(call, this.#host.handlers.invoke(call, order));
    } catch (error) {
      this.#fail(call, error);
    }
    if (!call.id) call.respond();
  }

  refuse(call: InboundCall, error: RpcError): void {
    this.#unindex(call);
    if (!call.id) this.#host.onOverload(error);
    call.respond(call.id && this.#settings.encoder.error(call.id, error));
  }

  restore(text: string): InboundCall {
    const { codec, limits, values } = this.#settings;
    const frame = new ParsedFrame(text, codec, limits);
    const message = frame.value as CallMessage;
    // It may have been written as `null`.
    message.id = undefined;
    const size = frame.sizeOf(message);
    values?.revive(message, true);
    const received = { message, id: undefined, size, frame, index: 0, reply: ignore };
    return new InboundCall(received, this.#host.peer, this);
  }

  /**
   * A call with `"id": null` is a request, but some servers write their events that way. It is read
   * as a notification if no handler could answer it, and a subscription or a listener may want it.
   */
  #readNullId(received: ReceivedCall): ReceivedCall {
    const { message, size } = received;
    const { handlers } = this.#host;
    const { method, params } = message;
    if (!hasSocket(this.#settings.role)) return received;
    const isEvent =
      isObject(params) && 'subscription' in params && ('result' in params || 'error' in params);
    if (handlers.hasHandler(method)) {
      if (isEvent) this.#watcher?.(params, size);
      return received;
    }
    if (!isEvent && !handlers.hasListeners(method)) return received;
    return { ...received, id: undefined, message: { ...message, id: undefined } };
  }

  /** Lets `find` reach a request. Of two that have the same id, it reaches the first. */
  #index(call: InboundCall): void {
    if (call.id && !this.find(call.id)) this.#byId!.set(call.id, call);
  }

  #unindex(call: InboundCall): void {
    if (this.#byId?.get(call.id!) === call) this.#byId.delete(call.id!);
  }

  /** Takes what a handler returned, or what its promise resolved to. Throws if the call fails. */
  #handleResult(call: InboundCall, result: unknown): void {
    if (isThenable(result)) return this.#await(call, result, false);
    if (call.resultWriter) return this.#await(call, call.resultWriter.write(result), true);
    if (isAsyncIterable(result)) {
      discardIterable(result);
      const problem = `${quote(call.context.method)} is a stream: call it with stream()`;
      throw new RpcError(ErrorCode.InvalidRequest, problem);
    }
    this.#finish(call, this.#encodeResult(call, result));
  }

  /** @param isWritten Whether `promise` is that of a `resultWriter`, and so ends the call. */
  #await(call: InboundCall, promise: PromiseLike<unknown>, isWritten: boolean): void {
    this.#track(call);
    Promise.resolve(promise).then(
      (result) => {
        try {
          if (isWritten) this.#finish(call, this.#encodeResult(call, null));
          else this.#handleResult(call, result);
        } catch (error) {
          this.#fail(call, error);
        }
      },
      (error) => this.#fail(call, error),
    );
  }

  #track(call: InboundCall): void {
    if (this.#running.has(call)) return;
    this.#running.push(call);
    this.scheduler.onRunning(call);
    if (this.#byId) this.#index(call);
    if (!this.#ended) return;
    // `end` has missed this call: it had to wait, or it closed the connection itself.
    call.respond();
    call.abort(this.#ended);
  }

  #encodeResult(call: InboundCall, result: unknown): Frame | undefined {
    try {
      return call.expectsResponse ? this.#settings.encoder.result(call.id!, result) : undefined;
    } catch (cause) {
      throw cannotSerialise(`The result of ${quote(call.context.method)}`, cause);
    }
  }

  #fail(call: InboundCall, error: unknown): void {
    if (call.expectsResponse) return this.#finish(call, this.#encodeFailure(call, error));
    this.#reportFailure(call, error);
    this.#finish(call, undefined);
  }

  /** Only an `RpcError` is meant for the caller. Anything else is masked, and reported here. */
  #encodeFailure(call: InboundCall, error: unknown): string {
    try {
      // Another server's refusal, passed on, must not tell our caller that this handler never ran.
      if (isShutdownRefusal(error))
        error = new RpcError(ErrorCode.ServerError, SHUTDOWN_REFUSAL.message);
      if (this.#isForCaller(error)) return this.#settings.encoder.error(call.id!, error);
    } catch (encodingError) {
      error = encodingError;
    }
    this.#reportFailure(call, error);
    return this.#settings.encoder.error(call.id!, INTERNAL_ERROR);
  }

  /**
   * A callback's -32601, passed on to the same connection, would say that the caller's own method
   * is missing. A gateway that passes on the errors of another connection does mean that.
   */
  #isForCaller(error: unknown): error is RpcError {
    return error instanceof RpcError && !isRefusalOf(this.#host, error);
  }

  /** Reports a failure that no response describes. */
  #reportFailure(call: InboundCall, error: unknown): void {
    if (!call.id && this.#isForCaller(error) && error.code === ErrorCode.InvalidParams) {
      // A notification's bad params are the sender's mistake, not a failure of our handler.
      const { message, code } = error;
      this.#host.onViolation(new ProtocolError('params', message, code, { cause: error }));
    } else if (!followsFromAbort(call, error)) this.#host.report(error, call.context.method);
  }

  #finish(call: InboundCall, response: Frame | undefined): void {
    const wasRunning = this.#running.remove(call);
    if (wasRunning) this.#unindex(call);
    call.respond(this.#ended ? undefined : response);
    call.cleanUp();
    if (!wasRunning) return;
    this.scheduler.onFinished(call);
    if (!this.#running.oldest) this.#onAllReturned?.();
  }
}

/** A handler that throws because its signal fired has done as it was asked, and has not failed. */
function followsFromAbort(call: InboundCall, error: unknown): boolean {
  const reason = call.abortReason;
  const { name, code } = Object(error) as { name?: string; code?: unknown };
  const interrupted = name === 'AbortError' || code === 'ERR_STREAM_PREMATURE_CLOSE';
  return !!reason && (name === reason.name || interrupted || error instanceof RpcError);
}
