import { runInNewContext } from 'node:vm';
import { beforeEach, expect, test, vi } from 'vitest';
import { RequestBuilder, richValues, RpcError } from 'wirepeer';
import { collect, failure, pair, server } from '../support/peers.js';

const rich = { values: richValues };
let warnings: string[];
beforeEach(() => {
  warnings = [];
  vi.spyOn(console, 'warn').mockImplementation((text) => void warnings.push(text));
});

/** What arrives when a handler returns `value`. */
const returned = (value: unknown, options = {}) =>
  pair({ ...rich, ...options, methods: { get: () => value } }, rich).caller.request('get');

class Money {
  #cents = 5;
  format() {
    return `${this.#cents}`;
  }
}
class Savings extends Money {}
const sizes = new WeakMap<object, number>();
class Box {
  get size() {
    return sizes.get(this);
  }
}

test.each<[string, string, unknown]>([
  ['error', 'TypeError', new TypeError('No')],
  ['foreign', 'Error', runInNewContext('new Error("No")')],
  ['exception', 'DOMException', new DOMException('No')],
  ['form', 'FormData', new FormData()],
  ['query', 'URLSearchParams', new URLSearchParams('a=1')],
  ['headers', 'Headers', new Headers({ a: '1' })],
  ['response', 'Response', new Response('a')],
  ['values', 'Map Iterator', new Map([[1, 2]]).values()],
  ['entries', 'Array Iterator', [1].entries()],
  ['rules', 'Intl.PluralRules', new Intl.PluralRules()],
  ['signal', 'AbortSignal', new AbortController().signal],
  ['money', 'Money', new Money()],
  ['savings', 'Savings', new Savings()],
  ['box', 'Box', new Box()],
  ['inherited', 'Object', Object.create({ a: 1 })],
  ['converted', 'Error', { toJSON: () => new Error('No') }],
])('result.%s (%s) arrives empty, with one warning', async (name, kind, value) => {
  expect(await returned({ [name]: value })).toEqual({ [name]: {} });
  await returned({ [name]: value });
  expect(warnings).toEqual([expect.stringContaining(`result.${name} (${kind})`)]);
});

test('an error warns of its lost message, even if it has members that are sent', async () => {
  expect(await returned(Object.assign(new Error('No'), { code: 5 }))).toEqual({ code: 5 });
  expect(warnings).toEqual([expect.stringContaining('result (Error)')]);
});

test('what JSON writes in full does not warn', async () => {
  class Empty {
    method() {}
  }
  class Point {
    #length = 1;
    x = 1;
    get length() {
      return this.#length;
    }
  }
  class Tagged {
    get [Symbol.toStringTag]() {
      return 'Tagged';
    }
  }
  const values = [
    [new Empty(), new (class extends Empty {})(), new Point(), new Tagged()],
    [{}, Object.create(null), runInNewContext('({})'), Object(1), Object(''), Object(false)],
    [new URL('http://127.0.0.1'), new RpcError(1, 'No'), new Map(), new Date()],
    Object.assign(new Error(), { message: 'Enumerable' }),
  ];
  await returned({ ordinary: values });
  expect(warnings).toEqual([]);
});

test('an object that a codec writes in its own way does not warn', async () => {
  const replace = (_: string, value: unknown) => (value instanceof Money ? value.format() : value);
  const codec = { parse: JSON.parse, stringify: (value: any) => JSON.stringify(value, replace) };
  const result = await returned({ price: new Money(), lost: new FormData() }, { codec });
  expect(result).toEqual({ price: '5', lost: {} });
  expect(warnings).toEqual([expect.stringContaining('result.lost')]);
});

test('an object that throws when it is examined is still sent', async () => {
  class Nameless extends Money {
    static get name(): string {
      throw new Error('No');
    }
  }
  expect(await returned([new Nameless()])).toEqual([{}]);
});

test('params, items, error data and the values of topics warn too', async () => {
  const lost = new Error('No');
  const methods = {
    take() {},
    async *items() {
      yield { item: lost };
    },
    fail() {
      throw new RpcError(1, 'No', { lost });
    },
  };
  const { caller } = pair({ ...rich, methods }, rich);
  await caller.request('take', [new Map([['key', lost]])]);
  caller.notify('take', { signal: new AbortController().signal });
  await collect(caller.stream('items'));
  await failure(caller.request('fail'));
  await (await server(rich)).topic('board').publish({ published: lost });
  expect(warnings).toEqual(
    [
      'in a call of "take", params[0][0][1] (Error)',
      'in a call of "take", params.signal (AbortSignal)',
      "in a stream's item, params[1].item (Error)",
      'in a reply, error.data.lost (Error)',
      "in a topic's value, result.published (Error)",
    ].map((text) => expect.stringContaining(text)),
  );
});

test("a signal in a builder's params warns once", async () => {
  const { signal } = new AbortController();
  await failure(pair(rich, rich).caller.send(RequestBuilder.request('built').params({ signal })));
  expect(warnings).toHaveLength(1);
});

test('indexes, ids and depths count as one place', async () => {
  const rows = Array.from({ length: 500 }, () => ({ failure: new Error('No') }));
  const byId = Object.fromEntries(rows.map((row, index) => [`user-${index}`, row]));
  const tree = rows.slice(0, 50).reduce((child, row) => ({ ...row, child }), {});
  await returned({ rows, byId, tree: { child: tree }, last: new FormData() });
  expect(warnings).toEqual(
    ['rows[0].failure', 'byId["user-0"].failure', 'tree.child.failure', 'last'].map((path) =>
      expect.stringContaining(`result.${path} (`),
    ),
  );
});

// This is the last test, since it uses up the process's warnings of this sort.
test('the warnings are bounded, and do not silence those about options', async () => {
  const names = Array.from({ length: 300 }, (_, index) => 'n'.repeat(index + 1));
  await returned(Object.fromEntries(names.map((name) => [name, new Error('No')])));
  expect(warnings.length).toBeLessThanOrEqual(100);
  await pair().caller.request('rpc.ping', [], { timout: 1 } as never);
  expect(warnings.at(-1)).toContain('timout');
});
