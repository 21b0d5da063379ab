import type { Id, Params } from '../messages.js';

/** What a handler or a middleware knows about the call that it serves. */
export interface CallContext<Peer = unknown> {
  /** Who is calling. `undefined` under a bare `Dispatcher`. */
  readonly peer: Peer;
  readonly method: string;
  /** Middleware may replace them before it calls `next`. */
  params: Params | undefined;
  /** `undefined` for a notification. */
  readonly id: Id | undefined;
  /** Fires if the call is cancelled, or its connection ends for good, while the handler runs. */
  readonly signal: AbortSignal;
  /** In a tracked stream, the position to go on after. `undefined` when it is read from its start. */
  readonly cursor?: string | undefined;
  /** The message's non-standard top-level members. */
  readonly attributes: Readonly<Record<string, unknown>>;
  /** Yours, for this one call. Middleware and the steps of `method.with` write it. */
  // It is always there. It is optional so that a context written by hand, as in a unit test, need
  // not have it, and `any` so that reading it needs no check.
  // eslint-disable-next-line @typescript-eslint/no-explicit-any
  readonly locals?: any;
}

// Without a contract or a schema, a handler is free to declare the params that it expects.
// eslint-disable-next-line @typescript-eslint/no-explicit-any
export type CallHandler<Context = CallContext> = (params: any, context: Context) => unknown;

/** What it returns or throws is the call's outcome. `next` runs the rest, and then the handler. */
export type CallMiddleware<Context = CallContext> = (
  context: Context,
  next: () => Promise<unknown>,
) => unknown;
