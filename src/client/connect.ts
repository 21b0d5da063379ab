import { ClientLogin } from '../login/client.js';
import type {
  AppOptions,
  LocalOf,
  OnlyContract,
  Refusal,
  RefusedOptions,
  RemoteOf,
} from '../peer/app.js';
import type { Untyped } from '../peer/contract.js';
import { allFeatures, Peer } from '../peer/peer.js';
import { GOAWAY, REFUSED } from '../protocol/messages.js';
import { clientResume, receiveGoAway, receiveRefused } from '../resume/client.js';
import { type Address, type ConnectOptions, createClient } from './client.js';

/**
 * Dials a server whose type is `App`, and keeps dialling when the connection is lost. Both directions
 * are typed, with each value as it arrives.
 *
 * @example const peer = connect<App>('/rpc', { methods: { confirm: () => true } });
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
 * Dials a server, and keeps dialling when the connection is lost. Calls made while it is not open
 * wait. `url` may be a function, which is asked at each attempt.
 *
 * @example
 * const peer = connect<ServerApi>('ws://localhost:8080', { resume: true });
 * const sum = await peer.request('add', [1, 2]);
 */
export function connect<Remote = Untyped, Data = unknown, Local = Untyped>(
  url: Address,
  options?: ConnectOptions<Remote, Data, Local>,
  ...none: OnlyContract<Remote>
): Peer<Remote, Data, Local>;
export function connect(url: Address, options: ConnectOptions = {}): unknown {
  const { credentials, resume } = options;
  const features = allFeatures();
  const controlMessages = {
    ...features.controlMessages,
    [REFUSED]: receiveRefused,
    [GOAWAY]: receiveGoAway,
  };
  // eslint-disable-next-line @typescript-eslint/no-unsafe-return -- the overloads give it its types
  return createClient<Peer>(Peer, { ...features, controlMessages }, url, options, (encoder) => ({
    login: credentials === undefined ? undefined : new ClientLogin(credentials, encoder),
    resume: resume ? clientResume(options.reconnect !== false) : undefined,
  }));
}
