import type { Untyped } from '../peer/contract.js';
import { Endpoint } from '../peer/endpoint.js';
import { type PeerOptions, peerSettings } from '../peer/options.js';
import { Peer } from '../peer/peer.js';
import { DEFAULT_LIMITS, MIB } from '../protocol/limits.js';
import { SocketLink } from '../transport/socket-link.js';
import { type DialOptions, socketFactory, socketUrl } from './dial.js';

export interface ConnectOptions<Remote = Untyped, Data = unknown>
  extends PeerOptions<Remote, Data>, DialOptions {}

export function connect<Remote = Untyped, Data = unknown>(
  url: string | URL,
  options: ConnectOptions<Remote, Data> = {},
): Peer<Remote, Data> {
  const settings = peerSettings(options, { ...DEFAULT_LIMITS, maxMessageBytes: 100 * MIB });
  const socket = socketFactory(options, settings.limits.maxMessageBytes)(socketUrl(url));
  return new Peer(new Endpoint(new SocketLink(socket, settings), settings, options.data));
}
