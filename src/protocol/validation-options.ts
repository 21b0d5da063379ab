// The types of the `validation` option. src/validation implements the switches.

import type { Optional } from '../util/objects.js';

export interface SharedRules {
  /** Default `true`; `false` under the versions `'1.0'` and `'none'`. */
  requireJsonRpcVersion20: boolean;
  /** Default `true` for responses, `false` for requests. */
  requireIdMember: boolean;
  allowNullId: boolean;
  allowStringId: boolean;
  allowNumericId: boolean;
  allowFractionalId: boolean;
  /** Needs the message's text. Default `false`. */
  rejectDuplicateMembers: boolean;
}

export interface RequestRules extends SharedRules {
  /** Reads `params: null` as no params. Default `false`. */
  allowNullParams: boolean;
  /** Which code answers params of the wrong type: -32602 (the default) or -32600. */
  paramsTypeViolation: 'invalid-params' | 'invalid-request';
  rejectResponseFields: boolean;
}

export interface ResponseRules extends SharedRules {
  /** When off, a null `error` means success and any other means failure. */
  requireExclusiveResultOrError: boolean;
  requireErrorObjectWhenPresent: boolean;
  requireIntegerErrorCode: boolean;
  requireStringErrorMessage: boolean;
  rejectRequestFields: boolean;
  errorCodePolicy: 'any-integer' | 'standard-only' | 'standard-or-server-range' | 'custom-range';
  /** Inclusive. Only with `'custom-range'`. */
  errorCodeRangeMin?: number | undefined;
  /** Inclusive. Only with `'custom-range'`. */
  errorCodeRangeMax?: number | undefined;
}

export interface ValidationOptions {
  request?: Optional<RequestRules> | undefined;
  response?: Optional<ResponseRules> | undefined;
}
