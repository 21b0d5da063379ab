import type { Features } from '../dispatch/dispatcher.js';
import type { Untyped } from '../peer/contract.js';
import { bindHandle, blankPeer } from '../peer/core.js';
import {
  type AnyPeerOptions,
  peerOptionNames,
  type PeerOptions,
  peerSettings,
} from '../peer/options.js';
import type { Peer } from '../peer/peer.js';
import { defaultPing } from '../peer/session.js';
import type { Encoder } from '../protocol/codec/encoder.js';
import { createRequest, type OutboundMessage, type Params, PING } from '../protocol/messages.js';
import {
  type HeartbeatOptions,
  heartbeatSchedule,
  type HeartbeatSchedule,
} from '../transport/heartbeat.js';
import type { Awaitable } from '../util/async.js';
import {
  assertBooleans,
  assertOptionalFunctions,
  assertPositive,
  warnOfUnknownOptions,
} from '../util/checks.js';
import { isObject } from '../util/objects.js';
import { Backoff, type ReconnectOptions } from './backoff.js';
import type { ClientSettings } from './connection.js';
import { dialOptionNames, type DialOptions, socketFactory, socketUrl } from './dial.js';
import { Reconnector } from './reconnect.js';

export interface ConnectOptions<Remote = Untyped, Data = unknown, Local = Untyped>
  extends PeerOptions<Remote, Data, Local>, DialOptions {
  /** On by default. */
  reconnect?: ReconnectOptions | false | undefined;
  /** How long one attempt may take, in ms. Default 10,000. */
  connectTimeout?: number | undefined;
  /** On by default. */
  heartbeat?: ClientHeartbeatOptions | false | undefined;
  /**
   * Awaited on each fresh connection, after any login. Calls made through its `peer` argument go
   * first, and all others wait for it. A failure counts as a failed attempt.
   */
  onOpen?: ((peer: Peer<Remote, Data, Local>) => unknown) | undefined;
  /** Carries calls and streams across a lost connection, if the server is wirepeer. Default `false`. */
  resume?: boolean | undefined;
  /**
   * For a server with `login`: any JSON value, or a function that gives one. That is asked at each
   * attempt, and again before the login expires. After a refusal it is asked once more, with
   * `refused: true`. Unless it then gives another value that is accepted, the peer closes with 4401.
   */
  credentials?:
    | ((info: { refused: boolean }) => unknown)
    | string
    | number
    | boolean
    | object
    | null
    | undefined;
}

export type Address = string | URL | (() => Awaitable<string | URL>);

/** `ConnectOptions`, for peers of class `P`. */
type ClientOptions<P> = Omit<ConnectOptions, keyof AnyPeerOptions | 'onOpen'> &
  AnyPeerOptions & { onOpen?: (peer: P) => unknown };

/** What `connect` does, in `wirepeer` and in `wirepeer/lite`. Only the first has `handshakes`. */
export function createClient<P extends object>(
  Class: { prototype: P },
  features: Features,
  url: Address,
  options: ClientOptions<P>,
  handshakes?: (encoder: Encoder) => Pick<ClientSettings, 'login' | 'resume'>,
): P {
  const { connectTimeout = 10_000, onOpen, resume = false } = options;

  const names = ['reconnect', 'connectTimeout', 'heartbeat', 'onOpen', 'resume', 'credentials'];
  warnOfUnknownOptions('connect()', options, [
    ...names,
    ...dialOptionNames(),
    ...peerOptionNames(),
  ]);
  const base = peerSettings(options, 'client', features);
  const { schedule: heartbeat, ping } = clientHeartbeat(options.heartbeat, base.encoder);
  const hasFreshCredentials = [url, options.headers, options.protocols].some(
    (option) => typeof option === 'function',
  );
  assertPositive(connectTimeout, 'connectTimeout');
  assertOptionalFunctions({ onOpen });
  assertBooleans({ resume });

  const settings: ClientSettings = {
    ...base,
    keepAliveInterval: Math.min(base.keepAliveInterval, heartbeat?.period ?? Infinity),
    holdsCalls: resume,
    url: typeof url === 'function' ? url : socketUrl(url),
    createSocket: socketFactory(options, base.limits),
    connectTimeout,
    backoff: new Backoff(options.reconnect, hasFreshCredentials),
    heartbeat,
    ping,
    onOpen:
      onOpen && ((scope) => onOpen(bindHandle(blankPeer(Class), { core: client.core, scope }))),
    ...handshakes?.(base.encoder),
  };
  const peer = blankPeer(Class);
  const client: Reconnector = new Reconnector(peer, settings, options.data);
  client.dial();
  return peer;
}

export interface ClientHeartbeatOptions extends HeartbeatOptions {
  /** The method to call as a ping. Any answer will do, even an error. Default `rpc.ping`. */
  method?: string | undefined;
  /** Its params. Default `[]`. */
  params?: Params | undefined;
  /** Pings after each `interval` even while frames arrive, for a server that drops a silent client. */
  always?: boolean | undefined;
}

/** Checks a client's `heartbeat` option. */
function clientHeartbeat(
  options: ClientHeartbeatOptions | boolean = true,
  encoder: Encoder,
): { schedule: HeartbeatSchedule | undefined; ping: OutboundMessage } {
  if (!isObject(options)) return { schedule: heartbeatSchedule(options), ping: defaultPing() };
  const {
    method = PING,
    params = [],
    always = false,
    ...times
  } = options as ClientHeartbeatOptions;
  assertBooleans({ 'heartbeat.always': always });
  const ping = createRequest(method, params);
  // Params that cannot be written should fail now, and not at each ping.
  encoder.call(ping);
  return { schedule: { ...heartbeatSchedule(times)!, always }, ping };
}
