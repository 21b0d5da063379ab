// These types follow the rules of `richValues`, as those of as-json.ts follow JSON's.

import type { Tracked } from '../protocol/tracked.js';
import type { Opaque } from './as-json.js';

type Primitive = string | number | boolean | bigint | null | undefined | void;

// eslint-disable-next-line @typescript-eslint/no-unsafe-function-type
type Unsendable = symbol | Function;

/** A value as it arrives. One that cannot be sent fails the call, and so is `never`. */
export type Rich<T> = unknown extends T
  ? unknown
  : T extends Primitive
    ? T
    : T extends Date
      ? Date
      : T extends readonly unknown[]
        ? RichList<T>
        : T extends Opaque
          ? RichBuiltIn<T>
          : T extends Unsendable
            ? never
            : T extends { toJSON(...args: never[]): infer Written }
              ? Rich<Written>
              : RichMembers<T>;

type RichBuiltIn<T> = T extends Uint8Array
  ? 'toJSON' extends keyof T
    ? Uint8Array // It was a `Buffer`.
    : T
  : T extends ArrayBuffer | { readonly name: string; [Symbol.asyncIterator](): unknown }
    ? T // The second is an `Upload`.
    : T extends ReadonlyMap<infer Key, infer Value>
      ? Map<Rich<Key>, Rich<Value>>
      : T extends ReadonlySet<infer Value>
        ? Set<Rich<Value>>
        : never;

/** A mapped array is worked out at once, which for a recursive type would never end. */
type RichList<T extends readonly unknown[]> = T[number][] extends T
  ? Rich<T[number]>[]
  : { -readonly [I in keyof T]: Rich<T[I]> };

type DataKey<T, K extends keyof T> = unknown extends T[K] ? K : T[K] extends Unsendable ? never : K;

/** An instance arrives without its methods, and an error without the members that are not enumerable. */
type RichMembers<T> = 'stack' | 'message' extends keyof T
  ? T extends Error
    ? Partial<Error> & { [K in keyof T as Exclude<DataKey<T, K>, keyof Error>]: Rich<T[K]> }
    : { [K in keyof T as DataKey<T, K>]: Rich<T[K]> }
  : { [K in keyof T as DataKey<T, K>]: Rich<T[K]> };

type RichItem<T> = T extends Tracked<infer Value> ? Tracked<Rich<Value>> : Rich<T>;

export type RichResult<T> = unknown extends T
  ? unknown
  : T extends AsyncIterable<infer Item>
    ? AsyncIterable<RichItem<Item>>
    : Rich<T>;
