import { runInNewContext } from 'node:vm';
import { expect, test } from 'vitest';
import {
  withArrowFunctions,
  withoutIdleFields,
  withoutUnusedMembers,
} from '../../build/rewrites.js';
import { withShortNames } from '../../build/short-names.js';

const shortened = (code: string, exported: string[] = [], optional: string[] = []) =>
  withShortNames([code], new Set(exported), new Set(optional))[0]!;

test('members of different classes share a short name, and those of one class do not', () => {
  const code = shortened(`
    var A = class { #one = 1; two$$ = 2; sum$$() { return this.#one + this.two$$ } };
    var B = class { #one; constructor(one) { this.#one = one } };
    [new A().sum$$(), Object.keys(new A()), Object.keys(new B(1))]`);
  expect(runInNewContext(code)).toEqual([3, ['e', 't'], ['e']]);
});

test('a member that an object may lack has a name of its own', () => {
  const code = `
    var A = class { maybe$$ = 1 }, B = class { other$$ = 2 }, literal = { plain$$: 3 };
    [new B().maybe$$, new B().plain$$, literal.other$$]`;
  expect(runInNewContext(shortened(code, [], ['maybe']))).toEqual([
    undefined,
    undefined,
    undefined,
  ]);
});

test('a class that is exported or in a hierarchy keeps its private members', () => {
  const code = `
    var Public = class { #own = 1 }, Base = class { #own = 2 }, Sub = class extends Base { #own = 3 }`;
  expect(shortened(code, ['Public'])).toBe(code);
});

test('a short name is never one that a member already has', () => {
  const code = shortened('var A = class { e = 1; #own = 2 }; Object.values(new A())');
  expect(runInNewContext(code)).toEqual([1, 2]);
});

test('a field that is never filled or never read goes, and the effects of its value stay', () => {
  const source = `
    var log = [];
    var A = class {
      #empty; #unread; #lazy; #counted;
      run() {
        this.#empty?.call();
        this.#unread = log.push('effect');
        this.#lazy ??= 'lazy';
        [this.#counted] = ['counted'];
        log.push(this.#lazy, this.#counted);
      }
    };
    new A().run(), log`;
  const [code] = withoutUnusedMembers(withoutIdleFields([source]));
  expect(code).not.toMatch(/#empty|#unread/);
  expect(runInNewContext(code!)).toEqual(['effect', 'lazy', 'counted']);
});

test('only a function that is just called becomes an arrow function', () => {
  const kept = `
    function Made() {}
    function bound() { return this }
    function* items() {}
    function exported() {}`;
  const [code] = withArrowFunctions([`async function plain(a) {}${kept}`], new Set(['exported']));
  expect(code).toMatch(/^var plain=async\(a\)=> *{}/);
  expect(code).toContain(kept);
});
