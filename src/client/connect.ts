import { ClientLogin } from '../login/client.js';
import type { Untyped } from '../peer/contract.js';
import { allFeatures, Peer } from '../peer/peer.js';
import { GOAWAY, REFUSED } from '../protocol/messages.js';
import { clientResume, receiveGoAway, receiveRefused } from '../resume/client.js';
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
  const { credentials, resume } = options;
  const features = allFeatures();
  const controlMessages = {
    ...features.controlMessages,
    [REFUSED]: receiveRefused,
    [GOAWAY]: receiveGoAway,
  };
  return createClient<Peer<Remote, Data, Local>>(
    Peer,
    { ...features, controlMessages },
    url,
    options,
    (encoder) => ({
      login: credentials === undefined ? undefined : new ClientLogin(credentials, encoder),
      resume: resume ? clientResume(options.reconnect !== false) : undefined,
    }),
  );
}
