import { classifyEnvelope } from '../protocol/classify.js';
import { type ParsedFrame, parseFrame } from '../protocol/codec/decoder.js';
import type { Attachment } from '../protocol/codec/encoder.js';
import {
  ErrorCode,
  errorObjectFor,
  ProtocolError,
  RpcError,
  type Violation,
} from '../protocol/errors.js';
import {
  type CallMessage,
  CANCEL,
  DISCOVER,
  isMethodName,
  isReserved,
  PING,
} from '../protocol/messages.js';
import { quote } from '../util/errors.js';
import { isObject, type JsonObject } from '../util/objects.js';
import type { ReceivedCall, Reply } from './call.js';
import { Inbox, type InboxHost } from './inbox.js';
import type { CreateValidator, ProtocolSettings } from './options.js';
import type { CallScheduler } from './scheduler.js';

/** The parts of dispatching that `wirepeer/lite` leaves out. peer/peer.ts has the full set. */
export interface Features {
  readonly createValidator: CreateValidator;
  /** Takes a frame that is an array. */
  readonly receiveBatch: (dispatcher: FrameDispatcher, batch: ParsedFrame, reply: Reply) => void;
  /** The handlers of requests, by their reserved name. */
  readonly requests?: Readonly<Record<string, ReservedHandler>>;
  /**
   * The handlers of notifications that are about another call, such as a stream's credit, by their
   * reserved name. Those pass no middleware and count against no limit.
   */
  readonly controlMessages?: Readonly<Record<string, ReservedHandler>>;
}

/** @param violation Set if a control message was over a limit, or its `rpc.types` is wrong. */
export type ReservedHandler = (
  dispatcher: FrameDispatcher,
  received: ReceivedCall,
  violation?: Violation,
) => void;

export interface DispatchSettings extends ProtocolSettings {
  readonly features: Features;
}

/** Our own requests that are waiting for a response. */
export interface PendingRequests {
  /** How many responses may still come, counting those to cancelled requests. */
  readonly maxResponses: number;
  expects(id: unknown): boolean;
  /** Returns `false` if the response answers nothing that we sent. */
  receiveResponse(response: JsonObject, violation: Violation): boolean;
}

const NO_REQUESTS = { maxResponses: 0 };

const ownId = (message: JsonObject): unknown => message.id;

