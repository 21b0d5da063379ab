import type { ParsedFrame } from '../protocol/codec/decoder.js';
import type { ProtocolError, RpcError, Violation } from '../protocol/errors.js';
import type { CallMessage, Version } from '../protocol/messages.js';
import type { WireSettings } from '../protocol/settings.js';
import type { Validator } from '../protocol/validate.js';
import type { ValidationOptions } from '../protocol/validation-options.js';
import type { JsonObject } from '../util/objects.js';
import type { InboundCall, Reply } from './call.js';
import type { CallScheduler } from './scheduler.js';

/** The hooks through which an extension takes part in dispatching inbound messages. */
export interface ProtocolExtension {
  /**
   * Notifications that are about another call, such as a stream's credit, by their reserved name.
   * They pass no middleware and count against no limit.
   */
  readonly controlMessages?: Readonly<Record<string, ControlHandler>>;
  /** Requests, by their reserved name. */
  readonly reservedRequests?: Readonly<Record<string, ReservedRequestHandler>>;
  /** Takes a frame that is an array. Without this hook, such a frame is an invalid request. */
  dispatchBatch?(dispatch: Dispatch, batch: ParsedFrame, reply: Reply): void;
  /** Replaces the default validator, when the `validation` option is given. */
  createValidator?(version: Version, options: ValidationOptions): Validator;
}

export interface ControlMessage {
  /** The JSON of the id of the request that it is about. */
  readonly targetId: string;
  /** Its second param. */
  readonly value: unknown;
  /** Its third param. */
  readonly cursor: unknown;
  /** What the message counts for in memory, in bytes. */
  readonly size: number;
  /** Set if it was over `limits.maxDepth` or `limits.maxContainers`, or its `rpc.types` is wrong. */
  readonly violation: Violation;
}

export type ControlHandler = (dispatch: Dispatch, message: ControlMessage) => void;

/** A valid request or notification. */
export interface ReceivedCall {
  readonly message: CallMessage;
  /** As JSON, or `undefined` for a notification. */
  readonly id: string | undefined;
  readonly size: number;
  readonly frame: ParsedFrame;
  readonly reply: Reply;
}

export type ReservedRequestHandler = (dispatch: Dispatch, request: ReceivedCall) => void;

/** What an extension may use of the dispatcher. `index` is a message's place in its batch. */
export interface Dispatch {
  readonly settings: WireSettings;
  readonly hooks: DispatchHooks;
  readonly scheduler: CallScheduler;
  isResponse(message: unknown): boolean;
  receiveResponse(message: JsonObject, frame: ParsedFrame, index: number): void;
  /** Validates a request or notification, and starts it. */
  receiveCall(message: unknown, frame: ParsedFrame, index: number, reply: Reply): void;
  /** Starts a call when the limits allow. `prepare` may give it a `resultWriter` first. */
  startCall(received: ReceivedCall, prepare?: (call: InboundCall) => void): void;
  /** The running or waiting request with this id. */
  findCall(id: string): InboundCall | undefined;
  /** Reports a violation, and returns the error response for it. */
  reject(violation: ProtocolError, id?: string): string;
}

/** Joins the reserved names of all the extensions. For any other hook, the last that has it wins. */
export function mergeExtensions(extensions: readonly ProtocolExtension[]): ProtocolExtension {
  return extensions.reduce(
    (merged, extension) => ({
      ...merged,
      ...extension,
      controlMessages: { ...merged.controlMessages, ...extension.controlMessages },
      reservedRequests: { ...merged.reservedRequests, ...extension.reservedRequests },
    }),
    {},
  );
}

/** What an `InboundDispatcher` needs of the peer, POST or `Dispatcher` that it works for. */
export interface DispatchHooks {
  /** Becomes `context.peer`. */
  readonly peer: unknown;
  /** Our own pending requests. Absent where we never call the other end. */
  readonly requests?: {
    /** How many responses may still come, counting those to cancelled requests. */
    readonly maxResponses: number;
    expects(id: unknown): boolean;
    /** Returns `false` if the response answers nothing that we sent. */
    receive(response: JsonObject, violation: Violation): boolean;
  };
  /** An extension's state for this peer. Absent where frames cannot flow both ways. */
  stateOf?<State extends object>(extension: { createState(host: never): State }): State;
  /** Gets each notification's params in wire order, before middleware can delay or drop it. */
  onNotification?(params: unknown, size: number): void;
  /** One of our own handlers failed. */
  readonly onError: (error: unknown, method?: string) => void;
  /** The other end broke a rule. */
  onViolation(violation: ProtocolError): void;
  /** A message was invalid or a stray response. `length` is its frame's, or 0 if already given. */
  onUselessMessage?(length: number): void;
  /** A notification was refused because of a limit, and there is no reply in which to say so. */
  onOverload(refusal: RpcError): void;
}
