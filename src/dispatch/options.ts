import { type Codec, Encoder, type ValueFormat, type Values } from '../protocol/codec/encoder.js';
import { DEFAULT_LIMITS, type Limits, type ResolvedLimits } from '../protocol/limits.js';
import { assertVersion, type Version } from '../protocol/messages.js';
import type { Validator } from '../protocol/validate.js';
import type { ValidationOptions } from '../protocol/validation-options.js';
import { MIB } from '../util/bytes.js';
import { assert, assertFunctionList, inGroup, withPositiveDefaults } from '../util/checks.js';
import { isObject, type Optional } from '../util/objects.js';
import type { Turns } from '../util/turns.js';
import type { CallContext, CallHandler, CallMiddleware } from './call.js';
import { type MethodGroup, methodTable } from './method-table.js';

/** The options that a `Dispatcher` and a `Peer` have in common. */
export interface ProtocolOptions<Context> {
  /** Handlers, and groups of them, by name. Only own properties count. */
  // `object` lets in a value whose type is an interface, which has no index signature.
  methods?: MethodGroup<Context> | object | undefined;
  /** Runs around every inbound call, first to last. */
  middleware?: readonly CallMiddleware<Context>[] | undefined;
  /** Default `'2.0'`. */
  version?: Version | undefined;
  validation?: ValidationOptions | undefined;
  /** Default `JSON`. */
  codec?: Codec | undefined;
  /** `richValues`, to send dates, bytes and other values that JSON lacks. */
  values?: Values | undefined;
  limits?: Optional<Limits> | undefined;
}

/**
 * What the calls come from:
 *
 * - `client`: the sockets that `connect` dials.
 * - `server`: a socket that a server has accepted.
 * - `socket`: one that was given to `new Peer`.
 * - `post`: one HTTP request to a server.
 * - `dispatcher`: the texts that are given to a `Dispatcher`.
 */
export type Role = 'client' | 'server' | 'socket' | 'post' | 'dispatcher';

/** Whether frames flow both ways, and a sender can be slowed by not reading from it. */
export function hasSocket(role: Role): boolean {
  return role !== 'post' && role !== 'dispatcher';
}

/** `ProtocolOptions`, checked and completed with defaults. All the peers of a server share one. */
export interface ProtocolSettings {
  readonly role: Role;
  readonly handlers: Map<string, CallHandler>;
  /** What `this` is in a handler outside any group: the `methods` object. */
  readonly receiver: object;
  readonly middleware: readonly CallMiddleware[];
  readonly version: Version;
  readonly codec: Codec;
  readonly values: ValueFormat | undefined;
  readonly encoder: Encoder;
  readonly validator: Validator;
  readonly limits: ResolvedLimits;
  /** Whether the user set `maxConcurrent`. A notification past it is then refused, and does not wait. */
  readonly isConcurrencyHard: boolean;
  /** Has the server, for `context.server`, once that has been made. */
  readonly owner?: { readonly server?: unknown };
  /** What a server's connections share: the event loop, and `maxTotalBytes`. */
  readonly turns?: Turns;
  readonly budget?: { openAccount(holder: AccountHolder): MemoryAccount };
}

/** What one connection holds of a server's `maxTotalBytes`. server/memory.ts implements it. */
export interface MemoryAccount {
  /** Call it when any figure of its holder has changed. */
  update(): void;
  /** Call it when much may be waiting to be sent. */
  onUnsent(): void;
  /** Says how much of a stream that has ended is unread. It counts while any handler is running. */
  setLeftover(stream: object, bytes: number): void;
  /** Whether another call may start. After a no, it calls its holder's `startWaiting`. */
  mayStart(): boolean;
  /** Whether it could hold this much more without waiting. */
  hasRoomFor(bytes: number): boolean;
  /** Whether it holds far more than it should, because sizes could not be foreseen. */
  readonly isOverdrawn: boolean;
}

/** A `CallScheduler`, as its account sees it. */
export interface AccountHolder {
  /** The memory that running calls take, with the items that they have made. */
  readonly runningBytes: number;
  /** That, with the calls that wait and the responses that wait for the rest of their batch. */
  readonly totalBytes: number;
  startWaiting(): void;
}

export type CreateValidator = (version: Version, options?: ValidationOptions) => Validator;

const LIMITS_BY_ROLE: Partial<Record<Role, Partial<Limits>>> = {
  client: { maxMessageBytes: 100 * MIB },
  server: { maxContainers: 1_000_000 },
};

export function protocolSettings<Context extends CallContext>(
  options: ProtocolOptions<Context>,
  role: Role,
  createValidator: CreateValidator,
): ProtocolSettings {
  const { methods = {}, middleware = [], version = '2.0', codec = JSON } = options;
  assert(isObject(methods), 'methods must be an object');
  assertFunctionList(middleware, 'middleware');
  const handlers = methodTable(methods);
  assertVersion(version);
  const values = options.values as ValueFormat | undefined;
  assert(values === undefined || values?.name === 'richValues', 'values must be richValues');
  const defaultLimits = { ...DEFAULT_LIMITS, ...LIMITS_BY_ROLE[role] };
  return {
    role,
    handlers,
    receiver: methods,
    middleware: [...(middleware as CallMiddleware[])],
    version,
    validator: createValidator(version, options.validation),
    codec,
    values,
    encoder: values?.createEncoder(version, codec) ?? new Encoder(version, codec),
    limits: withPositiveDefaults('limits', defaultLimits, options.limits),
    isConcurrencyHard: options.limits?.maxConcurrent !== undefined,
  };
}

export function protocolOptionNames(): string[] {
  const names = ['methods', 'middleware', 'version', 'validation', 'codec', 'values', 'limits'];
  return [...names, ...inGroup('limits', Object.keys(DEFAULT_LIMITS))];
}
