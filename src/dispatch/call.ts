import type { ParsedFrame } from '../protocol/codec/decoder.js';
import { attributesOf, type CallMessage, type Id, type Params } from '../protocol/messages.js';
import { abortWith, captureContext, type ContextRunner, Deferred, runIn } from '../util/async.js';
import type { Frame } from '../util/bytes.js';
import { asyncIteratorKey, discardIterable, isAsyncIterable } from '../util/iterators.js';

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
  /** The server that took the call, or `undefined` at any other end. `method.for` gives it a type. */
  // It is optional and `any` for the same reasons.
  // eslint-disable-next-line @typescript-eslint/no-explicit-any
  readonly server?: any;
}

// Without a contract or a schema, a handler is free to declare the params that it expects.
// eslint-disable-next-line @typescript-eslint/no-explicit-any
export type CallHandler<Context = CallContext> = (params: any, context: Context) => unknown;

/** What it returns or throws is the call's outcome. `next` runs the rest, and then the handler. */
export type CallMiddleware<Context = CallContext> = (
  context: Context,
  next: () => Promise<unknown>,
) => unknown;

/**
 * Takes the response to one message, exactly once: its frame, or `undefined` if none is due.
 * `id` is the JSON of the id that was answered.
 */
export type Reply = (frame?: Frame, id?: string) => void;

/** The inbox that a call came to. */
export interface Lifetime {
  /** Why it ended, once it has. */
  readonly ended: Error | undefined;
  /** The server that it is part of, if any. */
  readonly server: unknown;
}

/** Sends a handler's result in some other way than in the response, as a stream does. */
export interface ResultWriter {
  /** Calls the handler, once the middleware has let the call through. */
  runHandler(start: () => unknown): unknown;
  /** Gives `context.cursor`. */
  readCursor(): string | undefined;
  /** The response is sent when this settles: `null`, or the error. */
  write(result: unknown): Promise<void>;
  /** The call was cancelled, or its connection ended. */
  stop(): void;
}

/** A valid request or notification, as it came. */
export interface ReceivedCall {
  readonly message: CallMessage;
  /** As JSON, or `undefined` for a notification. */
  readonly id: string | undefined;
  /** What it counts for against `limits.maxInFlightBytes`. */
  readonly size: number;
  readonly frame: ParsedFrame;
  /** Its place in its batch, or 0. */
  readonly index: number;
  /** For a notification this runs, with no frame, once that has started or been dropped. */
  readonly reply: Reply;
}

/** One inbound request or notification, from its arrival to the end of its handler. */
export class InboundCall {
  readonly context: CallContext;
  /** The id as JSON, or `undefined` for a notification. */
  readonly id: string | undefined;
  /** What its message counts for against `limits.maxInFlightBytes`. */
  readonly size: number;
  readonly resultWriter: ResultWriter | undefined;
  /** Its neighbours in the list of running calls. */
  older: InboundCall | undefined;
  newer: InboundCall | undefined;
  /** Whether its name has a handler or a listener. It is set only for middleware to see. */
  isServed?: boolean;
  readonly #lifetime: Lifetime;
  #reply: Reply | undefined;
  #abortReason?: Error;
  /** What most calls never need, so that they are spared the fields. */
  #extras?: CallExtras;

  constructor(
    { message, id, size, reply }: ReceivedCall,
    peer: unknown,
    lifetime: Lifetime,
    createWriter?: (call: InboundCall) => ResultWriter,
  ) {
    this.context = new HandlerContext(this, message, peer);
    this.id = id;
    this.size = size;
    this.#reply = reply;
    this.#lifetime = lifetime;
    this.resultWriter = createWriter?.(this);
  }

  /** `false` for a notification, and for a request that has been answered or cancelled. */
  get expectsResponse(): boolean {
    return this.#reply !== undefined && this.id !== undefined;
  }

  get abortReason(): Error | undefined {
    return this.#abortReason ?? this.#lifetime.ended;
  }

  get server(): unknown {
    return this.#lifetime.server;
  }

