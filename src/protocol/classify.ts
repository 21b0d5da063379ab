// Says what kind a message or an error code is, without validating it.

import { isObject } from '../util/objects.js';
import { ErrorCode } from './errors.js';

export type EnvelopeKind = 'request' | 'notification' | 'response' | 'batch' | 'invalid';
export type ErrorCodeKind = 'standard' | 'server-reserved' | 'custom';

/**
 * Sorts a parsed value by which members it has, without judging what they hold.
 *
 * @example classifyEnvelope({ method: 'tick' }) // 'notification'
 */
export function classifyEnvelope(value: unknown): EnvelopeKind {
  if (!isObject(value)) return Array.isArray(value) && value.length > 0 ? 'batch' : 'invalid';
  if (value.result !== undefined || value.error !== undefined) return 'response';
  if (value.method === undefined) return 'invalid';
  return value.id === undefined ? 'notification' : 'request';
}

/**
 * Tells the specification's five codes from its range for servers, -32099 to -32000, and the rest.
 *
 * @example classifyErrorCode(-32005) // 'server-reserved'
 */
export function classifyErrorCode(code: number): ErrorCodeKind {
  if (!Number.isInteger(code)) return 'custom';
  if (code === ErrorCode.ParseError || (code >= -32603 && code <= -32600)) return 'standard';
  return code >= -32099 && code <= -32000 ? 'server-reserved' : 'custom';
}
