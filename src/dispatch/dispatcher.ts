import { classifyEnvelope } from '../protocol/classify.js';
import { ParsedFrame, parseFrame } from '../protocol/codec/decoder.js';
import type { Attachment } from '../protocol/codec/encoder.js';
import {
  errorObjectFor,
  ProtocolError,
  type RpcError,
  type Violation,
} from '../protocol/errors.js';
import { limitError } from '../protocol/limits.js';
import {
  type CallMessage,
  CANCEL,
  DISCOVER,
  type ErrorObject,
  isMethodName,
  isReserved,
  PING,
} from '../protocol/messages.js';
import { byteLength } from '../util/bytes.js';
import { quote } from '../util/errors.js';
import { isObject, type JsonObject } from '../util/objects.js';
import { InboundCall, type Reply } from './call.js';
import type { Dispatch, DispatchHooks, ReceivedCall } from './extension.js';
import type { HandlerRegistry } from './handlers.js';
import { HandlerRunner } from './inbox.js';
import type { ProtocolSettings } from './options.js';
import type { CallScheduler, CallStarter } from './scheduler.js';

const ownId = (message: JsonObject): unknown => message.id;

/** The id in a control message's params, which are `{ id }`, `[{ id }]` or `[id, …]`. */
function targetId({ params }: JsonObject): unknown {
  const target: unknown = Array.isArray(params) ? params[0] : params;
  return isObject(target) && 'id' in target ? target.id : target;
}

/**
 * A frame that is not JSON-RPC at all is often a gateway's own error, so its text is quoted. The
 * replies for these rules carry no message, and so it is not echoed back.
 */
function withText(violation: ProtocolError, text: string): ProtocolError {
  const isForeign = ['json', 'envelope', 'method'].includes(violation.rule);
  if (isForeign) violation.message += `. The other end sent ${quote(text)}`;
  return violation;
}

const isSubscriptionEvent = (params: unknown): boolean =>
  isObject(params) && 'subscription' in params && ('result' in params || 'error' in params);

/**
 * The one path in. It parses a frame, classifies and validates each message, and passes it to a
 * handler, a pending request or an extension. It never throws, whatever the text.
 */
export class InboundDispatcher implements Dispatch, CallStarter {
  readonly settings: ProtocolSettings;
  readonly hooks: DispatchHooks;
  readonly scheduler: CallScheduler;
  readonly runner: HandlerRunner;
  /** While this is set, requests that have not started are answered with it and do not run. */
  refusal?: ErrorObject;
  readonly #registry: HandlerRegistry;
  /** The length of the current frame, until it has been given to `onUselessMessage`. */
  #frameLength = 0;

  constructor(
    settings: ProtocolSettings,
    registry: HandlerRegistry,
    hooks: DispatchHooks,
    scheduler: CallScheduler,
  ) {
    this.settings = settings;
    this.hooks = hooks;
    this.scheduler = scheduler;
    this.#registry = registry;
    this.runner = new HandlerRunner(registry, settings.encoder, scheduler, hooks);
  }

  /** Calls `reply` once for each message or batch in the frame. */
  receive(text: string, reply: Reply, attachment?: Attachment): void {
    for (const frame of this.parse(text, reply)) {
      frame.attachment = attachment;
      this.dispatch(frame, reply);
    }
  }

  /** If the text cannot be parsed, this replies with the error and returns no frames. */
  parse(text: string, reply: (error: string) => void): ParsedFrame[] {
    const { codec, limits } = this.settings;
    this.#frameLength = text.length;
    try {
      return parseFrame(text, codec, limits, this.hooks.requests?.maxResponses ?? 0);
    } catch (violation) {
      reply(this.reject(withText(violation as ProtocolError, text)));
      return [];
    }
  }

  dispatch(frame: ParsedFrame, reply: Reply): void {
    const { value } = frame;
    const { extension } = this.settings;
    const kind = classifyEnvelope(value);
    if (kind === 'batch' && extension.dispatchBatch) {
      return extension.dispatchBatch(this, frame, reply);
    }
    if (!this.isResponse(value, kind)) return this.receiveCall(value, frame, 0, reply);
    this.receiveResponse(value as JsonObject, frame, 0);
    reply();
  }

  isResponse(message: unknown, kind = classifyEnvelope(message)): boolean {
    if (kind !== 'invalid') return kind === 'response';
    // Some servers leave out `result` when there is none, so only the id shows that it is a reply.
    return isObject(message) && !!this.hooks.requests?.expects(message.id);
  }

