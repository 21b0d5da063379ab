// Waiting for work and cancelling it: promises, async contexts and abort signals.

/** Stops a timer, a listener or a wait. */
export type Cancel = () => void;

export type Awaitable<T> = T | PromiseLike<T>;

/**
 * `Awaitable`, for what a user's function returns. With `Promise` named, the compiler explains a
 * wrong result of an async function by its value, and not by the signatures of `then`.
 */
export type Returnable<T> = T | Promise<T> | PromiseLike<T>;

/** A promise that is resolved or rejected from outside, like `Promise.withResolvers()`. */
export class Deferred<T = void> {
  resolve!: (value: T) => void;
  reject!: (reason: unknown) => void;
  readonly promise = new Promise<T>((resolve, reject) => {
    this.resolve = resolve;
    this.reject = reject;
  });
}

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | undefined)?.then === 'function';
}

export function ignore(): void {}

/**
 * Calls `next` with `value`, waiting first only if it is a promise. Unlike `await`, this keeps
 * synchronous work synchronous.
 */
export function andThen<T, U>(value: Awaitable<T>, next: (value: T) => Awaitable<U>): Awaitable<U> {
  return isThenable(value) ? value.then(next) : next(value);
}

/** `Promise.try`: runs `action` now, and turns what it throws into a rejection. */
export function promiseTry<T>(action: () => Awaitable<T>): Promise<T> {
  return new Promise((resolve) => resolve(action()));
}

/** Runs `job` in a microtask, in a captured async context. Jobs run in order, and must not throw. */
export type ContextRunner = (job: () => void) => void;

/**
 * Captures the async context, which is what `AsyncLocalStorage` reads, without a Node import. A
 * `then` callback runs in the context that registered it, so one is always kept waiting.
 */
export function captureContext(): ContextRunner {
  let jobs: (() => void)[] = [];
  let wake: () => void;
  const wait = (): void => void new Promise<void>((resolve) => (wake = resolve)).then(runJobs);
  const runJobs = (): void => {
    const due = jobs;
    jobs = [];
    wait();
    for (const job of due) job();
  };
  wait();
  return (job) => {
    jobs.push(job);
    wake();
  };
}

/** Runs `action` in a captured async context, and settles as it does. */
export function runIn<T>(context: ContextRunner, action: () => Awaitable<T>): Promise<T> {
  return new Promise((resolve) => context(() => resolve(promiseTry(action))));
}

/** Why a signal was aborted. React Native's signals do not say, so there it is an `AbortError`. */
export function abortReason(signal: AbortSignal): unknown {
  if (signal.reason !== undefined) return signal.reason;
  return Object.assign(new Error('This operation was aborted'), { name: 'AbortError' });
}

/** Aborts, and makes sure that the signal has the reason, which React Native's would drop. */
export function abortWith(controller: AbortController, reason: Error): void {
  const { signal } = controller;
  if (!('reason' in signal)) Object.assign(signal, { reason });
  controller.abort(reason);
}

const callbacksBySignal = new WeakMap<AbortSignal, Set<() => void>>();

function runCallbacks({ target }: Event): void {
  for (const callback of callbacksBySignal.get(target as AbortSignal)!) callback();
}

/**
 * Runs `callback` when `signal` aborts, unless the returned function is called first. All callbacks
 * of a signal share one event listener, because Node warns of a leak at eleven listeners and takes
 * linear time to add or remove each.
 */
export function onAbort(signal: AbortSignal, callback: () => void): Cancel {
  const callbacks = callbacksBySignal.get(signal) ?? new Set();
  if (callbacks.size === 0) signal.addEventListener('abort', runCallbacks);
  callbacksBySignal.set(signal, callbacks.add(callback));
  return () => {
    if (callbacks.delete(callback) && callbacks.size === 0) {
      signal.removeEventListener('abort', runCallbacks);
    }
  };
}
