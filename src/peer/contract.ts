// A contract maps method names to functions of one `params` argument, or to groups of them.
// These types read one.

import type { CallContext, CallHandler, CallMiddleware } from '../dispatch/call.js';
import type { MethodGroup } from '../dispatch/method-table.js';
import type { Params } from '../protocol/messages.js';
import type { OutputOf, Schema } from '../protocol/schema.js';
import type { Tracked, Untracked } from '../protocol/tracked.js';
import type { Returnable } from '../util/async.js';
import type { Json, JsonMethod } from './as-json.js';
import type { CallOptions, RequestOptions } from './call-options.js';
import type { Peer } from './peer.js';

/**
 * No contract: every method name is accepted, and results are `unknown`. It is `any` so that every `Peer<Api>`
 * can be passed where a plain `Peer` is wanted.
 */
// eslint-disable-next-line @typescript-eslint/no-explicit-any
export type Untyped = any;

type IsUntyped<T> = 0 extends 1 & T ? true : false;

type ParamsOf<F> = F extends (...args: infer Args) => unknown
  ? Args extends []
    ? undefined
    : AsParams<Args[0]>
  : never;

type AsParams<First> = unknown extends First
  ? Params | undefined
  : [First] extends [Params | undefined]
    ? First
    : { error: 'A method takes its params as one array or object' };

type ReturnOf<F> = F extends (...args: never[]) => infer Return
  ? AnyAsUnknown<Awaited<Return>>
  : never;

type AnyAsUnknown<T> = 0 extends 1 & T ? unknown : T;

type IsStream<F> = [ReturnOf<F>] extends [never]
  ? false
  : ReturnOf<F> extends AsyncIterable<unknown>
    ? true
    : false;

type IsGroup<T> = [T] extends [(...args: never[]) => unknown]
  ? false
  : [T] extends [object]
    ? true
    : false;

/** `[name on the wire, function]` for each method. `Outer` ends a group that contains itself. */
type Entries<Api, Prefix extends string = '', Outer = never> = {
  [K in keyof Api]-?: K extends string
    ? IsGroup<NonNullable<Api[K]>> extends false
      ? [`${Prefix}${K}`, NonNullable<Api[K]>]
      : [NonNullable<Api[K]>] extends [Outer]
        ? never
        : Entries<NonNullable<Api[K]>, `${Prefix}${K}.`, Outer | Required<Api>>
    : never;
}[keyof Api];

/** A contract without groups. The compiler works it out once, and not at each call. */
type Flat<Api> = {
  [E in Entries<Api> as E extends [infer Name extends string, unknown] ? Name : never]: E extends [
    unknown,
    infer F,
  ]
    ? F
    : never;
};

type NamesIn<Methods, Streams> = {
  [M in keyof Methods]-?: IsStream<Methods[M]> extends Streams ? M : never;
}[keyof Methods];

type Names<Api, Streams> =
  IsUntyped<Api> extends true ? string : NamesIn<Flat<Api>, Streams> & string;

/**
 * `Methods[M]`. The compiler works out `keyof` a `Flat` afresh each time, which for 500 methods costs
 * milliseconds a call. So that is left for a group with an index signature.
 */
type Lookup<Methods, M> = M extends string
  ? Methods extends Record<M, infer F>
    ? F
    : Methods[M & keyof Methods]
  : never;

type Member<Api, M> =
  IsUntyped<Api> extends true
    ? (params?: Params) => unknown
    : M extends keyof Api
      ? NonNullable<Api[M]>
      : Lookup<Flat<Api>, M>;

/** The methods that give one result. */
export type CallName<Api> = Names<Api, false>;
/** The names that `peer.stream` takes. */
export type StreamName<Api> = Names<Api, true>;
export type MethodName<Api> = Names<Api, boolean>;

/**
 * Goes in the constraint of a method's name: `<M extends CallName<Api> | WrongName>(method: M &
 * string, …)`. For a wrong name the compiler takes the whole constraint as `M`, and counts the
 * arguments before it looks at them. `Args` sees this in `M`, and accepts any count, so that the
 * error is about the name.
 */
export type WrongName = 0;

type IsWrongName<M> = string extends M ? false : WrongName extends M ? true : false;

