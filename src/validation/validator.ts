import { classifyErrorCode } from '../protocol/classify.js';
import { notJson } from '../protocol/codec/decoder.js';
import { findDuplicates } from '../protocol/codec/json-scanner.js';
import { ErrorCode, type Violation } from '../protocol/errors.js';
import type { Version } from '../protocol/messages.js';
import {
  checkErrorCode,
  checkErrorMessage,
  checkExclusive,
  checkHasId,
  checkIdType,
  checkMethod,
  checkParams,
  checkVersion,
  defaultValidator,
  type MessageSource,
  notAnError,
  notAnObject,
  ruleViolation,
  type Side,
  type Validator,
} from '../protocol/validate.js';
import type {
  RequestRules,
  ResponseRules,
  ValidationOptions,
} from '../protocol/validation-options.js';
import { withDefaults } from '../util/checks.js';
import { quote, tryOrUndefined } from '../util/errors.js';
import { isObject, type JsonObject } from '../util/objects.js';
import { type AnyRules, requestRules, responseRules } from './rules.js';

/** Applies the switches. With the default rules it agrees with the core's `defaultValidator`. */
export class RuleValidator implements Validator {
  readonly #version: Version;
  readonly #request: RequestRules;
  readonly #response: ResponseRules;

  /** Throws if a switch is unknown, or contradicts another or the version. */
  constructor(version: Version, { request, response }: ValidationOptions) {
    this.#version = version;
    this.#request = requestRules(version, request);
    this.#response = responseRules(version, response);
  }

  checkRequest(message: unknown, source?: MessageSource, index = 0): Violation {
    const rules = this.#request;
    const duplicate = rules.rejectDuplicateMembers && checkDuplicates('request', source, index);
    if (duplicate) return duplicate;
    if (!isObject(message)) return notAnObject('request');
    // In 1.0 a null id is how a notification is written, so the rules for ids must not see it.
    const envelope = this.#version === '1.0' && message.id === null ? {} : message;
    return (
      checkMethod(message) ??
      this.checkAmbiguous(message) ??
      checkEnvelope('request', envelope, rules) ??
      this.checkParams(message.params)
    );
  }

  checkAmbiguous(message: JsonObject): Violation {
    const hasResponseFields = message.result !== undefined || message.error !== undefined;
    if (!this.#request.rejectResponseFields || !hasResponseFields) return undefined;
    return (
      checkMethod(message) ??
      ruleViolation('request', 'rejectResponseFields', 'has a result or an error')
    );
  }

  checkParams(params: unknown): Violation {
    const { allowNullParams, paramsTypeViolation } = this.#request;
    if (params === null && allowNullParams) return undefined;
    const asParams = paramsTypeViolation === 'invalid-params';
    const code = asParams ? ErrorCode.InvalidParams : ErrorCode.InvalidRequest;
    return checkParams(params, this.#version, code);
  }

  checkResponse(message: unknown, source?: MessageSource, index = 0): Violation {
    const rules = this.#response;
    const duplicate = rules.rejectDuplicateMembers && checkDuplicates('response', source, index);
    if (duplicate) return duplicate;
    if (!isObject(message)) return notAnObject('response');
    const violation = checkEnvelope('response', message, rules);
    if (violation) return violation;
    const { method, params, error } = message;
    if (rules.rejectRequestFields && (method !== undefined || params !== undefined)) {
      return ruleViolation('response', 'rejectRequestFields', 'has a method or params');
    }
    const exclusive = rules.requireExclusiveResultOrError;
    const isSuccess = error === undefined || (error === null && !exclusive);
    return (
      (exclusive ? checkExclusive(message) : undefined) ??
      (isSuccess ? undefined : checkError(error, rules))
    );
  }
}

function checkEnvelope(side: Side, message: JsonObject, rules: AnyRules): Violation {
  return (
    (rules.requireJsonRpcVersion20 ? checkVersion(side, message) : undefined) ??
    (rules.requireIdMember ? checkHasId(side, message) : undefined) ??
    checkIdType(message) ??
    checkIdKind(side, message.id, rules)
  );
}

function checkIdKind(side: Side, id: unknown, rules: AnyRules): Violation {
  if (id === undefined) return undefined;
  let rule: keyof AnyRules = typeof id === 'string' ? 'allowStringId' : 'allowNullId';
  if (typeof id === 'number') {
    rule = rules.allowNumericId && !Number.isInteger(id) ? 'allowFractionalId' : 'allowNumericId';
  }
  if (rules[rule]) return undefined;
  return ruleViolation(side, rule, 'has a kind of id that is not allowed');
}

function checkError(error: unknown, rules: ResponseRules): Violation {
  if (!isObject(error)) return rules.requireErrorObjectWhenPresent ? notAnError() : undefined;
  const violation =
    (rules.requireIntegerErrorCode ? checkErrorCode(error) : undefined) ??
    (rules.requireStringErrorMessage ? checkErrorMessage(error) : undefined);
  const code = error.code as number;
  if (violation || allowsCode(code, rules)) return violation;
  return ruleViolation('response', 'errorCodePolicy', `has the error code ${code}`);
}

function allowsCode(code: number, rules: ResponseRules): boolean {
  switch (rules.errorCodePolicy) {
    case 'any-integer':
      return true;
    case 'standard-only':
      return classifyErrorCode(code) === 'standard';
    case 'standard-or-server-range':
      return classifyErrorCode(code) !== 'custom';
    case 'custom-range':
      return code >= rules.errorCodeRangeMin! && code <= rules.errorCodeRangeMax!;
  }
}

/** Each text is scanned once, however many batch entries it holds. `null` is a failed scan. */
const duplicatesBySource = new WeakMap<MessageSource, Map<number, string> | null>();

function checkDuplicates(side: Side, source: MessageSource | undefined, index: number): Violation {
  if (!source) return undefined;
  if (!duplicatesBySource.has(source)) {
    duplicatesBySource.set(source, tryOrUndefined(() => findDuplicates(source.text)) ?? null);
  }
  const duplicates = duplicatesBySource.get(source);
  // The scan fails on a text that a lenient codec has read, but that is not JSON.
  if (!duplicates) return notJson(undefined);
  const name = duplicates.get(index);
  if (name === undefined) return undefined;
  const problem = `has ${quote(name)} twice`;
  return ruleViolation(side, 'rejectDuplicateMembers', problem, ErrorCode.ParseError);
}

/** Makes the validator for the `validation` option, whose switches tighten or relax the rules. */
export function createValidator(version: Version, options?: ValidationOptions): Validator {
  if (options === undefined) return defaultValidator(version);
  const sides: ValidationOptions = { request: {}, response: {} };
  return new RuleValidator(version, withDefaults('validation', sides, options));
}