  receiveResponse(message: JsonObject, frame: ParsedFrame, index: number): void {
    const { validator, values } = this.settings;
    const { requests } = this.hooks;
    if (message.method !== undefined && !requests?.expects(message.id)) {
      const violation = validator.checkAmbiguous?.(message);
      if (violation) return void this.reject(violation);
    }
    const violation =
      frame.checkLimits(frame.sizeOf(message)) ??
      validator.checkResponse(message, frame, index) ??
      values?.revive(message, false, frame.attachment);
    if (!requests?.receive(message, violation)) this.#countUseless();
  }

  receiveCall(value: unknown, frame: ParsedFrame, index: number, reply: Reply): void {
    if (this.runner.ended) return reply();
    const { validator, version } = this.settings;
    let id: string | undefined;
    if (isObject(value) && value.id !== undefined) {
      // In 1.0 a null id is how a notification is written.
      if (version === '1.0' && value.id === null) value.id = undefined;
      else id = frame.rawId(value, index, ownId);
    }

    const size = frame.sizeOf(value);
    const unreadable = frame.checkLimits(size) ?? this.#reviveCall(value, frame);
    const violation = unreadable ?? validator.checkRequest(value, frame, index);
    const received = { message: value as CallMessage, id, size, frame, reply };
    if (!violation && !isReserved(received.message.method)) {
      return this.startCall(id === 'null' ? this.#readNullId(received) : received);
    }
    // Control messages are notifications, so they must get through `requireIdMember`. A stream item
    // that cannot be read is passed on too, so that its stream fails instead of silently missing it.
    const mayBeControl = !id && (violation === unreadable || violation?.rule === 'requireIdMember');
    if (mayBeControl && this.#handleControlMessage(received, index, unreadable)) reply();
    else if (violation) reply(this.reject(withText(violation, frame.text), id));
    else this.#receiveReserved(received);
  }

  startCall(received: ReceivedCall, prepare?: (call: InboundCall) => void): void {
    const { message, id, size, frame, reply } = received;
    const { hooks } = this;
    const call = new InboundCall(
      message,
      id,
      size,
      id ? reply : undefined,
      hooks.peer,
      this.runner,
    );
    if (!id) hooks.onNotification?.(message.params, size);
    prepare?.(call);
    if (id && this.refusal) return this.start(call);
    // On a socket, nothing depends on when a lone notification starts, so it can wait as text.
    const text =
      !id && frame.isAlone && !frame.attachment && hooks.requests ? frame.text : undefined;
    const waits = this.scheduler.submit(call, this, frame.isAlone, text);
    if (waits) this.runner.onWaiting(call);
    if (id) return;
    if (waits) call.onDequeue = reply;
    else reply();
  }

  start(call: InboundCall): void {
    this.runner.unindex(call);
    // A notification still runs if its sender has left meanwhile: it was delivered, and nobody will
    // send it again. A POST's has not been answered with 204 yet, so it is dropped like a request.
    const isDropped = call.abortReason && (call.id || !this.hooks.requests);
    if (isDropped) call.respond();
    else if (call.id && this.refusal) this.refuse(call, this.refusal);
    else this.runner.run(call);
    call.onDequeue?.();
  }

  refuse(call: InboundCall, error: ErrorObject): void {
    const { onDequeue } = call;
    call.onDequeue = undefined;
    this.runner.unindex(call);
    if (call.id) call.respond(this.settings.encoder.error(call.id, error));
    else this.hooks.onOverload(error as RpcError);
    onDequeue?.();
  }

  restore(text: string): InboundCall {
    const frame = new ParsedFrame(text, this.settings.codec, this.settings.limits);
    const message = frame.value as CallMessage;
    // It may have been written as `null`.
    message.id = undefined;
    const size = frame.sizeOf(message);
    this.#reviveCall(message, frame);
    return new InboundCall(message, undefined, size, undefined, this.hooks.peer, this.runner);
  }

  findCall(id: string): InboundCall | undefined {
    return this.runner.find(id);
  }

  reject(violation: ProtocolError, id = 'null'): string {
    this.hooks.onViolation(violation);
    this.#countUseless();
    return this.settings.encoder.error(id, errorObjectFor(violation));
  }

  /** It comes after `sizeOf`, which can only measure plain JSON. */
  #reviveCall(message: unknown, { attachment }: ParsedFrame): Violation {
    const { values } = this.settings;
    return values && isObject(message) ? values.revive(message, true, attachment) : undefined;
  }

  #countUseless(): void {
    const length = this.#frameLength;
    this.#frameLength = 0;
    this.scheduler.takeFromRate();
    this.hooks.onUselessMessage?.(length);
  }

