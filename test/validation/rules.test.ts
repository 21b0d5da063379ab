import fc from 'fast-check';
import { describe, expect, test, vi } from 'vitest';
import {
  parseMessage,
  parseRequest,
  parseResponse,
  ProtocolError,
  validateRequest,
  validateResponse,
} from 'wirepeer/protocol';
import { RuleValidator } from '../../src/validation/validator.js';
import { defaultValidator } from '../../src/protocol/validate.js';
import { events, request, result, scripted } from '../support/peers.js';

const call = (members: string) => `{"jsonrpc":"2.0","method":"m",${members}}`;
const reply = (members: string) => `{"jsonrpc":"2.0",${members}}`;
const failed = (error: string) => reply(`"id":1,"error":${error}`);
const coded = (code: number) => failed(`{"code":${code},"message":"x"}`);

/** A rule, a text, the options under which the text breaks it, and those under which it passes. */
type Case = [rule: string, text: string, strict: any, lenient: any];
const flip = (rule: string, strictWhen: boolean, text: string): Case => [
  rule,
  text,
  { [rule]: strictWhen },
  { [rule]: !strictWhen },
];

const requestCases = [
  flip('requireJsonRpcVersion20', true, '{"method":"m","id":1}'),
  flip('requireIdMember', true, call('"params":[]')),
  flip('allowNullId', false, call('"id":null')),
  flip('allowStringId', false, call('"id":"a"')),
  flip('allowNumericId', false, call('"id":1')),
  flip('allowFractionalId', false, call('"id":1.5')),
  flip('allowNullParams', false, call('"id":1,"params":null')),
  flip('rejectDuplicateMembers', true, call('"id":1,"params":[{"a":{"b":1,"\\u0062":2}}]')),
];

const range = (min: number, max: number) => ({
  errorCodePolicy: 'custom-range',
  errorCodeRangeMin: min,
  errorCodeRangeMax: max,
});
const responseCases: Case[] = [
  flip('requireJsonRpcVersion20', true, '{"id":1,"result":1}'),
  flip('allowNullId', false, reply('"id":null,"result":1')),
  flip('allowStringId', false, reply('"id":"a","result":1')),
  flip('allowNumericId', false, reply('"id":1,"result":1')),
  flip('allowFractionalId', false, reply('"id":1.5,"result":1')),
  flip('requireExclusiveResultOrError', true, reply('"id":1,"result":1,"error":null')),
  flip('requireErrorObjectWhenPresent', true, failed('"text"')),
  flip('requireIntegerErrorCode', true, failed('{"code":"E1","message":"x"}')),
  flip('requireStringErrorMessage', true, failed('{"code":1}')),
  flip('rejectRequestFields', true, reply('"id":1,"result":1,"method":"m"')),
  flip('rejectDuplicateMembers', true, reply('"id":1,"result":1,"result":2')),
  [
    'errorCodePolicy',
    coded(-32000),
    { errorCodePolicy: 'standard-only' },
    { errorCodePolicy: 'standard-or-server-range' },
  ],
  ['errorCodePolicy', coded(1), { errorCodePolicy: 'standard-or-server-range' }, {}],
  ['errorCodePolicy', coded(-32601), range(1, 9), { errorCodePolicy: 'standard-only' }],
  ['errorCodePolicy', coded(5), range(6, 9), range(5, 9)],
  ['errorCodePolicy', coded(5), range(1, 4), range(1, 5)],
];

function ruleBrokenBy(action: () => unknown) {
  try {
    action();
  } catch (error) {
    if (error instanceof ProtocolError) return error.rule;
    throw error;
  }
}

describe.each([
  [
    'request',
    parseRequest,
    validateRequest,
    [...requestCases, flip('rejectResponseFields', true, call('"id":1,"result":1'))],
  ],
  [
    'response',
    parseResponse,
    validateResponse,
    [...responseCases, flip('requireIdMember', true, reply('"result":1'))],
  ],
] as const)('%s rules on the functions', (side, parse, validate, cases) => {
  test.each(cases)('%s: %s', (rule, text, strict, lenient) => {
    expect(ruleBrokenBy(() => parse(text, strict))).toBe(rule);
    expect(parse(text, lenient)).toEqual(JSON.parse(text));
    expect(parseMessage(text, { [side]: lenient })).toEqual(JSON.parse(text));
    if (rule === 'rejectResponseFields') return;
    expect(ruleBrokenBy(() => parseMessage(`[${text}]`, strict))).toBe(rule);
    if (rule === 'rejectDuplicateMembers') return;
    expect(ruleBrokenBy(() => validate(JSON.parse(text), strict))).toBe(rule);
    validate(JSON.parse(text), lenient);
  });
});

