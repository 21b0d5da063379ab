import { type Codec, Encoder, type ValueFormat, type Values } from '../protocol/codec/encoder.js';
import { DEFAULT_LIMITS, type Limits, type ResolvedLimits } from '../protocol/limits.js';
import { assertVersion, type Version } from '../protocol/messages.js';
import type { WireSettings } from '../protocol/settings.js';
import { defaultValidator } from '../protocol/validate.js';
import type { ValidationOptions } from '../protocol/validation-options.js';
import { assert, assertFunctionList, inGroup, withPositiveDefaults } from '../util/checks.js';
import { isObject } from '../util/objects.js';
import type { CallContext, CallHandler, CallMiddleware } from './call.js';
import { mergeExtensions, type ProtocolExtension } from './extension.js';
import { type MethodGroup, methodTable } from './method-table.js';

/** The options that a `Dispatcher` and a `Peer` have in common. */
export interface ProtocolOptions<Context> {
  /** Handlers, and groups of them, by name. Only own properties count. */
  // `object` lets in a value whose type is an interface, which has no index signature.
  methods?: MethodGroup<Context> | object;
  /** Runs around every inbound call, first to last. */
  middleware?: readonly CallMiddleware<Context>[];
  /** Default `'2.0'`. */
  version?: Version;
  validation?: ValidationOptions;
  /** Default `JSON`. */
  codec?: Codec;
  /** `richValues`, to send dates, bytes and other values that JSON lacks. */
  values?: Values;
  limits?: Partial<Limits>;
}

/** `ProtocolOptions`, checked and completed with defaults. All the peers of a server share one. */
export interface ProtocolSettings extends WireSettings {
  readonly handlers: Map<string, CallHandler>;
  /** What `this` is in a handler outside any group: the `methods` object. */
  readonly receiver: object;
  readonly middleware: readonly CallMiddleware[];
  /** The hooks of all the extensions, merged into one. */
  readonly extension: ProtocolExtension;
}

export function protocolSettings<Context extends CallContext>(
  options: ProtocolOptions<Context>,
  extensions: readonly ProtocolExtension[] = [],
  defaultLimits: ResolvedLimits = DEFAULT_LIMITS,
): ProtocolSettings {
  const { methods = {}, middleware = [], version = '2.0', codec = JSON } = options;
  assert(isObject(methods), 'methods must be an object');
  assertFunctionList(middleware, 'middleware');
  const handlers = methodTable(methods);
  assertVersion(version);
  const values = options.values as ValueFormat | undefined;
  assert(values === undefined || values?.name === 'richValues', 'values must be richValues');
  const extension = mergeExtensions(extensions);
  const { validation } = options;
  const validator =
    validation === undefined ? undefined : extension.createValidator?.(version, validation);
  return {
    handlers,
    receiver: methods,
    middleware: [...(middleware as CallMiddleware[])],
    version,
    extension,
    validator: validator ?? defaultValidator(version),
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