  /**
   * A call with `"id": null` is a request, but some servers write their events that way. It is read
   * as a notification if no handler could answer it, and a subscription or a listener may want it.
   */
  #readNullId(received: ReceivedCall): ReceivedCall {
    const { message, size } = received;
    const isEvent = isSubscriptionEvent(message.params);
    if (!this.hooks.requests) return received;
    if (this.#registry.hasHandler(message.method)) {
      if (isEvent) this.hooks.onNotification?.(message.params, size);
      return received;
    }
    if (!isEvent && !this.#registry.hasListeners(message.method)) return received;
    return { ...received, id: undefined, message: { ...message, id: undefined } };
  }

  /** Handles a cancel, or an extension's control message. Returns whether the message was one. */
  #handleControlMessage(
    { message, size, frame }: ReceivedCall,
    index: number,
    violation: Violation,
  ): boolean {
    if (!isObject(message) || !isMethodName(message.method)) return false;
    const { method, params } = message;
    const handler = isReserved(method) && this.settings.extension.controlMessages?.[method];
    if (!handler && method !== CANCEL) return false;

    const id = frame.rawId(message, index, targetId);
    const list: unknown[] = Array.isArray(params) ? params : [];
    if (handler) handler(this, { targetId: id, value: list[1], cursor: list[2], size, violation });
    else this.runner.cancel(id);
    return true;
  }

  #receiveReserved(received: ReceivedCall): void {
    const { message, id, reply } = received;
    const { method } = message;
    const { encoder, extension } = this.settings;
    // These two pass middleware like any call, and get -32601 where nothing serves them.
    if (method === DISCOVER || method === CANCEL) return this.startCall(received);
    if (method === PING) return reply(id && encoder.result(id, 'pong'));
    const handler = extension.reservedRequests?.[method];
    if (id && handler) return handler(this, received);
    const response = this.reject(new ProtocolError('reserved', `${quote(method)} is reserved`), id);
    // The message is well-formed, so as a notification it must not be answered.
    reply(id && response);
  }
}

const joinLines = (responses: string[]): string => responses.join('\n');

/**
 * Dispatches a frame, and resolves to all its responses in one text, or to `undefined` if none is
 * due. It is for a transport that has one response for each request, such as HTTP.
 */
export function answerFrame(
  dispatcher: InboundDispatcher,
  text: string,
): Promise<string | undefined> {
  return new Promise((resolve) => {
    const lines = dispatcher.parse(text, resolve);
    const collector = new ResponseCollector(dispatcher, lines.length, joinLines, resolve);
    for (const line of lines) dispatcher.dispatch(line, collector.reserve());
  });
}

/** Gathers the responses to several messages, and replies with them together, in the same order. */
export class ResponseCollector {
  readonly #dispatch: Dispatch;
  readonly #join: (responses: string[]) => string;
  readonly #reply: (text?: string) => void;
  /** A notification's place stays `undefined`. */
  readonly #responses: (string | undefined)[] = [];
  #missing: number;
  #bytes = 0;

  /** It calls `reply` once `count` reserved places have all been answered. */
  constructor(
    dispatch: Dispatch,
    count: number,
    join: (responses: string[]) => string,
    reply: (text?: string) => void,
  ) {
    this.#dispatch = dispatch;
    this.#missing = count;
    this.#join = join;
    this.#reply = reply;
  }

  /** Takes the next place, and returns the `Reply` that fills it. */
  reserve(): Reply {
    const place = this.#responses.push(undefined) - 1;
    const { encoder } = this.#dispatch.settings;
    return (frame, id) => {
      if (frame) this.#responses[place] = this.#count(encoder.toText(frame), id);
      if (--this.#missing === 0) this.#complete();
    };
  }

  /**
   * Small batches can ask for more than memory holds. So once all the unfinished batches of the
   * connection hold `maxBufferedBytes`, further responses are replaced by an error.
   */
  #count(text: string, id: string | undefined): string {
    const { scheduler, settings } = this.#dispatch;
    if (id && scheduler.gatheredBytes > settings.limits.maxBufferedBytes) {
      text = settings.encoder.error(id, limitError('maxBufferedBytes', settings.limits));
    }
    const bytes = byteLength(text);
    this.#bytes += bytes;
    scheduler.gatheredBytes += bytes;
    return text;
  }

  #complete(): void {
    const responses = this.#responses.splice(0).filter((text) => text !== undefined);
    this.#dispatch.scheduler.gatheredBytes -= this.#bytes;
    this.#reply(responses.length > 0 ? this.#join(responses) : undefined);
  }
}
