import { classifyEnvelope } from '../protocol/classify.js';
import { notJson, ParsedFrame } from '../protocol/codec/decoder.js';
import { assertCodec, type Codec } from '../protocol/codec/encoder.js';
import { ProtocolError, type Violation } from '../protocol/errors.js';
import { DEFAULT_LIMITS } from '../protocol/limits.js';
import type { CallMessage, Message, ResponseMessage, Version } from '../protocol/messages.js';
import { withRemoteError } from '../protocol/remote-errors.js';
import type { Side } from '../protocol/validate.js';
import type {
  RequestRules,
  ResponseRules,
  ValidationOptions,
} from '../protocol/validation-options.js';
import { decodeText } from '../util/bytes.js';
import { assert } from '../util/checks.js';
import type { JsonObject, Optional } from '../util/objects.js';
import { requestRules, responseRules } from '../validation/rules.js';
import { RuleValidator } from '../validation/validator.js';

interface Dialect {
  /** Default `'2.0'`. */
  version?: Version | undefined;
  /** Default `JSON`. */
  codec?: Codec | undefined;
}

export type ParseRequestOptions = Optional<RequestRules> & Dialect;
export type ParseResponseOptions = Optional<ResponseRules> & Dialect;
/** A rule at the top applies to each side that has it; `request` and `response` apply to one. */
export type ParseMessageOptions = ParseRequestOptions & ParseResponseOptions & ValidationOptions;

/**
 * Reads a request, a notification, a response, or a batch of them, from text, bytes or a parsed
 * value. Throws a `ProtocolError` for the first broken rule.
 *
 * @example parseMessage('{"jsonrpc":"2.0","method":"tick"}')
 */
export function parseMessage(
  input: unknown,
  options: ParseMessageOptions = {},
): Message | Message[] {
  const { version = '2.0', codec, request, response, ...common } = options;
  const defaults = { request: requestRules(version), response: responseRules(version) };
  for (const name of Object.keys(common)) {
    assert(name in defaults.request || name in defaults.response, `${name} is not an option`);
  }
  const commonTo = (side: Side): object =>
    Object.fromEntries(Object.entries(common).filter(([name]) => name in defaults[side]));
  const validator = new RuleValidator(version, {
    request: { ...commonTo('request'), ...request },
    response: { ...commonTo('response'), ...response },
  });

  const { value, source } = read(input, codec);
  const entries = classifyEnvelope(value) === 'batch' ? (value as unknown[]) : [value];
  entries.forEach((entry, index) => {
    const kind = classifyEnvelope(entry);
    if (kind === 'invalid' || kind === 'batch') {
      throw new ProtocolError('envelope', 'A message is an object with a method, result or error');
    }
    if (kind === 'response') raise(validator.checkResponse(entry, source, index), entry);
    else raise(validator.checkRequest(entry, source, index));
  });
  return value as Message | Message[];
}

/**
 * Reads one request or notification from text, bytes or a parsed value. Throws a `ProtocolError`.
 *
 * @example parseRequest(text, { allowNullParams: true })
 */
export function parseRequest(input: unknown, options: ParseRequestOptions = {}): CallMessage {
  const { value, source } = read(input, options.codec);
  validate('request', value, options, source);
  return value as CallMessage;
}

/**
 * Reads one response from text, bytes or a parsed value. Throws a `ProtocolError`.
 *
 * @example parseResponse(text, { errorCodePolicy: 'standard-only' })
 */
export function parseResponse(input: unknown, options: ParseResponseOptions = {}): ResponseMessage {
  const { value, source } = read(input, options.codec);
  validate('response', value, options, source);
  return value as ResponseMessage;
}

/** Throws a `ProtocolError` unless the value is a valid request or notification. */
export function validateRequest(value: unknown, options: ParseRequestOptions = {}): void {
  validate('request', value, options);
}

/** Throws a `ProtocolError` unless the value is a valid response. */
export function validateResponse(value: unknown, options: ParseResponseOptions = {}): void {
  validate('response', value, options);
}

function read(input: unknown, codec: Codec = JSON): { value: unknown; source?: ParsedFrame } {
  assertCodec(codec);
  // Not `instanceof`, which fails for a buffer from another realm, as under Jest.
  const bytes = {}.toString.call(input) === '[object ArrayBuffer]' || ArrayBuffer.isView(input);
  const text = bytes ? decodeText(input as ArrayBuffer) : input;
  if (typeof text !== 'string') return { value: input };
  try {
    // No depth limit: limits guard a connection, and here the caller already holds the text.
    const limits = { ...DEFAULT_LIMITS, maxDepth: Infinity };
    const source = new ParsedFrame(text.replace(/^\ufeff/, ''), codec, limits);
    return { value: source.value, source };
  } catch (cause) {
    throw notJson(cause);
  }
}

function validate(side: Side, value: unknown, options: Dialect, source?: ParsedFrame): void {
  const { version = '2.0', ...given } = options;
  delete given.codec;
  const validator = new RuleValidator(version, { [side]: given });
  if (side === 'request') raise(validator.checkRequest(value, source));
  else raise(validator.checkResponse(value, source), value);
}

function raise(violation: Violation, response?: unknown): void {
  if (violation) throw withRemoteError(violation, (response as JsonObject | undefined)?.error)!;
}
