import { describe, expect, test } from 'vitest';
import {
  BatchBuilder,
  classifyEnvelope,
  classifyErrorCode,
  errorResponse,
  RequestBuilder,
  RpcError,
  successResponse,
} from 'wirepeer/protocol';

const { request, notification } = RequestBuilder;

describe('RequestBuilder', () => {
  test('builds requests and notifications', () => {
    const envelope = { jsonrpc: '2.0', method: 'm' };
    expect(request('m').id(0).paramsArray(1, 2).build()).toStrictEqual({
      ...envelope,
      id: 0,
      params: [1, 2],
    });
    expect(request('m').nullId().build()).toStrictEqual({ ...envelope, id: null });
    expect(notification('m').build()).toStrictEqual(envelope);
    expect(notification('m').attribute('trace', 7).build()).toStrictEqual({
      ...envelope,
      trace: 7,
    });
  });

  test('paramsObject takes what is filled in, or what is returned', () => {
    const params = (configure: any) => notification('m').paramsObject(configure).build().params;
    expect(params((draft: any) => (draft.a = { b: 1 }))).toEqual({ a: { b: 1 } });
    expect(params(() => ({ a: 1 }))).toEqual({ a: 1 });
  });

  test('an attribute named __proto__ is an ordinary member', () => {
    const built = notification('m').attribute('__proto__', { id: 1 }).build();
    expect(JSON.stringify(built)).toContain('"__proto__":{"id":1}');
    expect(built.id).toBeUndefined();
  });

  test.each<[string, () => unknown]>([
    ['needs id()', () => request('m').build()],
    ['cannot have an id', () => notification('m').id(1)],
    ['cannot have an id', () => notification('m').nullId()],
    ['id is already set', () => request('m').nullId().id(1)],
    ['finite number', () => request('m').id(NaN)],
    ['finite number', () => request('m').id({} as any)],
    ['already set', () => request('m').params([]).paramsArray()],
    [
      'already set',
      () =>
        request('m')
          .paramsArray()
          .paramsObject(() => {}),
    ],
    ['array or an object', () => request('m').params(5 as any)],
    ['array or an object', () => request('m').params(null as any)],
    ['array or an object', () => request('m').params(new Map())],
    ['array or an object', () => request('m').params(new Date())],
    ['not blank', () => request(' ')],
    ['not blank', () => notification(undefined as any)],
  ])('fails fast: %s (%#)', (message, misuse) => {
    expect(misuse).toThrow(message);
  });

  test.each(['jsonrpc', 'id', 'method', 'params', 'result', 'error'])(
    '%s is no attribute',
    (name) => {
      expect(() => request('m').attribute(name, 1)).toThrow('protocol member');
    },
  );
});

describe('BatchBuilder', () => {
  test('keeps the order of its entries', () => {
    const batch = new BatchBuilder()
      .addRequest('a', (entry) => entry.id(1))
      .addNotification('b')
      .add(request('c').id(2));
    expect(batch.build().map(({ method, id }) => [method, id])).toEqual([
      ['a', 1],
      ['b', undefined],
      ['c', 2],
    ]);
  });

  test('refuses to build with no entry, or with a request that has no id', () => {
    expect(() => new BatchBuilder().build()).toThrow('empty');
    expect(() => new BatchBuilder().addRequest('a').build()).toThrow('needs id()');
    expect(() => new BatchBuilder().add({} as any)).toThrow('RequestBuilder');
  });
});

describe('responses', () => {
  test('hold exactly one of result and error', () => {
    expect(successResponse(1, undefined)).toStrictEqual({ jsonrpc: '2.0', id: 1, result: null });
    expect(errorResponse(null, new RpcError(1, 'No'))).toStrictEqual({
      jsonrpc: '2.0',
      id: null,
      error: { code: 1, message: 'No' },
    });
    expect(() => errorResponse(1, undefined as any)).toThrow('integer code');
    expect(() => errorResponse(1, { code: 1.5, message: '' })).toThrow('integer code');
    expect(() => successResponse(1, () => {})).toThrow('JSON');
    expect(() => successResponse(undefined as any, 1)).toThrow('id');
  });

  test('instanceof tells a subclass of RpcError from its parent', () => {
    class Refusal extends RpcError {}
    expect(new Refusal(1, '')).toBeInstanceOf(RpcError);
    expect(new Refusal(1, '')).toBeInstanceOf(Refusal);
    expect(new RpcError(1, '')).not.toBeInstanceOf(Refusal);
    expect({ name: 'RpcError', code: 1 }).not.toBeInstanceOf(RpcError);
  });
});

test.each([
  [{ method: 'm', id: null }, 'request'],
  [{ method: 7, id: {} }, 'request'],
  [{ method: 'm' }, 'notification'],
  [{ result: null }, 'response'],
  [{ method: 'm', id: 1, error: null }, 'response'],
  [[1], 'batch'],
  [[], 'invalid'],
  [{ id: 1 }, 'invalid'],
  [null, 'invalid'],
  ['{}', 'invalid'],
])('classifyEnvelope(%j) is %s', (value, kind) => {
  expect(classifyEnvelope(value)).toBe(kind);
});

test.each([
  ['standard', [-32700, -32600, -32601, -32602, -32603]],
  ['server-reserved', [-32000, -32099]],
  ['custom', [-31999, -32100, -32604, -32599, -32800, 0, 1, -32000.5]],
])('classifyErrorCode gives %s', (kind, codes) => {
  for (const code of codes) expect(classifyErrorCode(code), `${code}`).toBe(kind);
});
