import {
  type Address,
  type ConnectOptions as FullConnectOptions,
  createClient,
} from '../client/client.js';
import type { Untyped } from '../peer/contract.js';
import { assertLiteOptions, LITE_EXTENSIONS, Peer, type PeerOptions } from './peer.js';

export interface ConnectOptions<Remote = Untyped, Data = unknown, Local = Untyped>
  extends
    PeerOptions<Remote, Data, Local>,
    Omit<FullConnectOptions, keyof PeerOptions | 'onOpen' | 'resume' | 'credentials'> {
  /** Awaited on each fresh connection: log in here. Calls through its argument go first. */
  onOpen?: (peer: Peer<Remote, Data, Local>) => unknown;
  /** Only in `wirepeer`. */
  resume?: never;
  /** Only in `wirepeer`. */
  credentials?: never;
}

/**
 * The `connect` of `wirepeer`, without resume or login, and with a peer that only calls and notifies.
 *
 * @example await connect<ServerApi>('ws://localhost:8080').request('add', [1, 2]);
 */
export function connect<Remote = Untyped, Data = unknown, Local = Untyped>(
  url: Address,
  options: ConnectOptions<Remote, Data, Local> = {},
): Peer<Remote, Data, Local> {
  assertLiteOptions(options);
  return createClient<Peer<Remote, Data, Local>>(Peer, LITE_EXTENSIONS, url, options);
}
