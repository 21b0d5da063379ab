import type { CallContext, CallHandler, CallMiddleware } from './context.js';
import { ErrorCode, RpcError } from './errors.js';
import { isReserved } from './extensions.js';
import { isMethodName } from './messages.js';
import type { ProtocolSettings } from './settings.js';
import { demand, isThenable, quote } from './values.js';

export function demandHandler(name: string, handler: unknown): void {
  demand(isMethodName(name), 'A method name must be a string that is not blank');
  demand(!isReserved(name), `${quote(name)} is reserved`);
  demand(typeof handler === 'function', `The handler of ${quote(name)} must be a function`);
}

/**
 * Who serves which name: the shared settings, and what one peer added. The lists are replaced,
 * never changed, so a call keeps the ones that it began with.
 */
export class Registry {
  /** Sees each notification that gets past the middleware. */
  tap?: (context: CallContext) => void;
  readonly #settings: ProtocolSettings;
  readonly #report: (error: unknown) => void;
  #handlers?: Map<string, CallHandler>;
  #listeners?: Map<string, readonly CallHandler[]>;
  #middleware: readonly CallMiddleware[];

  constructor(settings: ProtocolSettings, report: (error: unknown) => void) {
    this.#settings = settings;
    this.#report = report;
    this.#middleware = settings.middleware;
  }

  get handlers(): [name: string, handler: CallHandler][] {
    return [...this.#settings.handlers, ...(this.#handlers ?? [])];
  }

  register(name: string, handler: CallHandler): () => void {
    demandHandler(name, handler);
    demand(!this.#find(name), `${quote(name)} already has a handler`);
    const handlers = (this.#handlers ??= new Map()).set(name, handler);
    return once(() => handlers.delete(name));
  }

  listen(name: string, listener: CallHandler): () => void {
    demandHandler(name, listener);
    const listeners = (this.#listeners ??= new Map<string, readonly CallHandler[]>());
    listeners.set(name, [...(listeners.get(name) ?? []), listener]);
    return once(() => {
      const rest = without(listeners.get(name)!, listener);
      if (rest.length) listeners.set(name, rest);
      else listeners.delete(name);
    });
  }

  use(middleware: CallMiddleware): () => void {
    demand(typeof middleware === 'function', 'Middleware must be a function');
    this.#middleware = [...this.#middleware, middleware];
    return once(() => (this.#middleware = without(this.#middleware, middleware)));
  }

  /** Runs the middleware and then the handler. Synchronous where they are. */
  invoke(context: CallContext, chain = this.#middleware, position = 0): unknown {
    const step = chain[position];
    if (!step) return context.id === undefined ? this.#announce(context) : this.#serve(context);
    let called = false;
    return step(context, () => {
      const rest = new Promise((resolve) => {
        demand(!called, 'Middleware called next() twice');
        called = true;
        resolve(this.invoke(context, chain, position + 1));
      });
      // Middleware that forgets to await this must not turn a caller's failure into a crash.
      rest.catch(() => {});
      return rest;
    });
  }

  #find(name: string): CallHandler | undefined {
    return this.#settings.handlers.get(name) ?? this.#handlers?.get(name);
  }

  #serve(context: CallContext): unknown {
    const handler = this.#find(context.method);
    if (!handler) throw new RpcError(ErrorCode.MethodNotFound, 'Method not found');
    return handler.call(this.#settings.receiver, context.params, context);
  }

  /** Tells everyone of a notification. The promise, if there is one, waits for them all. */
  #announce(context: CallContext): unknown {
    this.tap?.(context);
    let running: Promise<unknown>[] | undefined;
    for (const listener of this.#listeners?.get(context.method) ?? NOBODY) {
      try {
        const outcome = listener(context.params, context);
        if (isThenable(outcome))
          (running ??= []).push(Promise.resolve(outcome).catch(this.#report));
      } catch (error) {
        this.#report(error);
      }
    }
    const outcome = this.#find(context.method) && this.#serve(context);
    return running ? Promise.all([outcome, ...running]) : outcome;
  }
}

const NOBODY: readonly CallHandler[] = [];

function without<T>(list: readonly T[], item: T): T[] {
  const position = list.lastIndexOf(item);
  return list.filter((_, index) => index !== position);
}

/** A remover that is called twice must not remove a later registration. */
function once(remove: () => unknown): () => void {
  let done = false;
  return () => {
    if (!done) remove();
    done = true;
  };
}
