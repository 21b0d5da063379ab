import { cannotSerialise, type Encoder } from '../protocol/codec/encoder.js';
import {
  ErrorCode,
  INTERNAL_ERROR,
  isShutdownRefusal,
  ProtocolError,
  RpcError,
  SHUTDOWN_REFUSAL,
} from '../protocol/errors.js';
import { isRefusalOf } from '../protocol/remote-errors.js';
import { captureContext, type ContextRunner, isThenable } from '../util/async.js';
import type { Frame } from '../util/bytes.js';
import { IdMap, LinkedList } from '../util/collections.js';
import { quote } from '../util/errors.js';
import { discardIterable, isAsyncIterable } from '../util/iterators.js';
import type { InboundCall, Lifetime } from './call.js';
import type { DispatchHooks } from './extension.js';
import type { HandlerRegistry } from './handlers.js';
import type { CallScheduler } from './scheduler.js';
import { StartOrder } from './start-order.js';

/** Runs one connection's handlers, and answers each request exactly once. */
export class HandlerRunner implements Lifetime {
  ended: Error | undefined;
  readonly #registry: HandlerRegistry;
  readonly #encoder: Encoder;
  readonly #scheduler: CallScheduler;
  readonly #hooks: DispatchHooks;
  /** The calls whose handlers did not finish synchronously. */
  readonly #running = new LinkedList<InboundCall>();
  /**
   * The running and waiting requests that can still be cancelled, by the JSON of their id. It is
   * made when one is first looked for or has to wait, which on most connections is never.
   */
  #byId?: IdMap<string, InboundCall>;
  #order?: StartOrder;
  /** The async context that messages arrive in. It is captured once a call has had to wait. */
  #onArrival?: ContextRunner;
  #onAllReturned?: () => void;

  constructor(
    registry: HandlerRegistry,
    encoder: Encoder,
    scheduler: CallScheduler,
    hooks: DispatchHooks,
  ) {
    this.#registry = registry;
    this.#encoder = encoder;
    this.#scheduler = scheduler;
    this.#hooks = hooks;
  }

  /** The calls whose handlers are running, and have not been aborted. */
  get activeCalls(): InboundCall[] {
    return this.#running.toArray().filter((call) => !call.abortReason);
  }

  /** Resolves when each handler that is running now has finished or been aborted. */
  async idle(): Promise<void> {
    for (const call of this.#running.toArray()) {
      if (!this.#running.has(call) || call.abortReason) continue;
      await new Promise<void>((resolve) => (call.onEnd = resolve));
    }
  }

  /** Calls `listener` once no handler is running, not even one that was aborted. */
  whenAllReturned(listener: () => void): void {
    if (!this.#running.oldest) listener();
    else this.#onAllReturned = listener;
  }

  run(call: InboundCall): void {
    try {
      const order = (this.#order ??= new StartOrder(this.#scheduler));
      this.#handleResult(call, this.#registry.invoke(call, order));
    } catch (error) {
      this.#fail(call, error);
    }
  }

  /** The scheduler has put `call` in its backlog. */
  onWaiting(call: InboundCall): void {
    this.#onArrival ??= captureContext();
    this.#index(call);
  }

  /** Lets `find` and `cancel` reach a request. Of two that have the same id, they reach the first. */
  #index(call: InboundCall): void {
    if (call.id && !this.find(call.id)) this.#byId!.add(call.id, call);
  }

  unindex(call: InboundCall): void {
    if (call.id) this.#byId?.delete(call.id, call);
  }

  find(id: string): InboundCall | undefined {
    if (!this.#byId) {
      this.#byId = new IdMap();
      for (const call of this.#running.toArray()) this.#index(call);
    }
    return this.#byId.get(id);
  }

  cancel(id: string): void {
    const call = this.find(id);
    if (call) this.interrupt(call, new RpcError(ErrorCode.RequestCancelled, 'Request cancelled'));
  }

  /** Answers with `reason` at once, whether or not the handler listens to its signal. */
  interrupt(call: InboundCall, reason: RpcError): void {
    this.unindex(call);
    if (call.id) call.respond(this.#encoder.error(call.id, reason));
    call.abort(reason);
    // If it was the first of the waiting calls, the next may now fit.
    this.#scheduler.startWaiting();
  }

  /** Aborts every running handler. None of them will be answered. */
  end(reason: Error): void {
    this.ended ??= reason;
    for (const call of this.#running.toArray()) {
      call.respond();
      call.abort(reason);
    }
    // A handler's own write may have ended the connection, and the others must not get its context.
    this.#onArrival?.(() => this.#scheduler.startWaiting());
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
    this.#scheduler.onRunning(call);
    if (this.#byId) this.#index(call);
    if (!this.ended) return;
    // `end` has missed this call: it had to wait, or it closed the connection itself.
    call.respond();
    call.abort(this.ended);
  }

  #encodeResult(call: InboundCall, result: unknown): Frame | undefined {
    try {
      return call.expectsResponse ? this.#encoder.result(call.id!, result) : undefined;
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
      if (this.#isForCaller(error)) return this.#encoder.error(call.id!, error);
    } catch (encodingError) {
      error = encodingError;
    }
    this.#reportFailure(call, error);
    return this.#encoder.error(call.id!, INTERNAL_ERROR);
  }

  /**
   * A callback's -32601, passed on to the same connection, would say that the caller's own method
   * is missing. A gateway that passes on the errors of another connection does mean that.
   */
  #isForCaller(error: unknown): error is RpcError {
    return error instanceof RpcError && !isRefusalOf(this.#hooks.requests, error);
  }

  /** Reports a failure that no response describes. */
  #reportFailure(call: InboundCall, error: unknown): void {
    if (!call.id && this.#isForCaller(error) && error.code === ErrorCode.InvalidParams) {
      // A notification's bad params are the sender's mistake, not a failure of our handler.
      const { message, code } = error;
      this.#hooks.onViolation(new ProtocolError('params', message, code, { cause: error }));
    } else if (!followsFromAbort(call, error)) this.#hooks.onError(error, call.context.method);
  }

  #finish(call: InboundCall, response: Frame | undefined): void {
    const wasRunning = this.#running.remove(call);
    if (wasRunning) this.unindex(call);
    call.respond(this.ended ? undefined : response);
    call.cleanUp();
    if (!wasRunning) return;
    this.#scheduler.onFinished(call);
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