  /** Made on first use, because an `AbortController` costs more than all the rest of a call. */
  get signal(): AbortSignal {
    const controller = ((this.#extras ??= {}).controller ??= new AbortController());
    if (this.abortReason) abortWith(controller, this.abortReason);
    return controller.signal;
  }

  get locals(): Record<string, unknown> {
    return ((this.#extras ??= {}).locals ??= {});
  }

  /** The last async iterable that a middleware got from `next()`. */
  get lastIterable(): BoundIterable | undefined {
    return this.#extras?.lastIterable;
  }

  /** Resolves when the call finishes or is aborted. Ask only while it has done neither. */
  whenEnded(): Promise<void> {
    return ((this.#extras ??= {}).ended ??= new Deferred()).promise;
  }

  /** Has `listener` called when a stream's iterable is about to be read, or never will be. */
  beforeFirstRead(listener: () => void): void {
    (this.#extras ??= {}).onFirstRead = listener;
  }

  onFirstRead(): void {
    this.#extras?.onFirstRead?.();
  }

  /** Has `listener` told of the response too. Ask only while `expectsResponse`. */
  afterResponse(listener: Reply): void {
    const reply = this.#reply!;
    this.#reply = (frame, id) => {
      reply(frame, id);
      listener(frame, id);
    };
  }

  /** Only the first response is sent. */
  respond(frame?: Frame): void {
    const reply = this.#reply;
    this.#reply = undefined;
    reply?.(frame, this.id);
  }

  abort(reason: Error): void {
    if (this.#abortReason) return;
    this.#abortReason = reason;
    if (this.#extras?.controller) abortWith(this.#extras.controller, reason);
    this.resultWriter?.stop();
    this.cleanUp();
  }

  /**
   * Takes a result on its way to a middleware, and returns what that should get. An async iterable
   * is bound to the current async context, and remembered so that `cleanUp` can close it. Middleware
   * may wrap or drop it without closing it, which would leave a file or a listener open.
   */
  trackIterable(result: unknown): unknown {
    if (!isAsyncIterable(result) || result === this.lastIterable?.visible) return result;
    const extras = (this.#extras ??= {});
    const bound = (extras.lastIterable = bindIterable(result));
    if (this.expectsResponse) extras.ownIterable ??= bound;
    else discard(bound);
    return bound.visible;
  }

  cleanUp(): void {
    const extras = this.#extras;
    if (!extras) return;
    extras.ended?.resolve();
    extras.onFirstRead?.();
    if (extras.ownIterable) discard(extras.ownIterable);
    extras.ownIterable = undefined;
  }
}

interface CallExtras {
  controller?: AbortController;
  locals?: Record<string, unknown>;
  ended?: Deferred;
  onFirstRead?: () => void;
  /** The first async iterable that a middleware got from `next()`, which is the handler's own. */
  ownIterable?: BoundIterable | undefined;
  lastIterable?: BoundIterable;
}

function discard({ source, context }: BoundIterable): void {
  context(() => discardIterable(source));
}

/**
 * Holds a function, as `Peer` does, so that a context also works inside a proxy such as Vue's.
 * `Symbol.for` lets the ESM and CommonJS copies of the library read each other's contexts.
 */
const SOURCE = Symbol.for('wirepeer.source');

/** The call behind a context, or `undefined` for one that was written by hand. */
export function callOf(context: CallContext): InboundCall | undefined {
  return (context as Partial<HandlerContext>)[SOURCE]?.().call;
}

/**
 * V8 puts a function that is written straight into a property in the old generation. There it would
 * keep each call's params alive until a full collection, and collecting would take three times as long.
 */
function sourceOf(call: InboundCall, message: CallMessage): HandlerContext[typeof SOURCE] {
  return () => ({ call, message });
}

/** The part of an `InboundCall` that handlers and middleware see. */
class HandlerContext implements CallContext {
  readonly peer: unknown;
  readonly method: string;
  params: Params | undefined;
  readonly id: Id | undefined;
  readonly [SOURCE]: () => { call: InboundCall; message: CallMessage };

  constructor(call: InboundCall, message: CallMessage, peer: unknown) {
    this.peer = peer;
    this.method = message.method;
    this.params = message.params ?? undefined;
    this.id = message.id;
    this[SOURCE] = sourceOf(call, message);
  }

  get signal(): AbortSignal {
    return this[SOURCE]().call.signal;
  }

  get server(): unknown {
    return this[SOURCE]().call.server;
  }

  get cursor(): string | undefined {
    return this[SOURCE]().call.resultWriter?.readCursor();
  }

  get locals(): Record<string, unknown> {
    return this[SOURCE]().call.locals;
  }

  get attributes(): Record<string, unknown> {
    return attributesOf(this[SOURCE]().message);
  }
}

/**
 * An async iterable, and the async context of the `next()` that returned it to a middleware. A
 * generator's body runs in the context of whoever asks for an item, so by itself it would not see
 * an `AsyncLocalStorage` that the middleware has set.
 */
export interface BoundIterable {
  readonly source: AsyncIterable<unknown>;
  /** What middleware gets in place of `source`. */
  readonly visible: AsyncIterable<unknown>;
  readonly context: ContextRunner;
}

/** Binds `source` to the current async context. */
function bindIterable(source: AsyncIterable<unknown>): BoundIterable {
  const context = captureContext();
  // Middleware may need any other iterable as it is, say to pipe a Node stream.
  if (!isGenerator(source)) return { source, visible: source, context };
  const visible = Object.create(source) as AsyncGenerator;
  for (const name of ['next', 'return', 'throw'] as const) {
    if (!(name in source)) continue;
    visible[name] = (value?: unknown) => runIn(context, () => source[name](value));
  }
  visible[asyncIteratorKey()] = () => visible;
  return { source, visible, context };
}

function isGenerator(iterable: object): iterable is AsyncGenerator {
  return {}.toString.call(iterable) === '[object AsyncGenerator]';
}
