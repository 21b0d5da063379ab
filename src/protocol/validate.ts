// The specification's rules for a message. Each check returns the violation, if there is one, for
// its caller to throw or to answer. A check with a switch is a function of its own, so that
// the `validation` option can leave it out.

import { isObject, type JsonObject } from '../util/objects.js';
import { ErrorCode, ProtocolError, type Violation } from './errors.js';
import { isId, isMethodName, type Version } from './messages.js';
import type { RequestRules, ResponseRules } from './validation-options.js';

export type Side = 'request' | 'response';

/** Where a message came from, for the rules that its parsed value cannot answer. */
export interface MessageSource {
  readonly text: string;
}

/** `index` is the message's place in its batch, or 0. */
export interface Validator {
  checkRequest(message: unknown, source?: MessageSource, index?: number): Violation;
  checkResponse(message: unknown, source?: MessageSource, index?: number): Violation;
  /** The part of `checkRequest` that is about params, for a call that is wrapped in another. */
  checkParams(params: unknown): Violation;
  /** Judges a message that has a method and also a result or error, and answers no request. */
  checkAmbiguous?(message: JsonObject): Violation;
}

/** The rules that hold when the `validation` option is not given. */
export function defaultValidator(version: Version): Validator {
  const needsVersion = version === '2.0';
  return {
    checkRequest(message) {
      if (!isObject(message)) return notAnObject('request');
      return (
        checkMethod(message) ??
        (needsVersion ? checkVersion('request', message) : undefined) ??
        checkIdType(message) ??
        checkParams(message.params, version)
      );
    },
    checkParams: (params) => checkParams(params, version),
    checkResponse(message) {
      if (!isObject(message)) return notAnObject('response');
      const violation =
        (needsVersion ? checkVersion('response', message) : undefined) ??
        checkHasId('response', message) ??
        checkIdType(message);
      // A 1.0 response holds both a result and an error, and its error may be anything.
      if (violation || version === '1.0') return violation;
      const { error } = message;
      if (error === undefined || message.result !== undefined) return checkExclusive(message);
      return isObject(error) ? (checkErrorCode(error) ?? checkErrorMessage(error)) : notAnError();
    },
  };
}

/** A violation of a rule that has a switch. The message names the switch. */
export function ruleViolation(
  side: Side,
  rule: keyof RequestRules | keyof ResponseRules,
  problem: string,
  code?: number,
): ProtocolError {
  return new ProtocolError(rule, `The ${side} ${problem} (see validation.${side}.${rule})`, code);
}

export function notAnObject(side: Side): ProtocolError {
  return new ProtocolError('envelope', `A ${side} must be an object`);
}

export function notAnError(): ProtocolError {
  return ruleViolation('response', 'requireErrorObjectWhenPresent', 'needs an object as its error');
}

export function checkMethod({ method }: JsonObject): Violation {
  if (isMethodName(method)) return undefined;
  return new ProtocolError('method', 'A request needs a method that is not blank');
}

export function checkVersion(side: Side, { jsonrpc }: JsonObject): Violation {
  if (jsonrpc === '2.0') return undefined;
  return ruleViolation(side, 'requireJsonRpcVersion20', 'lacks "jsonrpc": "2.0"');
}

export function checkHasId(side: Side, { id }: JsonObject): Violation {
  return id === undefined ? ruleViolation(side, 'requireIdMember', 'has no id') : undefined;
}

export function checkIdType({ id }: JsonObject): Violation {
  if (id === undefined || isId(id)) return undefined;
  return new ProtocolError('id', 'An id must be a string, a number or null');
}

export function checkParams(
  params: unknown,
  version: Version,
  code: number = ErrorCode.InvalidParams,
): Violation {
  if (params === undefined || Array.isArray(params)) return undefined;
  if (isObject(params) && version !== '1.0') return undefined;
  if (params === null) return ruleViolation('request', 'allowNullParams', 'has null params', code);
  const expected = version === '1.0' ? 'an array' : 'an array or an object';
  return ruleViolation('request', 'paramsTypeViolation', `needs ${expected} as params`, code);
}

export function checkExclusive({ result, error }: JsonObject): Violation {
  if ((result === undefined) !== (error === undefined)) return undefined;
  return ruleViolation(
    'response',
    'requireExclusiveResultOrError',
    'needs one of result and error',
  );
}

export function checkErrorCode({ code }: JsonObject): Violation {
  if (Number.isInteger(code)) return undefined;
  return ruleViolation('response', 'requireIntegerErrorCode', 'needs an integer as its error code');
}

export function checkErrorMessage({ message }: JsonObject): Violation {
  if (typeof message === 'string') return undefined;
  const problem = 'needs a string as its error message';
  return ruleViolation('response', 'requireStringErrorMessage', problem);
}
