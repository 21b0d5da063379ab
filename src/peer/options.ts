import type { Features } from '../dispatch/dispatcher.js';
import {
  protocolOptionNames,
  type ProtocolOptions,
  protocolSettings,
  type Role,
} from '../dispatch/options.js';
import { Tick } from '../transport/tick.js';
import {
  assertBooleans,
  assertFunctionList,
  assertOptionalFunctions,
  assertPositive,
} from '../util/checks.js';
import type { Context, Methods, Untyped } from './contract.js';
import { closeWhenAnswered } from './input-end.js';
import type { Interceptor } from './interceptors.js';
import type { PeerSettings } from './session.js';

export interface PeerOptions<
  Remote = Untyped,
  Data = unknown,
  Local = Untyped,
> extends ProtocolOptions<Context<Remote, Data>> {
  /** Handlers, and groups of them, by name. Only own properties count. */
  methods?: Methods<Local, Context<Remote, Data>> | undefined;
  /** Yours, as `peer.data`. */
  data?: Data | undefined;
  /** How long a call waits for its reply, in ms. Default 30,000; `Infinity` turns it off. */
  timeout?: number | undefined;
  /** Run around every outbound request, notification, batch entry and stream, first to last. */
  interceptors?: readonly Interceptor[] | undefined;
  /** Default 1, 2, 3 … within int32. */
  generateId?: (() => string | number) | undefined;
  /** `false` never sends `$/cancelRequest`, for a server that cannot take it. Default `true`. */
  cancel?: boolean | undefined;
  /**
   * `false` never puts several messages in one frame, nor offers to, for a gateway that inspects
   * frames. Default `true`.
   */
  pack?: boolean | undefined;
}

/** The options of any class of peer, whatever its handlers take as their context. */
export type AnyPeerOptions = Omit<PeerOptions, keyof ProtocolOptions<never>> &
  ProtocolOptions<never>;

/** Well within any sensible heartbeat's timeout, and too seldom to trouble a server's rate limit. */
export const KEEP_ALIVE_INTERVAL = 1000;

export function peerOptionNames(): string[] {
  return [
    ...['data', 'timeout', 'interceptors', 'generateId', 'cancel', 'pack'],
    ...protocolOptionNames(),
  ];
}

export function peerSettings(
  options: AnyPeerOptions,
  role: Role,
  features: Features,
): PeerSettings {
  const { timeout = 30_000, interceptors = [], generateId, cancel = true, pack = true } = options;
  assertFunctionList(interceptors, 'interceptors');
  assertBooleans({ cancel, pack });
  assertPositive(timeout, 'timeout');
  assertOptionalFunctions({ generateId });
  const settings: PeerSettings = {
    ...protocolSettings(options, role, features.createValidator),
    features,
    tick: new Tick(),
    closeWhenAnswered,
    holdsCalls: false,
    timeout,
    interceptors: [...interceptors],
    generateId,
    cancel,
    pack,
    keepAliveInterval: KEEP_ALIVE_INTERVAL,
  };
  const { values } = settings;
  if (!values || role === 'server') return settings;
  // A cast of the settings themselves would keep the browser build from renaming their members.
  return (values.withUploads as (settings: PeerSettings) => PeerSettings)(settings);
}
