import { peerFor } from '../peer/base-peer.js';
import { DEFAULT_PING, sendPing } from '../peer/calls.js';
import type { Untyped } from '../peer/contract.js';
import { PeerCore } from '../peer/core.js';
import { type Extension, findHook, type StatefulExtension } from '../peer/extension.js';
import {
  type AnyPeerOptions,
  peerOptionNames,
  type PeerOptions,
  peerSettings,
} from '../peer/options.js';
import type { Peer } from '../peer/peer.js';
import type { Encoder } from '../protocol/codec/encoder.js';
import { DEFAULT_LIMITS } from '../protocol/limits.js';
import { createRequest, type OutboundMessage, type Params, PING } from '../protocol/messages.js';
import {
  type HeartbeatOptions,
  heartbeatSchedule,
  type HeartbeatSchedule,
} from '../transport/heartbeat.js';
import type { Awaitable } from '../util/async.js';
import { MIB } from '../util/bytes.js';
import {
  assert,
  assertBooleans,
  assertOptionalFunctions,
  assertPositive,
  warnOfUnknownOptions,
} from '../util/checks.js';
import { isObject } from '../util/objects.js';
import { Backoff, type ReconnectOptions } from './backoff.js';
import { dialOptionNames, type DialOptions, socketFactory, socketUrl } from './dial.js';
import { ReconnectingTransport } from './reconnect.js';

export interface ConnectOptions<Remote = Untyped, Data = unknown, Local = Untyped>
  extends PeerOptions<Remote, Data, Local>, DialOptions {
  /** On by default. */
  reconnect?: ReconnectOptions | false;
  /** How long one attempt may take, in ms. Default 10,000. */
  connectTimeout?: number;
  /** On by default. */
  heartbeat?: ClientHeartbeatOptions | false;
  /**
   * Awaited on each fresh connection, after any login. Calls made through its `peer` argument go
   * first, and all others wait for it. A failure counts as a failed attempt.
   */
  onOpen?: (peer: Peer<Remote, Data, Local>) => unknown;
  /** Carries calls and streams across a lost connection, if the server is wirepeer. Default `false`. */
  resume?: boolean;
  /**
   * For a server with `login`: any JSON value, or a function that gives one. That is asked at each
   * attempt, and again before the login expires. A refusal closes the peer with 4401.
   */
  credentials?: (() => unknown) | string | number | boolean | object | null;
}

export type Address = string | URL | (() => Awaitable<string | URL>);

/** `ConnectOptions`, for peers of class `P`. */
type ClientOptions<P> = Omit<ConnectOptions, keyof AnyPeerOptions | 'onOpen'> &
  AnyPeerOptions & { onOpen?: (peer: P) => unknown };

/** What `connect` does, in `wirepeer` and in `wirepeer/lite`. */
export function createClient<P extends object>(
  Class: { prototype: P },
  extensions: readonly Extension[],
  url: Address,
  options: ClientOptions<P>,
): P {
  const { connectTimeout = 10_000, onOpen, resume = false, credentials } = options;

  const names = ['reconnect', 'connectTimeout', 'heartbeat', 'onOpen', 'resume', 'credentials'];
  warnOfUnknownOptions('connect()', options, [
    ...names,
    ...dialOptionNames(),
    ...peerOptionNames(),
  ]);
  const base = peerSettings(options, extensions, { ...DEFAULT_LIMITS, maxMessageBytes: 100 * MIB });
  const { schedule: heartbeat, ping } = clientHeartbeat(options.heartbeat, base.encoder);
  const keepAliveInterval = Math.min(base.keepAliveInterval, heartbeat?.period ?? Infinity);
  const settings = { ...base, keepAliveInterval, keepsRequests: resume };
  const hasFreshCredentials = [url, options.headers, options.protocols].some(
    (option) => typeof option === 'function',
  );
  assertPositive(connectTimeout, 'connectTimeout');
  assertOptionalFunctions({ onOpen });
  assertBooleans({ resume });

  const report = (error: unknown): void => core.onError(error);
  const createLogin =
    credentials === undefined ? undefined : findHook(extensions, 'createClientLogin');
  const transport = new ReconnectingTransport({
    settings,
    url: typeof url === 'function' ? url : socketUrl(url),
    createSocket: socketFactory(options, settings.limits),
    connectTimeout,
    backoff: new Backoff(options.reconnect, hasFreshCredentials),
    heartbeat,
    createSession: resume ? findHook(extensions, 'createClientSession') : undefined,
    runOnOpen: onOpen && (() => core.runOnOpen((scope) => onOpen(peerFor(Class, core, scope)))),
    ping: () => sendPing(core, ping),
    roundTrip: (done) => sendPing(core, DEFAULT_PING, done),
    login: createLogin?.(credentials, settings.encoder, report),
    report,
  });
  const core: PeerCore = new PeerCore(transport, settings, options.data);
  // Resume's state must hear of a server's shutdown, and no call of the user's would make it.
  const resumeExtension = extensions.find((extension) => extension.createClientSession);
  if (resume) core.stateOf(resumeExtension as StatefulExtension<object>);
  const peer = peerFor(Class, core);
  core.start(peer);
  return peer;
}

export interface ClientHeartbeatOptions extends HeartbeatOptions {
  /** The method to call as a ping. Any answer will do, even an error. Default `rpc.ping`. */
  method?: string;
  /** Its params. Default `[]`. */
  params?: Params;
  /** Pings after each `interval` even while frames arrive, for a server that drops a silent client. */
  always?: boolean;
}

/** Checks a client's `heartbeat` option. */
export function clientHeartbeat(
  options: ClientHeartbeatOptions | boolean = true,
  encoder: Encoder,
): { schedule: HeartbeatSchedule | undefined; ping: OutboundMessage } {
  if (!isObject(options)) return { schedule: heartbeatSchedule(options), ping: DEFAULT_PING };
  const {
    method = PING,
    params = [],
    always = false,
    ...times
  } = options as ClientHeartbeatOptions;
  assert(typeof always === 'boolean', 'heartbeat.always must be a boolean');
  const ping = createRequest(method, params);
  // Params that cannot be written should fail now, and not at each ping.
  encoder.call(ping);
  return { schedule: { ...heartbeatSchedule(times)!, always }, ping };
}
