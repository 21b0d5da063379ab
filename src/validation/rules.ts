// Turns the `validation` option into complete rules, and refuses switches that contradict each
// other.

import { assertVersion, type Version } from '../protocol/messages.js';
import type { RequestRules, ResponseRules, SharedRules } from '../protocol/validation-options.js';
import { assert, withDefaults } from '../util/checks.js';

export type AnyRules = RequestRules | ResponseRules;

function resolve<Rules extends SharedRules>(
  group: string,
  version: Version,
  defaults: Omit<Rules, keyof SharedRules>,
  given?: Partial<Rules>,
): Rules {
  assertVersion(version);
  const shared: SharedRules = {
    requireJsonRpcVersion20: version === '2.0',
    requireIdMember: group === 'response',
    allowNullId: true,
    allowStringId: true,
    allowNumericId: true,
    allowFractionalId: true,
    rejectDuplicateMembers: false,
  };
  const rules = withDefaults(`validation.${group}`, { ...shared, ...defaults } as Rules, given);
  assert(
    version === '2.0' || !rules.requireJsonRpcVersion20,
    `requireJsonRpcVersion20 contradicts version '${version}'`,
  );
  assert(
    rules.allowNumericId || !given?.allowFractionalId,
    'allowFractionalId needs allowNumericId',
  );
  assert(
    !rules.requireIdMember || rules.allowNullId || rules.allowStringId || rules.allowNumericId,
    'requireIdMember needs one kind of id to be allowed',
  );
  return rules;
}

export function requestRules(version: Version, given?: Partial<RequestRules>): RequestRules {
  const rules = resolve<RequestRules>(
    'request',
    version,
    { allowNullParams: false, paramsTypeViolation: 'invalid-params', rejectResponseFields: false },
    given,
  );
  assertOneOf('paramsTypeViolation', rules, ['invalid-params', 'invalid-request']);
  return rules;
}

export function responseRules(version: Version, given?: Partial<ResponseRules>): ResponseRules {
  // A 1.0 reply holds both members, and its error may be anything.
  const modern = version !== '1.0';
  const rules = resolve<ResponseRules>(
    'response',
    version,
    {
      requireExclusiveResultOrError: modern,
      requireErrorObjectWhenPresent: modern,
      requireIntegerErrorCode: modern,
      requireStringErrorMessage: modern,
      rejectRequestFields: false,
      errorCodePolicy: 'any-integer',
      errorCodeRangeMin: undefined,
      errorCodeRangeMax: undefined,
    },
    given,
  );
  const { errorCodePolicy: policy, errorCodeRangeMin: min, errorCodeRangeMax: max } = rules;
  assert(
    modern || !rules.requireExclusiveResultOrError,
    "requireExclusiveResultOrError contradicts version '1.0'",
  );
  assertOneOf('errorCodePolicy', rules, [
    'any-integer',
    'standard-only',
    'standard-or-server-range',
    'custom-range',
  ]);
  assert(
    policy === 'any-integer' || rules.requireIntegerErrorCode,
    'errorCodePolicy needs requireIntegerErrorCode',
  );
  assert(
    policy === 'custom-range'
      ? Number.isInteger(min) && Number.isInteger(max) && min! <= max!
      : min === undefined && max === undefined,
    "errorCodePolicy 'custom-range' goes with integers errorCodeRangeMin <= errorCodeRangeMax",
  );
  return rules;
}

function assertOneOf<T, K extends keyof T & string>(name: K, rules: T, values: T[K][]): void {
  assert(values.includes(rules[name]), `${name} must be one of ${values.join(', ')}`);
}
