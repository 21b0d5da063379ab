import { isSafeNumber, parse, parseNumberAndBigInt, stringify } from 'lossless-json';
import { describe, expect, test } from 'vitest';
import { RequestBuilder, RpcError } from 'wirepeer';
import { failure, gate, pair, scripted } from '../support/peers.js';

const methods = {
  echo: (params: unknown) => params,
  fail: () => Promise.reject(new RpcError(7, 'No')),
};

describe('JSON-RPC 1.0', () => {
  test('as the caller', async () => {
    const { peer, next, send } = scripted({ version: '1.0' });
    await expect(peer.request('m', { a: 1 })).rejects.toThrow('array params');
    expect(() => peer.notify('n', {})).toThrow('array params');
    peer.notify('n');
    expect(await next()).toStrictEqual({ method: 'n', params: [], id: null });
    const call = peer.request('m', undefined, { id: 5 });
    expect(await next()).toStrictEqual({ method: 'm', params: [], id: 5 });
    send({ id: 5, result: 'fine', error: null });
    expect(await call).toBe('fine');
  });

  test.each([
    [
      { code: 5, message: 'm', trace: 1 },
      { code: 5, data: { trace: 1 } },
    ],
    ['boom', { code: -32000, message: 'boom', data: 'boom' }],
    [0, { code: -32000, data: 0 }],
    [{ why: 1 }, { code: -32000, data: { why: 1 } }],
    [
      { code: -5, message: 'x' },
      { code: -5, message: 'x', data: undefined },
    ],
  ])('the error %j rejects with nothing lost', async (error, expected) => {
    const { peer, send } = scripted({ version: '1.0' });
    const call = failure(peer.request('m'));
    send({ id: 1, result: null, error });
    expect(await call).toBeInstanceOf(RpcError);
    expect(await call).toMatchObject(expected);
  });

  test('as the callee', async () => {
    const { next, send } = scripted({ version: '1.0', methods });
    send({ id: null, method: 'echo', params: [0] });
    send({ id: 1, method: 'echo', params: [1] });
    expect(await next()).toStrictEqual({ id: 1, result: [1], error: null });
    send({ id: 2, method: 'fail', params: [] });
    expect(await next()).toStrictEqual({ id: 2, result: null, error: { code: 7, message: 'No' } });
    send({ id: 3, method: 'echo', params: {} });
    expect(await next()).toMatchObject({ id: 3, error: { code: -32602 } });
  });

  test('cannot be made to require 2.0', () => {
    const validation = { request: { requireJsonRpcVersion20: true } };
    expect(() => scripted({ version: '1.0', validation })).toThrow('contradicts');
  });
});

test("version 'none' neither sends nor needs the jsonrpc member", async () => {
  const { peer, next, send } = scripted({ version: 'none', methods });
  const call = peer.request('m', { a: 1 });
  expect(await next()).toStrictEqual({ id: 1, method: 'm', params: { a: 1 } });
  send({ id: 1, result: 2 });
  expect(await call).toBe(2);
  send({ id: 1, method: 'echo', params: [1] });
  expect(await next()).toStrictEqual({ id: 1, result: [1] });
});

test('a handler reads non-standard members', async () => {
  const seen = gate<unknown>();
  const { caller } = pair({ methods: { m: (_, { attributes }) => seen.open(attributes) } });
  await caller.send(RequestBuilder.request('m').paramsArray(1).attribute('sessionId', 'S'));
  expect(await seen).toEqual({ sessionId: 'S' });
});

describe.each([
  [
    'bigints where needed',
    (text: string) => parse(text, null, (n) => (isSafeNumber(n) ? +n : BigInt(n))),
  ],
  ['every integer a bigint', (text: string) => parse(text, null, parseNumberAndBigInt)],
  ['every number an object', (text: string) => parse(text)],
])('a codec with %s', (_, parse) => {
  const codec = { parse, stringify };

  test('keeps 64-bit integers, and errors keep their codes', async () => {
    const { caller } = pair({ codec, methods }, { codec });
    expect(`${await caller.request('echo', [2n ** 64n - 1n])}`).toBe('18446744073709551615');
    await expect(caller.request('fail')).rejects.toMatchObject({ code: 7 });
  });

  test('echoes a big id', async () => {
    const { send, frames } = scripted({ codec, methods });
    send('{"jsonrpc":"2.0","id":18446744073709551615,"method":"echo"}');
    expect(await frames.next()).toContain('"id":18446744073709551615,');
  });
});
