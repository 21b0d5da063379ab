import {
  type Address,
  type ConnectOptions as FullConnectOptions,
  createClient,
} from './client/client.js';
import type { CallContext } from './dispatch/call.js';
import type { Features } from './dispatch/dispatcher.js';
import type { ProtocolOptions } from './dispatch/options.js';
import type {
  AppOptions,
  LocalOf,
  OnlyContract,
  Refusal,
  RefusedOptions,
  RemoteOf,
} from './peer/app.js';
import { BasePeer } from './peer/base-peer.js';
import type { RequestOptions } from './peer/call-options.js';
import type { Methods, Untyped } from './peer/contract.js';
import type { PeerOptions as FullPeerOptions } from './peer/options.js';
import type { RequestBuilder } from './protocol/builders.js';
import { ProtocolError } from './protocol/errors.js';
import { defaultValidator } from './protocol/validate.js';
import type { Socket } from './transport/socket.js';
import type { JsonObject } from './util/objects.js';

export { ConnectionClosedError, TimeoutError } from './peer/errors.js';
export type { AsJson } from './peer/as-json.js';
export { defineError } from './protocol/errors.js';
export { ErrorCode, ProtocolError, RpcError } from './protocol/errors.js';

/** What a lite peer's handlers get as their second argument. */
export type Context<Remote = Untyped, Data = unknown> = CallContext<Peer<Remote, Data>>;

export interface PeerOptions<Remote = Untyped, Data = unknown, Local = Untyped>
  extends
    Omit<FullPeerOptions<Remote, Data>, 'methods' | 'middleware' | 'validation'>,
    Pick<ProtocolOptions<Context<Remote, Data>>, 'middleware'> {
  /** Handlers, and groups of them, by name. Only own properties count. */
  methods?: Methods<Local, Context<Remote, Data>> | undefined;
  /** Only in `wirepeer`. */
  validation?: undefined;
}

function notInLite(what: string): TypeError {
  return new TypeError(`${what} is not in "wirepeer/lite". Import from "wirepeer" to have it`);
}

/** Throws for an option that only the full peer has. Ignoring one would weaken a guarantee. */
function assertLiteOptions(options: object): void {
  for (const name of ['resume', 'credentials', 'validation']) {
    if ((options as JsonObject)[name]) throw notInLite(`The ${name} option`);
  }
}

/** It has no validation switches, and tells a server that sends a batch why that is refused. */
const LITE_FEATURES: Features = {
  createValidator: defaultValidator,
  receiveBatch: (dispatcher, _, reply) =>
    reply(dispatcher.reject(new ProtocolError('maxBatch', notInLite('A batch').message))),
};

/**
 * The `Peer` of `wirepeer`, without streams, subscriptions, batches or the validation switches.
 *
 * @example const peer = new Peer<ServerApi>(new WebSocket(url));
 */
export class Peer<
  in out Remote = Untyped,
  out Data = unknown,
  in out Local = Untyped,
> extends BasePeer<Remote, Data, Local> {
  /** Adopts a standard or `ws` WebSocket, open or still connecting. */
  constructor(socket: Socket, options: PeerOptions<Remote, Data, Local> = {}) {
    assertLiteOptions(options);
    super(socket, options, LITE_FEATURES);
  }

  /** @internal */
  override send(builder: RequestBuilder, options?: RequestOptions): Promise<never> {
    if ('addRequest' in Object(builder)) return Promise.reject(notInLite('A batch'));
    return super.send(builder, options) as Promise<never>;
  }

  /** @internal */
  protected batch(): never {
    throw notInLite('batch()');
  }

  /** @internal */
  protected stream(): never {
    throw notInLite('stream()');
  }

  /** @internal */
  protected subscribe(): never {
    throw notInLite('subscribe()');
  }
}

export interface ConnectOptions<Remote = Untyped, Data = unknown, Local = Untyped>
  extends
    PeerOptions<Remote, Data, Local>,
    Omit<FullConnectOptions, keyof PeerOptions | 'onOpen' | 'resume' | 'credentials'> {
  /** Awaited on each fresh connection: log in here. Calls through its argument go first. */
  onOpen?: ((peer: Peer<Remote, Data, Local>) => unknown) | undefined;
  /** Only in `wirepeer`. */
  resume?: undefined;
  /** Only in `wirepeer`. */
  credentials?: undefined;
}

/**
 * The `connect` of `wirepeer` for an `App`, without resume, login or streams.
 *
 * @example await connect<App>('/rpc').request('add', [1, 2]);
 */
export function connect<App, Data = unknown, Local = LocalOf<App>>(
  url: Address,
  ...options: AppOptions<App, ConnectOptions<RemoteOf<App>, Data, Local>>
): Peer<RemoteOf<App>, Data, Local>;
/** Never compiles. It says why this `App` cannot be used so. */
// eslint-disable-next-line @typescript-eslint/no-unused-vars
export function connect<App, Data = unknown, Local = unknown>(
  url: Refusal<App> & string,
  ...options: RefusedOptions<App>
): Refusal<App>;
/**
 * The `connect` of `wirepeer`, without resume or login, and with a peer that only calls and notifies.
 *
 * @example await connect<ServerApi>('ws://localhost:8080').request('add', [1, 2]);
 */
export function connect<Remote = Untyped, Data = unknown, Local = Untyped>(
  url: Address,
  options?: ConnectOptions<Remote, Data, Local>,
  ...none: OnlyContract<Remote>
): Peer<Remote, Data, Local>;
export function connect(url: Address, options: ConnectOptions = {}): unknown {
  assertLiteOptions(options);
  // eslint-disable-next-line @typescript-eslint/no-unsafe-return -- the overloads give it its types
  return createClient<Peer>(Peer, LITE_FEATURES, url, options);
}