describe("rules through a peer's validation option", () => {
  test.each(requestCases)('request %s', async (rule, text, strict, lenient) => {
    const m = vi.fn();
    const refusing = scripted({ methods: { m }, validation: { request: strict } });
    refusing.send(text);
    expect((await refusing.next()).error.data.rule).toBe(rule);
    expect(m).not.toHaveBeenCalled();
    scripted({ methods: { m }, validation: { request: lenient } }).send(text);
    await vi.waitFor(() => expect(m).toHaveBeenCalledOnce());
  });

  test.each(responseCases)('response %s: %s', async (rule, text, strict, lenient) => {
    const outcome = (response: object) => {
      const { peer, send } = scripted({ validation: { response } });
      const settled = peer.request('m', [], { id: JSON.parse(text).id }).catch((error) => error);
      send(text);
      return settled;
    };
    expect(await outcome(strict)).toMatchObject({ rule, message: expect.stringContaining(rule) });
    expect(await outcome(lenient)).not.toBeInstanceOf(ProtocolError);
  });

  test.each([
    ['request', 'rejectResponseFields', call('"id":1,"result":1')],
    ['response', 'requireIdMember', reply('"result":1')],
  ])(
    '%s %s decides which fault an unmatched reply is; neither is answered',
    async (side, rule, text) => {
      for (const on of [true, false]) {
        const { peer, send, frames } = scripted({ validation: { [side]: { [rule]: on } } });
        send(text);
        expect((await events(peer, 'protocolError').next()).rule).toBe(on ? rule : 'unknownId');
        expect(frames.all).toEqual([]);
      }
    },
  );

  test.each([
    ['invalid-params', -32602],
    ['invalid-request', -32600],
  ] as const)('paramsTypeViolation %s', async (paramsTypeViolation, code) => {
    const { send, next } = scripted({ validation: { request: { paramsTypeViolation } } });
    send(request(1, 'm', 5));
    expect((await next()).error.code).toBe(code);
    expect(() => parseRequest(request(1, 'm', 5), { paramsTypeViolation })).toThrow(
      expect.objectContaining({ code }),
    );
  });

  test('a duplicate is -32700, and costs only its own entry of a batch', async () => {
    const { send, next } = scripted({
      methods: { m: () => 1 },
      validation: { request: { rejectDuplicateMembers: true } },
    });
    send(`[${call('"id":1,"params":[{"a":1},{"a":"a"}]')},${call('"id":2,"x":1,"x":1')}]`);
    expect(await next()).toMatchObject([result(1, 1), { id: 2, error: { code: -32700 } }]);
  });

  test('with exclusivity off, a null error is success and any other is failure', async () => {
    const { peer, send } = scripted({
      validation: { response: { requireExclusiveResultOrError: false } },
    });
    const outcomes = peer.batch().request('a').request('b').send();
    send([
      { ...result(1, 'A'), error: null },
      { ...result(2, 'B'), error: { code: 2, message: 'x' } },
    ]);
    expect(await outcomes).toMatchObject([{ value: 'A' }, { reason: { code: 2 } }]);
  });
});

test.each<any>([
  { errorCodePolicy: 'custom-range' },
  range(2, 1),
  { errorCodeRangeMin: 1 },
  { errorCodePolicy: 'strict' },
  { errorCodePolicy: 'standard-only', requireIntegerErrorCode: false },
  { allowNumericId: false, allowFractionalId: true },
  { allowNumericId: false, allowStringId: false, allowNullId: false },
  { allowNullId: 'no' },
  { allowNulId: false },
])('the options %j throw when given', (response) => {
  expect(() => validateResponse(result(1, 1), response)).toThrow(TypeError);
  expect(() => scripted({ validation: { response } })).toThrow(TypeError);
});

describe('parsing', () => {
  const text = call('"id":1,"trace":"é"');

  test('takes text, bytes or a value, and keeps non-standard members', () => {
    const bytes = new TextEncoder().encode(`\ufeff${text}`);
    for (const input of [
      text,
      `\ufeff${text}`,
      bytes,
      bytes.buffer,
      Buffer.from(text),
      JSON.parse(text),
    ]) {
      expect(parseMessage(input)).toEqual({ jsonrpc: '2.0', method: 'm', id: 1, trace: 'é' });
    }
  });

  test.each([
    ['{', 'json', -32700],
    [new Uint8Array([0x22, 0xff, 0x22]), 'json', -32700],
    ['[]', 'envelope', -32600],
    ['[[1]]', 'envelope', -32600],
    [undefined, 'envelope', -32600],
    [call('"id":[]'), 'id', -32600],
    ['{"jsonrpc":"2.0","method":""}', 'method', -32600],
  ])('says who is at fault for %j', (input, rule, code) => {
    expect(() => parseMessage(input)).toThrow(expect.objectContaining({ rule, code }));
  });
});

test('with no switch set, the switches judge every message as the core does', () => {
  const odd = [undefined, null, 1, 1.5, '', 'm', '2.0', [], {}, true];
  const errors = [{ code: 1, message: 'm' }, { code: 1 }, { code: 'x', message: 'm' }];
  const member = fc.constantFrom<unknown>(...odd, ...errors);
  const usually = (value: unknown) =>
    fc.oneof({ weight: 4, arbitrary: fc.constant(value) }, member);
  const message = fc.record({
    jsonrpc: usually('2.0'),
    id: usually(1),
    method: usually('m'),
    params: member,
    result: usually(undefined),
    error: member,
  });
  const versions = fc.constantFrom('2.0', '1.0', 'none');
  fc.assert(
    fc.property(versions, fc.oneof(message, member), (version, value) => {
      const [core, switches] = [defaultValidator(version), new RuleValidator(version, {})];
      expect(switches.checkRequest(value)).toEqual(core.checkRequest(value));
      expect(switches.checkResponse(value)).toEqual(core.checkResponse(value));
    }),
    { seed: 7, numRuns: 2000 },
  );
});
