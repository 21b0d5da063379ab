import { expect, test } from 'vitest';
import { method } from 'wirepeer';
import { Dispatcher } from 'wirepeer/protocol';
import { z } from 'zod';
import { collect, failure, pair } from '../support/peers.js';

test('a group serves its own methods under dotted names, with itself as this', async () => {
  const inner = {
    isThis() {
      return this === inner;
    },
    checked: method({ params: z.tuple([z.number()]) }, function (this: unknown) {
      return this === inner;
    }),
    async *count() {
      yield 1;
    },
    absent: undefined,
  };
  const { caller } = pair({ methods: { a: { b: inner }, again: inner, empty: {} } });
  expect(await caller.request('a.b.isThis')).toBe(true);
  expect(await caller.request('again.checked', [1])).toBe(true);
  expect(await collect(caller.stream('a.b.count'))).toEqual([1]);
  for (const name of ['a', 'a.b', 'a.b.absent', 'a.toString', 'a.b.isThis.call', 'a.__proto__']) {
    expect((await failure(caller.request(name))).code).toBe(-32601);
  }
});

const cyclic = { a: {} };
Object.assign(cyclic.a, { b: cyclic });

test.each([
  [cyclic, 'The group "a.b" contains itself'],
  [{ 'a.b'() {}, a: { b() {} } }, '"a.b" is in methods twice'],
  [{ rpc: { mine() {} } }, '"rpc.mine" is reserved'],
  [{ a: { b: 5 } }, 'The handler of "a.b" must be a function'],
  [{ a: [() => {}] }, 'The handler of "a" must be a function'],
  [{ a: Promise.resolve({}) }, 'The handler of "a" must be a function'],
])('bad methods are refused by name: %#', (methods, message) => {
  expect(() => new Dispatcher({ methods })).toThrow(new TypeError(message));
});
