import { isObject } from '../util/guards.js';
import type { ErrorObject } from './messages.js';
import type { RequestRules, ResponseRules } from './validation-options.js';

/** The specification's five codes, and the four others that wirepeer sends. */
export const ErrorCode = {
  ParseError: -32700,
  InvalidRequest: -32600,
  MethodNotFound: -32601,
  InvalidParams: -32602,
  InternalError: -32603,
  /** The server is shutting down. Also stands in when a reply's error has no integer code. */
  ServerError: -32000,
  LimitExceeded: -32005,
  /** Items after a stream's cursor may be gone, so it cannot go on without a gap. */
  CursorExpired: -32010,
  RequestCancelled: -32800,
} as const;

const BRAND = Symbol.for('wirepeer.RpcError');

/**
 * The other end answered with an error. A handler throws one to choose its reply.
 *
 * @example throw new RpcError(4001, 'No funds', { short: 5 });
 */
export class RpcError extends Error implements ErrorObject {
  override name = 'RpcError';
  /** The method that we called, if this error is its answer. It never goes on the wire. */
  declare method?: string;

  constructor(
    readonly code: number,
    message: string,
    readonly data?: unknown,
  ) {
    super(message);
    Object.defineProperty(this, BRAND, { value: true });
  }

  /** @internal A program may load both the ESM and the CommonJS build, each with its own class. */
  static override [Symbol.hasInstance](value: unknown): boolean {
    if (this !== RpcError) return super[Symbol.hasInstance](value);
    return isObject(value) && BRAND in value;
  }

  toJSON(): ErrorObject {
    return { code: this.code, message: this.message, data: this.data };
  }
}

/** A validation switch, a limit, or one of the rules that nothing relaxes. */
export type Rule =
  | keyof RequestRules
  | keyof ResponseRules
  | 'maxMessageBytes'
  | 'maxBatch'
  | 'maxDepth'
  | 'maxContainers'
  | 'json'
  | 'envelope'
  | 'method'
  | 'id'
  | 'params'
  | 'reserved'
  | 'unknownId'
  | 'result'
  | 'values'
  | 'stream'
  | 'subscription';

/** A message broke a rule. */
export class ProtocolError extends Error {
  override name = 'ProtocolError';

  /** @param code -32700 when the JSON is at fault; -32600 or -32602 when the protocol is. */
  constructor(
    readonly rule: Rule,
    message: string,
    readonly code: number = ErrorCode.InvalidRequest,
    options?: ErrorOptions,
  ) {
    super(message, options);
  }
}

/** The outcome of a check: the first rule that was broken, if any. */
export type Violation = ProtocolError | undefined;

export const INTERNAL_ERROR: ErrorObject = {
  code: ErrorCode.InternalError,
  message: 'Internal error',
};

/** What the other end is told about a rule that it broke. */
export function errorObjectFor({ rule, code, message }: ProtocolError): ErrorObject {
  let title = code === ErrorCode.ParseError ? 'Parse error' : 'Invalid Request';
  if (code === ErrorCode.InvalidParams) title = 'Invalid params';
  if (rule === 'maxMessageBytes') title = 'Request payload too large';
  // The specification's examples show the replies to these three, and they have no `data`.
  const bare = rule === 'json' || rule === 'envelope' || rule === 'method';
  return { code, message: title, data: bare ? undefined : { rule, reason: message } };
}
