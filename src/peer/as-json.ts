// These types follow the rules of `JSON.stringify`.

import type { Tracked } from '../protocol/tracked.js';

/** What JSON leaves out of an object, and writes as `null` anywhere else. */
// eslint-disable-next-line @typescript-eslint/no-unsafe-function-type
type Unwritten = undefined | void | symbol | Function;

/** Objects that keep their contents where JSON does not look, and so arrive as `{}`. */
export type Opaque =
  | ReadonlyMap<unknown, unknown>
  | ReadonlySet<unknown>
  | WeakMap<never, unknown>
  | WeakSet<never>
  | RegExp
  | ArrayBufferLike
  | ArrayBufferView
  | PromiseLike<unknown>
  | AsyncIterable<unknown>
  | { readonly size: number; arrayBuffer(): unknown };

type AfterToJson<T> = T extends { toJSON(...args: never[]): infer Written } ? Written : T;

/** A result, an item or an array's element, as it arrives. */
export type Json<T> = unknown extends T ? unknown : Parsed<AfterToJson<T>, null>;

/** `Missing` stands for a value that is not written. A `bigint` fails the call, and never arrives. */
type Parsed<T, Missing> = unknown extends T
  ? unknown
  : T extends string | number | boolean | null
    ? T
    : T extends Unwritten
      ? Missing
      : T extends bigint
        ? never
        : T extends readonly unknown[]
          ? JsonList<T>
          : T extends ArrayBufferView & ArrayLike<infer Element>
            ? Record<`${number}`, Json<Element>>
            : T extends Opaque
              ? Record<never, never>
              : JsonMembers<Enumerable<T>>;

/** A mapped array is worked out at once, which for a recursive type would never end. */
type JsonList<T extends readonly unknown[]> = T[number][] extends T
  ? Json<T[number]>[]
  : { -readonly [I in keyof T]: Json<T[I]> };

/** An error's standard members are not enumerable, unless its class has assigned them. */
type Enumerable<T> = T extends Error
  ? 'stack' extends keyof T
    ? Omit<T, keyof Error> & Partial<Error>
    : T
  : T;

type Presence<T, Written = AfterToJson<T>> = unknown extends Written
  ? 'maybe'
  : [Extract<Written, Unwritten>] extends [never]
    ? 'always'
    : [Written] extends [Unwritten]
      ? 'never'
      : 'maybe';

type KeyIf<T, K extends keyof T, When> = Presence<T[K]> extends When ? Exclude<K, symbol> : never;

/** Most objects keep all their members, and the compiler needs half the time for the first branch. */
type JsonMembers<T> = [Presence<T[keyof T]>, keyof T] extends ['always', string | number]
  ? { [K in keyof T]: Parsed<AfterToJson<T[K]>, never> }
  : SomeMembers<T>;

type SomeMembers<T> = Merged<
  { [K in keyof T as KeyIf<T, K, 'always'>]: Parsed<AfterToJson<T[K]>, never> } & {
    [K in keyof T as KeyIf<T, K, 'maybe'>]?: Parsed<AfterToJson<T[K]>, never>;
  }
>;

/** The `& {}` makes the editor and the compiler's errors show the members, and not this name. */
type Merged<T> = { [K in keyof T]: T[K] } & {};

type JsonItem<T> = unknown extends T
  ? unknown
  : T extends Tracked<infer Value>
    ? Tracked<Json<Value>>
    : Json<T>;

export type JsonResult<T> = unknown extends T
  ? unknown
  : T extends AsyncIterable<infer Item>
    ? AsyncIterable<JsonItem<Item>>
    : Json<T>;

/** A method of an `AsJson` contract. `Handlers` reads what was declared. It exists only as a type. */
export type JsonMethod<Declared> = {
  readonly '~declared'?: Declared;
};

type JsonMember<F> = unknown extends F
  ? F
  : F extends (...args: infer Args) => infer Return
    ? '~declared' extends keyof F
      ? F
      : ((...args: Args) => JsonResult<Awaited<Return>>) & JsonMethod<F>
    : F extends object
      ? AsJson<F>
      : F;

/**
 * A contract as it works over plain JSON. Callers get results and items typed as they arrive, with a
 * `Date` as a `string`, and handlers get their params typed so. Each still sends what is declared.
 *
 * @example const when: string = await connect<AsJson<{ now(): Date }>>(url).request('now');
 */
export type AsJson<Api> = 0 extends 1 & Api ? Api : { [M in keyof Api]: JsonMember<Api[M]> };
