// How `serve` and `createServer` learn their types when they are given no type arguments.

import type { CallHandler } from '../dispatch/call.js';
import type { AppTypes, DataFor, IfKnown, Skip } from '../peer/app.js';
import type { Context, Untyped } from '../peer/contract.js';
import type { ServerOptions } from './options.js';

/**
 * Goes beside the options. It is always `unknown`, so it changes neither what they accept nor their
 * errors. But the compiler still infers from the branch that is never taken: the type of the `methods`,
 * that of `values`, and the names of the options that were `Given`.
 */
export type Inferring<Remote, Data, Methods, Values, Given extends PropertyKey> = [Given] extends [
  PropertyKey,
]
  ? unknown
  : { methods?: Methods | undefined; values?: Values | undefined } & {
      methods?: InGroups<CallHandler<Context<Remote, Data>>> | undefined;
    } & { [Name in Given]?: unknown };

/** The levels are written out, since the compiler infers nothing from inside a recursive group. */
type InGroups<H> = {
  [a: string]: H | { [b: string]: H | { [c: string]: H | { [d: string]: H } } };
};

/** The rest parameter of the overload that infers `peer.data` from `login`, and not from `authenticate`. */
export type OnlyBothHooks<Given> = 'login' | 'authenticate' extends Given ? [] : Skip;

/** The last type argument of a server whose type is written by hand, and so has no methods. */
export type ByHand = { byHand: true };

/** Goes in a result. It is always `unknown`, and infers whether that is assigned to a type `ByHand`. */
export type InferringByHand<Given, IsByHand> = [Given] extends [PropertyKey]
  ? unknown
  : { readonly '~app'?: AppTypes<Untyped, { byHand: IsByHand }> };

/** The option whose result becomes `peer.data`. */
type Source<Given> = 'login' extends Given
  ? 'login'
  : 'authenticate' extends Given
    ? 'authenticate'
    : Extract<Given, 'data'>;

export type NoLogin =
  'The methods expect peer.data, so the server needs login, authenticate or data';

/** A server whose type is written by hand may get its `peer.data` in other ways, and is left alone. */
type WantedOf<Methods, IsByHand> = true extends IsByHand ? unknown : DataFor<Methods>;

type LacksSource<Given, Wanted> = [Source<Given>] extends [never]
  ? undefined extends Wanted
    ? false
    : true
  : false;

/** Goes beside the options, and asks them for the `peer.data` that the methods expect. */
export type DataCheck<
  Request,
  Methods,
  Given,
  IsByHand,
  Wanted = WantedOf<Methods, IsByHand>,
> = IfKnown<
  unknown extends Wanted ? false : true,
  LacksSource<Given, Wanted> extends true
    ? { methods: NoLogin }
    : Pick<ServerOptions<Request, Untyped, Wanted, Untyped>, Source<Given>>,
  unknown
>;

/** The rest parameter of the overload for a server that can get `peer.data` only from `accept`. */
export type OnlyWithoutSource<Methods, Given, IsByHand> =
  LacksSource<Given, WantedOf<Methods, IsByHand>> extends true ? [] : Skip;
