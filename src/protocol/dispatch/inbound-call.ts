import { abortWith } from '../../util/abort.js';
import { discardIterable, isAsyncIterable } from '../../util/async-iterable.js';
import type { Frame } from '../../util/utf8.js';
import { attributesOf, type CallMessage, type Id, type Params } from '../messages.js';
import { bindIterable, type BoundIterable } from './bound-iterable.js';
import type { CallContext } from './context.js';
import { linkSignal, type PositionListener } from './start-position.js';

/**
 * Takes the response to one message, exactly once: its frame, or `undefined` if none is due.
 * `id` is the JSON of the id that was answered.
 */
export type Reply = (frame?: Frame, id?: string) => void;

/** The connection that a call came on. */
export interface Lifetime {
  /** Why it ended, once it has. */
  readonly ended: Error | undefined;
}

/** Sends a handler's result in some other way than in the response, as a stream does. */
export interface ResultWriter extends PositionListener {
  /** Calls the handler, once the middleware has let the call through. */
  runHandler(start: () => unknown): unknown;
  /** Something has read `context.cursor`. */
  onCursorRead(): void;
  /** Calls `listener` once the reader could open the stream again and go on, which may be never. */
  whenTracked(listener: () => void): void;
  /** The response is sent when this settles: `null`, or the error. */
  write(result: unknown): Promise<void>;
  /** The call was cancelled, or its connection ended. */
  stop(): void;
}

/** One inbound request or notification, from its handler's start to its response. */
export class InboundCall {
  readonly context: CallContext;
  /** The id as JSON, or `undefined` for a notification. */
  readonly id: string | undefined;
  /** What its message counts for against `limits.maxInFlightBytes`. */
  readonly size: number;
  /** Its neighbours in the list of running calls. */
  older: InboundCall | undefined;
  newer: InboundCall | undefined;
  resultWriter?: ResultWriter;
  /** Set on a notification that had to wait. It runs when that starts, or is dropped. */
  onDequeue?: () => void;
  /** Runs when the call finishes or is aborted. */
  onEnd?: () => void;
  /** Set on a stream. It runs when its iterable is about to be read, or never will be. */
  onFirstRead?: () => void;
  /** `context.locals`, once something has asked for it. `declare` spares other calls the field. */
  declare locals?: Record<string, unknown>;
  /** The last async iterable that a middleware got from `next()`. */
  lastIterable?: BoundIterable;
  readonly #lifetime: Lifetime;
  /** The first of them, which is the handler's own. */
  #iterable?: BoundIterable | undefined;
  #reply?: Reply;
  #controller?: AbortController;
  #abortReason?: Error;

  constructor(
    message: CallMessage,
    id: string | undefined,
    size: number,
    reply: Reply | undefined,
    peer: unknown,
    lifetime: Lifetime,
  ) {
    this.context = new HandlerContext(this, message, peer);
    this.id = id;
    this.size = size;
    this.#reply = reply;
    this.#lifetime = lifetime;
  }

  /** `false` for a notification, and for a request that has been answered or cancelled. */
  get expectsResponse(): boolean {
    return this.#reply !== undefined;
  }

  get abortReason(): Error | undefined {
    return this.#abortReason ?? this.#lifetime.ended;
  }

  /** Made on first use, because an `AbortController` costs more than all the rest of a call. */
  get signal(): AbortSignal {
    this.#controller ??= new AbortController();
    if (this.resultWriter) linkSignal(this.#controller.signal, this.resultWriter);
    if (this.abortReason) abortWith(this.#controller, this.abortReason);
    return this.#controller.signal;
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
    if (this.#controller) abortWith(this.#controller, reason);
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
    const bound = (this.lastIterable = bindIterable(result));
    if (this.expectsResponse) this.#iterable ??= bound;
    else discard(bound);
    return bound.visible;
  }

  cleanUp(): void {
    this.onEnd?.();
    this.onFirstRead?.();
    if (this.#iterable) discard(this.#iterable);
    this.#iterable = undefined;
  }
}

function discard({ source, context }: BoundIterable): void {
  context(() => discardIterable(source));
}

/** Holds a function, as `Peer` does, so that a context also works inside a proxy such as Vue's. */
const SOURCE = Symbol('wirepeer.source');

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

  get cursor(): string | undefined {
    const { resultWriter } = this[SOURCE]().call;
    resultWriter?.onCursorRead();
    return resultWriter?.cursor;
  }

  get locals(): Record<string, unknown> {
    return (this[SOURCE]().call.locals ??= {});
  }

  get attributes(): Record<string, unknown> {
    return attributesOf(this[SOURCE]().message);
  }
}