/**
 * A call's arguments after the method's name. `params` is optional only if the method says so.
 * `Parameters<Peer['request']>` takes the branch for a wrong name, and with `unknown` there it would
 * be `never`.
 */
export type Args<Api, M, Rest extends unknown[] = [], P = ParamsOf<Member<Api, M>>> =
  IsWrongName<M> extends true
    ? [params?: Untyped, ...rest: Rest]
    : undefined extends P
      ? [params?: P, ...rest: Rest]
      : [params: P, ...rest: Rest];

export type Result<Api, M, S = undefined> = S extends Schema
  ? OutputOf<S>
  : ReturnOf<Member<Api, M>>;

export type Item<Api, M> =
  Result<Api, M> extends AsyncIterable<infer Value> ? Untracked<Value> : unknown;

/** The reading end of a tracked stream. */
export interface Stream<Value> extends AsyncIterableIterator<Value> {
  /** The position of the last item that was read, or where the stream began. */
  // It is optional so that any stream may be declared as this type.
  readonly cursor?: string | undefined;
}

/** What `peer.stream` returns: a `Stream` if its items are tracked, or a `Cursor` was given. */
export type StreamOf<Api, M, Cursor> = [Cursor | TrackedItem<Result<Api, M>>] extends [never]
  ? AsyncIterableIterator<Item<Api, M>>
  : Stream<Item<Api, M>>;

type TrackedItem<Items> =
  Items extends AsyncIterable<infer Value> ? Extract<Value, Tracked<unknown>> : never;

type ProbedName = 'then' | 'toJSON';

/** A group in `remote` is a function at run time, and these are its own. `request` reaches them. */
// eslint-disable-next-line @typescript-eslint/no-unsafe-function-type, @typescript-eslint/no-wrapper-object-types
type FunctionMember = Exclude<keyof Function | keyof Object, 'prototype'>;

type RemoteMethod<Api, M> = <S extends Schema | undefined = undefined>(
  ...args: Args<Api, M, [options?: RequestOptions<S>]>
) => Promise<Result<Api, M, S>>;

/**
 * With no contract, any member of `peer.remote` may be a method or a group. `RemoteMethods` leaves
 * that out, so that a mock of it can be an object of plain functions.
 */
export type AnyGroups<Api> = IsUntyped<Api> extends true ? RemoteMethods<Untyped, never> : unknown;

/**
 * Goes first in the type of `remote`, or of a group in it, so that the error for `remote.feed()` begins
 * with the cure. It has no members: one for each stream would be asked of every mock, and be in `keyof`.
 */
export type StreamHint<Api> =
  IsUntyped<Api> extends true
    ? unknown
    : [NamesIn<Api, true>] extends [never]
      ? unknown
      : Record<never, 'For a stream, use stream()'>;

/** `Hidden` is `never` for `AnyGroups`, which is made of exported types so that users can export it. */
type RemoteMember<Api, M, Hidden> =
  IsUntyped<Api> extends true
    ? [Hidden] extends [never]
      ? RemoteMethod<Api, M> & RemoteMethods<Untyped, never>
      : RemoteMethod<Api, M>
    : IsGroup<Member<Api, M>> extends true
      ? StreamHint<Member<Api, M>> & RemoteMethods<Member<Api, M>, ProbedName | FunctionMember>
      : RemoteMethod<Api, M>;

/**
 * In generic code a key of `remote` must still be a name for `request`. `Mark` gives it that
 * constraint, as in `HandlerOrGroup`.
 */
type RemoteName<
  Api,
  Hidden,
  Mark = IsUntyped<Api> extends true ? false : Untyped,
> = Mark extends unknown
  ? IsUntyped<Mark> extends true
    ? Exclude<NamesIn<Api, false> & string, Hidden>
    : CallName<Api>
  : never;

/** The type of `peer.remote`, or of a group in it, which lacks the `Hidden` names. */
export type RemoteMethods<Api, Hidden = ProbedName> = {
  readonly [M in RemoteName<Api, Hidden>]: RemoteMember<Api, M, Hidden>;
};

/** A handler's second argument. `Remote` is the contract of the caller, for calling back. */
export type Context<Remote = Untyped, Data = unknown> = CallContext<Peer<Remote, Data>>;

