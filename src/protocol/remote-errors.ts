// Turns the errors that the other end sends, in whatever shape, into ours without losing their text.

import { tryOrUndefined } from '../util/errors.js';
import { isObject, type JsonObject } from '../util/objects.js';
import { classifyErrorCode } from './classify.js';
import { ErrorCode, ProtocolError, RpcError, type Violation } from './errors.js';

/** How much of the other end's text goes into a message of ours. The `cause` has all of it. */
const MAX_TEXT_LENGTH = 500;

/** For each error that `markRefusal` has marked, the table of requests that it came to. */
const refusals = new WeakMap<object, object>();

/** A value from the other end, as text for an error message. */
export function excerpt(value: unknown): string {
  const text = typeof value === 'string' ? value : tryOrUndefined(() => JSON.stringify(value));
  return text && text.length <= MAX_TEXT_LENGTH
    ? text
    : `${text?.slice(0, MAX_TEXT_LENGTH) ?? ''}…`;
}

/**
 * Makes an `RpcError` of a response's `error` member, which relaxed validation may let be anything.
 * If it is not exactly a standard error object, the whole of it is kept in `data`.
 */
export function toRpcError(error: unknown, method?: string): RpcError {
  const { code, message, data, ...others } = isObject(error)
    ? error
    : ({ message: error } as JsonObject);
  const hasCode = Number.isInteger(code);
  const hasMessage = typeof message === 'string';
  const rpcError = new RpcError(
    hasCode ? (code as number) : ErrorCode.ServerError,
    hasMessage ? message : `The call failed: ${excerpt(error)}`,
    hasCode && hasMessage && Object.keys(others).length === 0 ? data : error,
  );
  // Not enumerable, so that the error still equals one made from its code, message and data.
  const descriptor = { value: method, writable: true, configurable: true };
  if (method) Object.defineProperty(rpcError, 'method', descriptor);
  return rpcError;
}

/** Adds a response's `error` member, if it has one, to the violation that the response is. */
export function withRemoteError(violation: Violation, error: unknown): Violation {
  if (!violation || error == null) return violation;
  const cause = toRpcError(error);
  // With an empty message the words may be in another member, such as `data`.
  const text = ((error as JsonObject).message === cause.message && cause.message) || error;
  const message = `${violation.message}. The other end said: ${excerpt(text)}`;
  return new ProtocolError(violation.rule, message, violation.code, { cause });
}

/**
 * Marks an error whose code is the protocol's and not an application's. Such a code describes the
 * request that got it, and would be false as the answer to another from the same connection.
 */
export function markRefusal(error: RpcError, requests: object): RpcError {
  const { code, data } = error;
  const isLimit = code === ErrorCode.LimitExceeded && isObject(data) && 'limit' in data;
  if (isLimit || code === ErrorCode.RequestCancelled || classifyErrorCode(code) === 'standard') {
    refusals.set(error, requests);
  }
  return error;
}

/** Whether `markRefusal` has marked `error` as an answer to one of `requests`. */
export function isRefusalOf(requests: object | undefined, error: RpcError): boolean {
  return requests !== undefined && refusals.get(error) === requests;
}
