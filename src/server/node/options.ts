import type { IncomingMessage, Server as HttpServer } from 'node:http';
import type { Untyped } from '../../peer/contract.js';
import type { PeerOptions } from '../../peer/options.js';
import type { HeartbeatOptions } from '../../transport/heartbeat.js';
import { assert } from '../../util/assert.js';
import type { Awaitable } from '../../util/promise.js';
import type { Backplane } from '../cluster/backplane.js';
import type { HttpOptions, ResumeOptions } from '../core/options.js';
import type { Origins } from '../core/origin-check.js';
import type { DiscoverOptions } from '../openrpc.js';
import type { TopicOptions } from '../topics/options.js';

export interface ServeOptions<
  Remote = Untyped,
  Data = unknown,
  Local = Untyped,
> extends PeerOptions<Remote, Data, Local> {
  /** 0 picks a free one. Give this or `server`. */
  port?: number;
  /** Default 127.0.0.1. Use `'0.0.0.0'` or `'::'` to be reachable from other machines. */
  host?: string;
  /** An HTTP or HTTPS server to attach to. Its other paths and upgrades are left alone. */
  server?: HttpServer;
  /** Default: every path. */
  path?: string;
  /**
   * Checks the `credentials` that a connection must send first, and sends again to renew them, or a
   * POST's bearer token. Its result becomes `peer.data`. `false`, `null`, `undefined` or a thrown
   * `RpcError` closes with 4401. `data` is the result of `authenticate`, which runs before it.
   */
  login?: (
    credentials: Untyped,
    context: { request: IncomingMessage; data: Untyped },
  ) => Awaitable<Data | false | null | undefined>;
  /**
   * Runs before every upgrade and POST. Its result becomes `peer.data`; a throw, `false`, `null`
   * or `undefined` is a 401. A thrown error whose `status` is 429 or 5xx is sent as that.
   */
  authenticate?: (request: IncomingMessage) => Awaitable<Data | false | null | undefined>;
  /** When `data` stops being valid, as a `Date` or in ms since 1970. Unless renewed, it is cut then. */
  expiresAt?: (data: Data) => number | Date | null | undefined;
  /** How much each topic keeps. */
  topics?: TopicOptions;
  /**
   * Which pages may connect; others get 403. Default: those on the server's own hostname, which
   * over loopback must be a local name.
   */
  origins?: Origins<IncomingMessage>;
  /** Answers POSTs too. Default `false`. */
  http?: boolean | HttpOptions;
  /** Turns on `rpc.discover`, which describes the methods in OpenRPC. */
  discover?: DiscoverOptions | false;
  /** Joins this server to others. Default: in-process, with no others. */
  backplane?: Backplane;
  /** Peers, disconnected ones included. Past it an upgrade gets 503. Default 100,000. */
  maxConnections?: number;
  /** On by default, with ping frames. */
  heartbeat?: HeartbeatOptions | false;
  /** On by default, for the clients that ask. */
  resume?: ResumeOptions<Data> | false;
  /** `true` compresses frames over 1 kB, for clients that offer that. Default `false`. */
  compression?: boolean;
}

export const LISTEN_OPTIONS = ['port', 'host', 'server'];

/** Checks the options that say where to listen. The server core checks the rest. */
export function assertListenOptions({
  port,
  host,
  server,
}: Pick<ServeOptions, 'port' | 'host' | 'server'>): void {
  assert(
    (port === undefined) !== (server === undefined),
    'serve() needs either a port or a server',
  );
  assert(!server || host === undefined, 'host goes with port, not with server');
  assert(
    !server || typeof server.address === 'function',
    'server must be an HTTP server: for Express, http.createServer(app)',
  );
}