export type Handler<Remote = Untyped, Data = unknown> = CallHandler<Context<Remote, Data>>;

export type Middleware<Remote = Untyped, Data = unknown> = CallMiddleware<Context<Remote, Data>>;

/**
 * The handlers that fulfil the contract `Local`.
 *
 * @example
 * const methods = { add: ([a, b]) => a + b } satisfies Handlers<ServerApi, PageApi>;
 */
export type Handlers<Local, Remote = Untyped, Data = unknown> = {
  [M in keyof Local]: HandlerOrGroup<NonNullable<Local[M]>, Remote, Data>;
};

/**
 * In generic code `T` is not known, and `handlers[name]` must still be callable. The compiler then
 * distributes over the constraint of `Mark`, which is `false`, since it leaves out a branch of `any`.
 */
type HandlerOrGroup<
  T,
  Remote,
  Data,
  Mark = IsGroup<T> extends true ? Untyped : false,
> = Mark extends unknown
  ? IsUntyped<Mark> extends true
    ? Handlers<T, Remote, Data>
    : HandlerOf<T, Context<Remote, Data>>
  : never;

/** The function that `AsJson` made `F` from, or else `F`. */
type Declared<F> =
  F extends JsonMethod<infer Original> ? (unknown extends Original ? F : Original) : F;

/** The params that the handler of `F` gets. Omitted ones are `undefined`, with `AsJson` too. */
type ReceivedParams<F, P = ParamsOf<F>> = string extends keyof F
  ? P
  : '~declared' extends keyof F
    ? Json<Exclude<P, undefined>> | Extract<P, undefined>
    : P;

/** A stream's handler may give any item a cursor, since the reader gets only the value. */
type WithCursors<Return> =
  Return extends AsyncIterable<infer Item>
    ? AsyncIterable<Item | Tracked<Item | Untracked<Item>>>
    : never;

/** Being conditional, it appears in compile errors as a plain function, and not by this name. */
type HandlerOf<F, Context, Return = ReturnOf<Declared<F>>> = void extends Return
  ? (params: ReceivedParams<F>, context: Context) => unknown
  : (params: ReceivedParams<F>, context: Context) => Returnable<Return | WithCursors<Return>>;

type SomeHandlers<Local, Context> = {
  // The `as` keeps the compiler from inferring `Local` from the handlers.
  [M in keyof Local as M]?:
    | (IsGroup<NonNullable<Local[M]>> extends true
        ? SomeHandlers<NonNullable<Local[M]>, Context>
        : HandlerOf<NonNullable<Local[M]>, Context>)
    | undefined;
};

/**
 * The `methods` option. It may leave some of `Local` to `register` and `onNotification`. With no
 * contract, `object` lets in a value whose type is an interface, which has no index signature.
 */
export type Methods<Local, Context> =
  IsUntyped<Local> extends true ? MethodGroup<Context> | object : SomeHandlers<Local, Context>;

/** What `register` takes for the method `M` of our own contract. */
export type LocalHandler<Local, M, Context> =
  IsUntyped<Local> extends true ? CallHandler<Context> : HandlerOf<Member<Local, M>, Context>;

/** What `onNotification` takes for the method `M` of our own contract. */
export type LocalListener<Local, M, Context> =
  IsUntyped<Local> extends true
    ? CallHandler<Context>
    : (params: ReceivedParams<Member<Local, M>>, context: Context) => unknown;

/** Calls that leave together, in one frame. */
export interface Batch<Remote, Results extends unknown[] = []> {
  request<M extends CallName<Remote> | WrongName>(
    method: M & string,
    ...args: Args<Remote, M>
  ): Batch<Remote, [...Results, Result<Remote, M>]>;

  notify<M extends CallName<Remote> | WrongName>(
    method: M & string,
    ...args: Args<Remote, M>
  ): Batch<Remote, Results>;

  /**
   * Gives one outcome for each request, in the order added. Rejects only if the batch as a whole
   * gets no answer: it could not be sent, was refused, timed out or was aborted.
   */
  send(options?: CallOptions): Promise<{ [I in keyof Results]: PromiseSettledResult<Results[I]> }>;
}
