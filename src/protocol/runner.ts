import type { Call, Lifetime } from './call.js';
import type { Encoder } from './encoder.js';
import { ErrorCode, INTERNAL_ERROR, RpcError } from './errors.js';
import type { Budget } from './limits.js';
import type { Registry } from './registry.js';
import { ignore, isAsyncIterable, isCount, isThenable, quote } from './values.js';

/** Runs one connection's handlers, and answers each request exactly once. */
export class Runner implements Lifetime {
  /** Why the connection ended, once it has. */
  ended: Error | undefined;
  readonly #registry: Registry;
  readonly #encoder: Encoder;
  readonly #budget: Budget;
  readonly #report: (error: unknown) => void;
  /** Calls that did not finish in their first turn. */
  #running?: Set<Call>;
  #byId?: Map<string, Call>;

  constructor(
    registry: Registry,
    encoder: Encoder,
    budget: Budget,
    report: (error: unknown) => void,
  ) {
    this.#registry = registry;
    this.#encoder = encoder;
    this.#budget = budget;
    this.#report = report;
  }

  /** Whether any handler is at work that has not been told to stop. */
  get busy(): boolean {
    for (const call of this.#running ?? []) if (!call.abortReason) return true;
    return false;
  }

  run(call: Call): void {
    try {
      this.#advance(call, this.#registry.invoke(call.context));
    } catch (error) {
      this.#fail(call, error);
    }
  }

  /** Answers at once, whether or not the handler heeds its signal. */
  cancel(id: string): void {
    const call = this.#byId?.get(id);
    if (!call) return;
    this.#byId!.delete(id);
    const reason = new RpcError(ErrorCode.RequestCancelled, 'Request cancelled');
    call.answer(this.#encoder.error(id, reason));
    call.abort(reason);
  }

  grant(id: string, credit: unknown): void {
    if (isCount(credit)) this.#byId?.get(id)?.stream?.grant(credit);
  }

  /** Aborts what is running. None of it will be answered. */
  end(reason: Error): void {
    this.ended ??= reason;
    for (const call of this.#running ?? []) {
      call.answer();
      call.abort(reason);
    }
  }

  /** Takes a call as far as its latest outcome allows: to a wait, a stream or its answer. */
  #advance(call: Call, outcome: unknown): void {
    if (isThenable(outcome)) return this.#await(call, outcome);

    const { stream } = call;
    if (isAsyncIterable(outcome)) {
      if (stream) return this.#await(call, stream.pump(outcome));
      Promise.resolve(outcome[Symbol.asyncIterator]().return?.()).catch(ignore);
      throw wrongKind(call, 'is a stream: call it with stream()');
    }
    if (stream && !stream.started) throw wrongKind(call, 'is not a stream: call it with request()');

    let text: string | undefined;
    try {
      if (call.awaited) text = this.#encoder.result(call.id!, outcome);
    } catch (cause) {
      const method = quote(call.context.method);
      throw new TypeError(`The result of ${method} cannot be serialised`, { cause });
    }
    this.#finish(call, text);
  }

  #await(call: Call, outcome: PromiseLike<unknown>): void {
    const running = (this.#running ??= new Set());
    if (!running.has(call)) {
      running.add(call);
      this.#budget.running++;
      if (call.id) (this.#byId ??= new Map()).set(call.id, call);
      // The handler's first turn may itself have closed the connection.
      if (this.ended) this.end(this.ended);
    }
    Promise.resolve(outcome).then(
      (value) => {
        try {
          this.#advance(call, value);
        } catch (error) {
          this.#fail(call, error);
        }
      },
      (error) => this.#fail(call, error),
    );
  }

  #fail(call: Call, error: unknown): void {
    let text: string | undefined;
    try {
      if (!(call.awaited && error instanceof RpcError)) throw error;
      text = this.#encoder.error(call.id!, error);
    } catch (unsent) {
      if (call.awaited) text = this.#encoder.error(call.id!, INTERNAL_ERROR);
      if (!followsFromAbort(call, unsent)) this.#report(unsent);
    }
    this.#finish(call, text);
  }

  #finish(call: Call, text: string | undefined): void {
    if (this.#running?.delete(call)) {
      this.#budget.running--;
      // The other end may have used the id again.
      if (call.id && this.#byId!.get(call.id) === call) this.#byId!.delete(call.id);
    }
    call.answer(this.ended ? undefined : text);
  }
}

function wrongKind(call: Call, problem: string): RpcError {
  return new RpcError(ErrorCode.InvalidRequest, `${quote(call.context.method)} ${problem}`);
}

/** A handler that stops because it was told to has not failed. */
function followsFromAbort(call: Call, error: unknown): boolean {
  const reason = call.abortReason;
  const name = (error as Error | undefined)?.name;
  return !!reason && (name === reason.name || name === 'AbortError' || error instanceof RpcError);
}
