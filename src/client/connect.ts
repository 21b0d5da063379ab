import { clientLoginExtension } from '../login/client.js';
import type { Untyped } from '../peer/contract.js';
import { PEER_EXTENSIONS } from '../peer/features.js';
import { Peer } from '../peer/peer.js';
import { clientResumeExtension } from '../resume/client.js';
import type { Awaitable } from '../util/async.js';
import { type ConnectOptions, createClient } from './client.js';

/**
 * Dials a server, and keeps dialling when the connection is lost. Calls made while it is not open
 * wait. `url` may be a function, which is asked at each attempt.
 *
 * @example
 * const peer = connect<ServerApi>('ws://localhost:8080', { resume: true });
 * const sum = await peer.request('add', [1, 2]);
 */
export function connect<Remote = Untyped, Data = unknown, Local = Untyped>(
  url: string | URL | (() => Awaitable<string | URL>),
  options: ConnectOptions<Remote, Data, Local> = {},
): Peer<Remote, Data, Local> {
  const extensions = [...PEER_EXTENSIONS, clientResumeExtension, clientLoginExtension];
  return createClient<Peer<Remote, Data, Local>>(Peer, extensions, url, options);
}
