// How `serve` and `createServer` learn their types when they are given no type arguments.

import type { CallHandler } from '../dispatch/call.js';
import type { DataFor, IfKnown, Skip } from '../peer/app.js';
import type { Context, Untyped } from '../peer/contract.js';
import type { ServerOptions } from './options.js';

/**
 * Goes beside the options. The first half is always `unknown`, so it changes neither what they accept
 * nor their errors. But the compiler still infers from the branch that is never taken: the type of
 * the `methods`, that of `values`, and the names of the options that were `Given`.
 */
export type Inferring<
  Request,
  Remote,
  Data,
  Methods,
  Values,
  Given extends PropertyKey,
  IsByHand,
> = ([Given] extends [PropertyKey]
  ? unknown
  : { methods?: Methods | undefined; values?: Values | undefined } & {
      methods?: InGroups<CallHandler<Context<Remote, Data>>>;
    } & { [Name in Given]?: unknown }) &
  DataCheck<Request, Methods, Given, IsByHand>;

/** The levels are written out, since the compiler infers nothing from inside a recursive group. */
type InGroups<H> = {
  [a: string]: H | { [b: string]: H | { [c: string]: H | { [d: string]: H } } };
};

/** The rest parameter of the overload that infers `peer.data` from `login`, and not from `authenticate`. */
export type OnlyBothHooks<Given> = 'login' | 'authenticate' extends Given ? [] : Skip;

/** The last type argument of a server whose type is written by hand, and so has no methods. */
export type ByHand = { byHand: true };

/** The option whose result becomes `peer.data`. */
type Source<Given> = 'login' extends Given
  ? 'login'
  : 'authenticate' extends Given
    ? 'authenticate'
    : Extract<Given, 'data'>;

/**
 * Asks the options for the `peer.data` that the methods expect. A server whose type is written by hand
 * may get that in other ways, such as `accept`, and is left alone.
 */
type DataCheck<Request, Methods, Given, IsByHand, Wanted = DataFor<Methods>> = IfKnown<
  true extends IsByHand ? false : unknown extends Wanted ? false : true,
  [Source<Given>] extends [never]
    ? undefined extends Wanted
      ? unknown
      : { login: 'The methods expect peer.data, so give login, authenticate or data' }
    : Pick<ServerOptions<Request, Untyped, Wanted, Untyped>, Source<Given>>,
  unknown
>;
