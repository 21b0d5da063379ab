// The protocol's errors: their codes, their classes, and the replies that wirepeer makes of them.

import { assert } from '../util/checks.js';
import { matchAcrossCopies } from '../util/errors.js';
import { isObject, type JsonObject } from '../util/objects.js';
import type { ErrorObject } from './messages.js';
import type { Issue } from './schema.js';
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

// `method` comes from a mapped type, which leaves a subclass free to have its own. Were it declared
// in the class, a getter would not compile, and under `noImplicitOverride` nor would a field.
// eslint-disable-next-line @typescript-eslint/no-empty-object-type, @typescript-eslint/no-unsafe-declaration-merging
export interface RpcError extends Partial<Record<'method', string>> {}

/**
 * The other end answered with an error. A handler throws one to choose its reply.
 *
 * `method` is the method that we called, if this error is its answer. It never goes on the wire.
 *
 * @example throw new RpcError(4001, 'No funds', { short: 5 });
 */
// eslint-disable-next-line @typescript-eslint/no-unsafe-declaration-merging
export class RpcError extends Error implements ErrorObject {
  override name = 'RpcError';

  constructor(
    readonly code: number,
    message: string,
    readonly data?: unknown,
  ) {
    super(message);
  }

  toJSON(): ErrorObject {
    return { code: this.code, message: this.message, data: this.data };
  }
}
matchAcrossCopies(RpcError, 'RpcError');

/** The class that `defineError` returns. As an alias, a user's declaration file can spell it out. */
type DefinedError<Data> = {
  new (
    ...args: undefined extends Data ? [data?: Data] : [data: Data]
  ): RpcError & { readonly data: Data };
  readonly code: number;
  readonly message: string;
};

/**
 * Defines one of your API's errors. `instanceof` goes by the code alone, so it also knows the
 * `RpcError` that a call rejects with, whatever server sent it. `data` is not checked.
 *
 * @example
 * const NotFound = defineError<{ id: string }>(404, 'Not found');
 * throw new NotFound({ id });
 */
export function defineError<Data = undefined>(code: number, message: string): DefinedError<Data> {
  assert(Number.isSafeInteger(code), "An error's code must be an integer");
  assert(typeof message === 'string', "An error's message must be a string");
  return class extends RpcError {
    static readonly code = code;
    static readonly message = message;
    declare readonly data: Data;

    constructor(data?: Data) {
      super(code, message, data);
    }

    static override [Symbol.hasInstance](value: unknown): boolean {
      return value instanceof RpcError && value.code === code;
    }
  };
}

/**
 * The error for params that a schema has refused. `instanceof` knows it among the errors that a call
 * rejects with, and types its `data.issues`.
 *
 * @example if (error instanceof InvalidParams) show(error.data.issues);
 */
export class InvalidParams extends RpcError {
  declare readonly data: { issues: Issue[] };

  constructor(data: { issues: Issue[] }) {
    super(ErrorCode.InvalidParams, 'Invalid params', data);
  }

  /** Other servers, and our own for params that are no array or object, send the code without issues. */
  static override [Symbol.hasInstance](value: unknown): boolean {
    const hasCode = value instanceof RpcError && value.code === ErrorCode.InvalidParams;
    return hasCode && Array.isArray((value.data as JsonObject | undefined)?.issues);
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
    // Not `ErrorOptions`, which a program whose `lib` is older than ES2022 lacks.
    options?: { cause?: unknown },
  ) {
    super(message, options);
  }
}
matchAcrossCopies(ProtocolError, 'ProtocolError');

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

/** The answer to a request that a closing server has not run, and to a tracked stream that it ends. */
export const SHUTDOWN_REFUSAL = {
  code: ErrorCode.ServerError,
  message: 'The server is shutting down',
  data: { retry: true },
} as const;

/** The message counts too, since applications use -32000 for errors of their own. */
export function isShutdownRefusal(error: unknown): boolean {
  const { code, message, data } = Object(error) as JsonObject;
  const isSame = code === SHUTDOWN_REFUSAL.code && message === SHUTDOWN_REFUSAL.message;
  return isSame && isObject(data) && data.retry === true;
}
