// The messages of JSON-RPC: their shapes, how to make one, and the method names that are reserved.

import { assert, warnOnce } from '../util/checks.js';
import { quote } from '../util/errors.js';
import { isObject, type JsonObject } from '../util/objects.js';

export type Id = string | number | null;

/** An array for positional params, or an object for named ones. */
export type Params = object;

/** `'none'` is the shapes of 2.0 without the `jsonrpc` member, as DevTools speaks it. */
export type Version = '2.0' | '1.0' | 'none';

interface Envelope {
  /** Absent under the versions `'1.0'` and `'none'`. */
  jsonrpc?: '2.0';
  /** Non-standard members are kept. */
  [attribute: string]: unknown;
}

export interface NotificationMessage extends Envelope {
  method: string;
  params?: Params;
  id?: undefined;
  result?: never;
  error?: never;
}

export interface RequestMessage extends Envelope {
  method: string;
  params?: Params;
  id: Id;
  result?: never;
  error?: never;
}

export interface ErrorObject {
  code: number;
  message: string;
  data?: unknown;
}

export interface SuccessResponse<Result = unknown> extends Envelope {
  id: Id;
  result: Result;
  method?: never;
  error?: never;
}

export interface ErrorResponse extends Envelope {
  id: Id;
  error: ErrorObject;
  method?: never;
  result?: never;
}

export type CallMessage = RequestMessage | NotificationMessage;
export type ResponseMessage = SuccessResponse | ErrorResponse;
export type Message = CallMessage | ResponseMessage;

/** Every other top-level member is an attribute. */
export const PROTOCOL_MEMBERS = ['jsonrpc', 'id', 'method', 'params', 'result', 'error'];

export function attributesOf(message: object): Record<string, unknown> {
  const members = Object.entries(message);
  return Object.fromEntries(members.filter(([name]) => !PROTOCOL_MEMBERS.includes(name)));
}

/** A message's positional params, which may be anything. Named or missing ones count as none. */
export function paramListOf({ params }: { params?: unknown }): unknown[] {
  return Array.isArray(params) ? params : [];
}

export function isId(value: unknown): value is Id {
  return typeof value === 'number' || typeof value === 'string' || value === null;
}

export function isMethodName(value: unknown): value is string {
  return typeof value === 'string' && value.trim() !== '';
}

export function assertVersion(version: Version): void {
  assert(['2.0', '1.0', 'none'].includes(version), "version must be '2.0', '1.0' or 'none'");
}

export function assertMethodName(name: unknown): asserts name is string {
  assert(isMethodName(name), 'A method name must be a string that is not blank');
}

function isErrorObject(value: unknown): value is ErrorObject {
  return isObject(value) && Number.isInteger(value.code) && typeof value.message === 'string';
}

export function assertId(id: unknown): asserts id is Id {
  assert(
    Number.isFinite(id) || typeof id === 'string' || id === null,
    'An id must be a string, a finite number or null',
  );
}

/**
 * A reply that holds a result. `undefined` becomes `null`, since JSON would drop the member.
 *
 * @example successResponse(1, 19) // { jsonrpc: '2.0', id: 1, result: 19 }
 */
export function successResponse(id: Id, result: unknown): SuccessResponse {
  assertId(id);
  assert(typeof result !== 'function' && typeof result !== 'symbol', 'A result must be JSON');
  return { jsonrpc: '2.0', id, result: result ?? null };
}

/**
 * A reply that holds an error.
 *
 * @example errorResponse(1, new RpcError(4001, 'No funds'))
 */
export function errorResponse(id: Id, error: ErrorObject): ErrorResponse {
  assertId(id);
  return { jsonrpc: '2.0', id, error: toErrorObject(error) };
}

/** Copies only the three members that belong on the wire, so that a stack trace never leaves. */
export function toErrorObject(error: ErrorObject): ErrorObject {
  assert(isErrorObject(error), 'An error needs an integer code and a string message');
  const { code, message, data } = error;
  return data === undefined ? { code, message } : { code, message, data };
}

/** A request or notification on its way to the encoder. A request's id may still be missing. */
export interface OutboundMessage {
  readonly method: string;
  readonly isRequest: boolean;
  id?: Id | undefined;
  readonly params?: Params | undefined;
  /** Non-standard top-level members. */
  readonly attributes?: JsonObject | undefined;
}

/** Throws a `TypeError` for a bad method name or bad params. */
export function createRequest(method: string, params?: unknown): OutboundMessage {
  const message = createMessage(method, params, true);
  warnOfOptionsAsParams(method, params);
  return message;
}

/** The options that no real params hold. A `timeout` or an `id` could well be a param. */
interface TelltaleOptions {
  signal?: Partial<AbortSignal>;
  result?: { '~standard'?: unknown };
}

/** `request('list', { signal })` compiles if the method takes any params, and cancels nothing. */
export function warnOfOptionsAsParams(method: string, params: unknown): void {
  const options = params as TelltaleOptions | undefined;
  if (!options?.signal?.addEventListener && !options?.result?.['~standard']) return;
  const warning =
    `${quote(method)} got options as its params. ` +
    'Options come third, after params or undefined; in remote.x(), second.';
  warnOnce(warning, () => warning);
}

/** Throws a `TypeError` for a bad method name or bad params. */
export function createNotification(method: string, params?: unknown): OutboundMessage {
  return createMessage(method, params, false);
}

/** A copy of `message` that also has these top-level members. Throws for one of the protocol's. */
export function withAttributes(message: OutboundMessage, more?: JsonObject): OutboundMessage {
  if (more === undefined) return message;
  assert(isObject(more), 'attributes must be an object');
  for (const name of PROTOCOL_MEMBERS) assert(!(name in more), `${name} is a protocol member`);
  return { ...message, attributes: { ...message.attributes, ...more } };
}

function createMessage(method: string, params: unknown, isRequest: boolean): OutboundMessage {
  assertMethodName(method);
  if (params !== undefined) assertParams(method, params);
  return { method, isRequest, id: undefined, params, attributes: undefined };
}

export function assertParams(method: string, params: unknown): asserts params is Params {
  // Not `isObject`: JSON would write a Date as a string, and a Map as an empty object.
  if (Array.isArray(params) || {}.toString.call(params) === '[object Object]') return;
  throw new TypeError(`Cannot build ${quote(method)}: params must be an array or an object`);
}

// The methods that wirepeer itself sends and serves. docs/protocol.md gives their frames.

export const CANCEL = '$/cancelRequest';
export const PING = 'rpc.ping';
export const HELLO = 'rpc.hello';
export const DISCOVER = 'rpc.discover';
export const STREAM = 'rpc.stream';
export const STREAM_START = 'rpc.stream.start';
export const STREAM_ITEM = 'rpc.stream.item';
export const STREAM_CREDIT = 'rpc.stream.credit';
export const RESUME = 'rpc.resume';
export const ACK = 'rpc.ack';
export const REFUSED = 'rpc.refused';
export const GOAWAY = 'rpc.goaway';
export const LOGIN = 'rpc.login';

export function isReserved(method: string): boolean {
  return method.startsWith('rpc.') || method === CANCEL;
}