/** The id in a control message's params, which are `{ id }`, `[{ id }]` or `[id, …]`. */
export function targetId({ params }: JsonObject): unknown {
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

/**
 * The one path in. It parses a frame, classifies and validates each message, and passes it to the
 * inbox, to a pending request or to a feature. It never throws, whatever the text.
 */
export class FrameDispatcher {
  readonly settings: DispatchSettings;
  readonly host: InboxHost;
  readonly inbox: Inbox;
  /** Absent where we never call the other end. */
  readonly requests: PendingRequests | undefined;
  /** How many messages of the current frame were invalid, or responses to nothing. */
  #uselessMessages = 0;

  constructor(
    settings: DispatchSettings,
    host: InboxHost,
    scheduler: CallScheduler,
    requests?: PendingRequests,
  ) {
    this.settings = settings;
    this.host = host;
    this.inbox = new Inbox(settings, host, scheduler);
    this.requests = requests;
  }

  /**
   * Calls `reply` once for each message or batch in the frame. Returns how many of its messages were
   * invalid, or responses to nothing.
   */
  receive(text: string, reply: Reply, attachment?: Attachment): number {
    this.#uselessMessages = 0;
    for (const frame of this.parse(text, reply)) {
      frame.attachment = attachment;
      this.dispatch(frame, reply);
    }
    return this.#uselessMessages;
  }

  /** If the text cannot be parsed, this replies with the error and returns no frames. */
  parse(text: string, reply: (error: string) => void): ParsedFrame[] {
    const { codec, limits } = this.settings;
    try {
      return parseFrame(text, codec, limits, this.requests ?? NO_REQUESTS);
    } catch (violation) {
      reply(this.reject(withText(violation as ProtocolError, text)));
      return [];
    }
  }

  dispatch(frame: ParsedFrame, reply: Reply): void {
    const { value } = frame;
    const kind = classifyEnvelope(value);
    if (kind === 'batch') return this.settings.features.receiveBatch(this, frame, reply);
    if (!this.isResponse(value, kind)) return this.receiveCall(value, frame, 0, reply);
    this.receiveResponse(value as JsonObject, frame, 0);
    reply();
  }

  isResponse(message: unknown, kind = classifyEnvelope(message)): boolean {
    if (kind !== 'invalid') return kind === 'response';
    // Some servers leave out `result` when there is none, so only the id shows that it is a reply.
    return isObject(message) && !!this.requests?.expects(message.id);
  }

  /** `index` is the message's place in its batch, or 0. */
  receiveResponse(message: JsonObject, frame: ParsedFrame, index: number): void {
    const { validator, values } = this.settings;
    if (message.method !== undefined && !this.requests?.expects(message.id)) {
      const violation = validator.checkAmbiguous?.(message);
      if (violation) return void this.reject(violation);
    }
    const violation =
      frame.checkLimits(frame.sizeOf(message)) ??
      validator.checkResponse(message, frame, index) ??
      values?.revive(message, false, frame.attachment);
    if (!this.requests?.receiveResponse(message, violation)) this.#countUseless();
  }

  /** Validates a request or notification, and passes it on. */
  receiveCall(value: unknown, frame: ParsedFrame, index: number, reply: Reply): void {
    if (this.inbox.ended) return reply();
    const { validator, version, values } = this.settings;
    const isMessage = isObject(value);
    let id: string | undefined;
    if (isMessage && value.id !== undefined) {
      // In 1.0 a null id is how a notification is written.
      if (version === '1.0' && value.id === null) value.id = undefined;
      else id = frame.rawId(value, index, ownId);
    }

    // This comes before `revive`, since it can only measure plain JSON.
    const size = frame.sizeOf(value);
    const unreadable =
      frame.checkLimits(size) ??
      (isMessage ? values?.revive(value, true, frame.attachment) : undefined);
    const violation = unreadable ?? validator.checkRequest(value, frame, index);
    const received = { message: value as CallMessage, id, size, frame, index, reply };
    if (!violation && !isReserved(received.message.method)) return this.inbox.receive(received);
    // Control messages are notifications, so they must get through `requireIdMember`. A stream item
    // that cannot be read is passed on too, so that its stream fails instead of silently missing it.
    const mayBeControl = !id && (violation === unreadable || violation?.rule === 'requireIdMember');
    if (mayBeControl && isMessage && this.#receiveControl(received, unreadable)) reply();
    else if (violation) reply(this.reject(withText(violation, frame.text), id));
    else this.#receiveReserved(received);
  }

  /** Reports a violation, and returns the error response for it. */
  reject(violation: ProtocolError, id = 'null'): string {
    this.host.onViolation(violation);
    this.#countUseless();
    return this.settings.encoder.error(id, errorObjectFor(violation));
  }

  #countUseless(): void {
    this.#uselessMessages++;
    this.inbox.scheduler.takeFromRate();
  }

  /** Handles a cancel, or a feature's control message. Returns whether the message was one. */
  #receiveControl(received: ReceivedCall, violation: Violation): boolean {
    const { message, frame, index } = received;
    const { method } = message;
    if (method === CANCEL) {
      const call = this.inbox.find(frame.rawId(message, index, targetId));
      const code = ErrorCode.RequestCancelled;
      if (call) this.inbox.interrupt(call, new RpcError(code, 'Request cancelled'));
      return true;
    }
    const isOurs = isMethodName(method) && isReserved(method);
    const handler = isOurs && this.settings.features.controlMessages?.[method];
    if (handler) handler(this, received, violation);
    return !!handler;
  }

  #receiveReserved(received: ReceivedCall): void {
    const { message, id, reply } = received;
    const { method } = message;
    const { encoder, features } = this.settings;
    // These two pass middleware like any call, and get -32601 where nothing serves them.
    if (method === DISCOVER || method === CANCEL) return this.inbox.receive(received);
    if (method === PING) return reply(id && encoder.result(id, 'pong'));
    const handler = features.requests?.[method];
    if (id && handler) return handler(this, received);
    const response = this.reject(new ProtocolError('reserved', `${quote(method)} is reserved`), id);
    // The message is well-formed, so as a notification it must not be answered.
    reply(id && response);
  }
}
