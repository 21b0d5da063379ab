import { ErrorCode, RpcError } from '../protocol/errors.js';
import { ignore, isThenable, promiseTry } from '../util/async.js';
import { assert } from '../util/checks.js';
import { quote } from '../util/errors.js';
import type { CallContext, CallHandler, CallMiddleware, InboundCall } from './call.js';
import { assertHandler, ORIGIN } from './method-table.js';
import type { ProtocolSettings } from './options.js';
import type { InOrder, StartOrder } from './start-order.js';

/** Takes the failure of one of our own handlers, middlewares or listeners. */
export type ReportError = (error: unknown, method?: string) => void;

/**
 * One peer's handlers, notification listeners and middleware: those of its settings, and those added
 * since. The lists are replaced and never changed, so a running call keeps the ones it began with.
 */
export class HandlerRegistry {
  readonly #settings: ProtocolSettings;
  readonly #report: ReportError;
  #handlers?: Map<string, CallHandler>;
  #listeners?: Map<string, readonly CallHandler[]>;
  #middleware: readonly CallMiddleware[];

  constructor(settings: ProtocolSettings, report: ReportError) {
    this.#settings = settings;
    this.#report = report;
    this.#middleware = settings.middleware;
  }

  get allHandlers(): [name: string, handler: CallHandler][] {
    return [...this.#settings.handlers, ...(this.#handlers ?? [])];
  }

  hasHandler(name: string): boolean {
    return this.#find(name) !== undefined;
  }

  hasListeners(name: string): boolean {
    return this.#listeners?.has(name) ?? false;
  }

  register(name: string, handler: CallHandler): () => void {
    assertHandler(name, handler);
    assert(!this.#find(name), `${quote(name)} already has a handler`);
    const handlers = (this.#handlers ??= new Map()).set(name, handler);
    return once(() => handlers.delete(name));
  }

  listen(name: string, listener: CallHandler): () => void {
    assertHandler(name, listener);
    const listeners = (this.#listeners ??= new Map<string, readonly CallHandler[]>());
    listeners.set(name, [...(listeners.get(name) ?? []), listener]);
    return once(() => {
      const rest = without(listeners.get(name)!, listener);
      if (rest.length) listeners.set(name, rest);
      else listeners.delete(name);
    });
  }

  use(middleware: CallMiddleware): () => void {
    assert(typeof middleware === 'function', 'Middleware must be a function');
    this.#middleware = [...this.#middleware, middleware];
    return once(() => (this.#middleware = without(this.#middleware, middleware)));
  }

  /** Runs the middleware and then the handler. It stays synchronous where they all are. */
  invoke(call: InboundCall, order: StartOrder): unknown {
    const chain = this.#middleware;
    if (chain.length === 0) return this.#handle(call, order);
    const { method } = call.context;
    call.isServed = this.hasHandler(method) || (!call.id && this.hasListeners(method));
    return runMiddleware(chain, call, () => this.#handle(call, order), this.#report);
  }

  #handle(call: InboundCall, order: StartOrder): unknown {
    return call.id ? this.#callHandler(call, order) : this.#dispatchNotification(call, order);
  }

  #find(name: string): CallHandler | undefined {
    return this.#settings.handlers.get(name) ?? this.#handlers?.get(name);
  }

  #callHandler(call: InboundCall, order: StartOrder): unknown {
    const { context } = call;
    const handler = this.#find(context.method);
    if (handler && order.isClearFor(call) && !(ORIGIN in handler)) {
      return handler.call(this.#settings.receiver, context.params, context);
    }
    return this.#callInOrder(call, order, handler);
  }

  #callInOrder(call: InboundCall, order: StartOrder, handler?: OrderedHandler): unknown {
    const { context } = call;
    const { receiver } = this.#settings;
    const inOrder: InOrder = (input, start) => order.run(call, input, start);
    if (handler && ORIGIN in handler) {
      return handler.call(receiver, context.params, context, inOrder);
    }
    return inOrder(undefined, () => {
      // A call ahead of this one may have registered it, or removed it.
      const current = this.#find(context.method);
      if (current) return current.call(receiver, context.params, context);
      if (call.id) throw new RpcError(ErrorCode.MethodNotFound, 'Method not found');
      return undefined;
    });
  }

  /** Runs the listeners and the handler. If any of them is async, the result waits for them all. */
  #dispatchNotification(call: InboundCall, order: StartOrder): unknown {
    const { context } = call;
    const isClear = order.isClearFor(call);
    const listening: unknown = isClear
      ? this.#callListeners(context)
      : order.run(call, undefined, () => this.#callListeners(context));
    if (isClear && !this.#find(context.method)) return listening;
    const outcome = this.#callHandler(call, order);
    return isThenable(listening) ? Promise.all([outcome, listening]) : outcome;
  }

  /** Returns a promise if any of them is async. It never rejects. */
  #callListeners(context: CallContext): Promise<unknown> | undefined {
    let running: Promise<unknown>[] | undefined;
    for (const listener of this.#listeners?.get(context.method) ?? NO_LISTENERS) {
      try {
        const outcome = listener(context.params, context);
        if (!isThenable(outcome)) continue;
        const report = (error: unknown): void => this.#report(error, context.method);
        (running ??= []).push(Promise.resolve(outcome).catch(report));
      } catch (error) {
        this.#report(error, context.method);
      }
    }
    return running && Promise.all(running);
  }
}

/** What `method` makes. It validates its params at once, and then waits for its turn. */
type OrderedHandler = (params: unknown, context: CallContext, inOrder?: InOrder) => unknown;

const NO_LISTENERS: readonly CallHandler[] = [];

function without<T>(list: readonly T[], item: T): T[] {
  const position = list.lastIndexOf(item);
  return list.filter((_, index) => index !== position);
}

/** Without this, calling a `remove` function twice would remove a later registration. */
function once(remove: () => unknown): () => void {
  let done = false;
  return () => {
    if (!done) remove();
    done = true;
  };
}

/** Runs `chain` from `position` on, and then `handle`. It stays synchronous where they all are. */
function runMiddleware(
  chain: readonly CallMiddleware[],
  call: InboundCall,
  handle: (call: InboundCall) => unknown,
  report: ReportError,
  position = 0,
): unknown {
  const middleware = chain[position];
  if (!middleware) return handle(call);

  let nextPromise: Promise<unknown> | undefined;
  /** What the rest of the chain returned. It is boxed, since `undefined` is a valid result. */
  let rest: { returned: unknown } | undefined;
  const next = (): Promise<unknown> => {
    const calledBefore = nextPromise !== undefined;
    nextPromise = promiseTry(() => {
      assert(!calledBefore, 'Middleware called next() twice');
      // The request may have been cancelled while this middleware was awaiting something.
      if (call.id && call.abortReason) throw call.abortReason;
      rest = { returned: track(call, runMiddleware(chain, call, handle, report, position + 1)) };
      return rest.returned;
    });
    // The rejection handler keeps a `next()` that was never awaited from crashing the process.
    nextPromise.then((result) => call.resultWriter ?? call.trackIterable(result), ignore);
    return nextPromise;
  };

  const returned = middleware(call.context, next);
  // Middleware that returns no promise cannot have seen a failure of the rest, so report it here.
  if (!isThenable(returned)) nextPromise?.catch((error) => report(error, call.context.method));
  // For middleware that just returns `next()`, skip the promise. Otherwise a handler that has
  // already returned would count against `maxConcurrent` until the next microtask.
  const isPassThrough = returned === nextPromise;
  return rest && isPassThrough ? rest.returned : returned;
}

/**
 * Lets `call` replace an async iterable. Only a stream pays a further promise for that: what another
 * call's promise gives is tracked by `next`, and not replaced.
 */
function track(call: InboundCall, outcome: unknown): unknown {
  if (!call.resultWriter || !isThenable(outcome)) return call.trackIterable(outcome);
  return Promise.resolve(outcome).then((result) => call.trackIterable(result));
}
