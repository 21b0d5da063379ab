// `App` is `typeof server`. These types put into it what a client needs, and read that out again.

import type { Values } from '../protocol/codec/encoder.js';
import type { AsJson, JsonResult } from './as-json.js';
import type { Rich, RichResult } from './as-rich.js';
import type { Untyped } from './contract.js';
import type { Peer } from './peer.js';

/**
 * The type of a server's `~app`, which exists only as a type. No member uses the arguments, so the
 * compiler can infer them but never compares them. Servers with different methods thus stay
 * assignable to each other, and a handler may use the variable that holds its own server.
 */
// eslint-disable-next-line @typescript-eslint/no-empty-object-type, @typescript-eslint/no-unused-vars
export interface AppTypes<Remote, Inferred> {}

/**
 * `Then` if `Condition` is `true`, and otherwise `Else`. In generic code, where the condition is not
 * known, a conditional type would accept nothing. This accepts an `Else`, since the compiler leaves
 * a branch of `any` out of the index's constraint.
 */
export type IfKnown<Condition, Then, Else> = (Record<string, Then> & { no: Else })[[
  Condition,
] extends [true]
  ? Untyped
  : 'no'];

/** In a union, `unknown` or `any` would swallow the rest. */
type Declared<T> = unknown extends T ? never : T;

/** The contexts that the handlers in `Methods` declare. The depth ends a group that contains itself. */
type ContextsIn<Methods, Depth extends 0[] = []> = Methods extends (
  params: never,
  context: infer Context,
) => void
  ? Declared<Context>
  : Methods extends object
    ? Depth['length'] extends 8
      ? never
      : ContextsIn<Declared<Methods[keyof Methods]>, [...Depth, 0]>
    : never;

/** A union of these is a function of the intersection. One that asks for nothing is left out. */
type Wanting<T> = unknown extends T ? never : (wanted: T) => void;
type AllWanted<Union> = [Union] extends [(wanted: infer All) => void] ? All : never;

type WantedData<Context> = Context extends { peer: { data: infer Data } } ? Wanting<Data> : never;
type WantedPage<Context> = Context extends { peer: Peer<infer Page, unknown, Untyped> }
  ? Wanting<Page>
  : never;

/** What `peer.data` must be, to suit every handler in `Methods`. */
export type DataFor<Methods> = AllWanted<WantedData<ContextsIn<Declared<Methods>>>>;

/** All that the handlers call on the page, or else the server's `Remote`. */
type PageFor<
  Methods,
  Remote,
  Wanted = AllWanted<WantedPage<ContextsIn<Declared<Methods>>>>,
> = unknown extends Wanted ? Remote : Wanted;

/** `Awaited`, which the compiler works out much faster for a `Promise` if it is told the way. */
type Settled<T> = T extends Promise<infer Value> ? Value : Awaited<T>;

type Arrived<Result, Format> = Format extends 'rich' ? RichResult<Result> : JsonResult<Result>;

// Written in place, these two would hold on to more type arguments, which each call would pay for.
// The `[…][0]` drops the name, as below.
type Call<Params, Result> = [(params: Params) => Result][0];
type Group<Api, Format> = [{ [M in keyof Api]: Calls<Api[M], Format> }][0];

// The next two begin with a condition, so that a user's declaration file spells them out, and does
// not need their names.

/** A contract for its callers, who get results and items as they arrive. */
type Calls<Api, Format> = unknown extends Api
  ? Api
  : Api extends (...args: infer Args) => infer Return
    ? Call<Args extends [] ? undefined : Args[0], Arrived<Settled<Return>, Format>>
    : Api extends object
      ? Group<Api, Format>
      : Api;

/** A contract for its handlers, which get params as `richValues` leaves them. */
type RichHandlers<Api> = unknown extends Api
  ? Api
  : Api extends (...args: infer Args) => infer Return
    ? (...args: { [I in keyof Args]: Rich<Args[I]> }) => Return
    : Api extends object
      ? { [M in keyof Api]: RichHandlers<Api[M]> }
      : Api;

type AnyKey<T> = T extends unknown ? keyof T : never;

/** `true` for the type of a server, and `false` for a contract, even one with an index signature. */
type IsServer<App> = string extends keyof App ? false : '~app' extends keyof App ? true : false;

/** What `connect` makes of its first type argument. */
type Read<App> =
  IsServer<App> extends false
    ? { kind: 'contract' }
    : App extends { hooks: infer Reason extends string } // From `createServer` with no login.
      ? { kind: 'refused'; refusal: Reason }
      : App extends { readonly '~app'?: AppTypes<infer Remote, infer Inferred> | undefined }
        ? ReadServer<Remote, Inferred>
        : Lost;

type ReadServer<Remote, Inferred> = Inferred extends { methods: infer Methods; values: infer Has }
  ? unknown extends Methods
    ? Lost
    : string extends AnyKey<Methods>
      ? Lost
      : true extends Has
        ? {
            kind: 'rich';
            refusal: 'The server has values, so connect() needs { values: richValues } too';
            remote: Calls<Methods, 'rich'>;
            local: RichHandlers<PageFor<Methods, Remote>>;
          }
        : { kind: 'json'; remote: Calls<Methods, 'json'>; local: AsJson<PageFor<Methods, Remote>> }
  : Lost;

type Lost = {
  kind: 'refused';
  refusal: 'App has lost the type of its methods. Give the server its methods and no type arguments, and do not annotate it';
};

type KindOf<App> = Read<App>['kind'];

/** The server's contract, as its client sees it. */
export type RemoteOf<App> = Read<App> extends { remote: infer Remote } ? Remote : Untyped;
/** The same, where `App` may also be the contract itself. */
export type ContractOf<App> = KindOf<App> extends 'contract' ? App : RemoteOf<App>;
/** The page's contract, as the page's handlers see it. */
export type LocalOf<App> = Read<App> extends { local: infer Local } ? Local : Untyped;

// `connect` has three overloads, and the types below are their rest parameters.

/**
 * More arguments than any call has. The compiler passes over such an overload in silence, so an
 * error speaks only of the one that was meant.
 */
export type Skip = [never, never, never];

/** The overload for an `App`. */
export type AppOptions<App, Options> = {
  contract: Skip;
  refused: Skip;
  json: [options?: Options];
  rich: [options: Options & { values: Values }];
}[KindOf<App>];

/**
 * The overload that only explains. It takes `Refusal & string` in place of a URL: the `string` lets a
 * wrapper that is declared as `typeof connect` pass its URL on.
 */
export type RefusedOptions<App> = {
  contract: Skip;
  refused: [options?: Untyped];
  json: Skip;
  rich: [];
}[KindOf<App>];

export type Refusal<App> = Read<App> extends { refusal: infer Reason } ? Reason : Untyped;

/** The overload for a contract. */
export type OnlyContract<Remote> = IfKnown<IsServer<Remote>, Skip, []>;
