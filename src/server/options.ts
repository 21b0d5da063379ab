import type { Server as HttpServer } from 'node:http';
import type { Untyped } from '../peer/contract.js';
import { demandHooks, type PeerOptions, type PeerSettings, peerSettings } from '../peer/options.js';
import { MIB } from '../protocol/limits.js';
import { demand, demandPositive, withPositive } from '../protocol/values.js';
import { type HeartbeatOptions, type Rhythm, rhythmOf } from '../transport/heartbeat.js';

export interface ResumeOptions<Data> {
  /** How long an absent peer is kept, in ms. Default 60,000. */
  window?: number;
  /** How much is kept for an absent peer. Default 4 MiB. */
  maxBytes?: number;
  /** Names the user behind `authenticate`'s result. A token then resumes only for the same one. */
  identity?: (data: Data) => unknown;
}

export interface ServeOptions<Remote = Untyped, Data = unknown> extends PeerOptions<Remote, Data> {
  /** 0 picks a free one. Give this or `server`. */
  port?: number;
  /** Default 127.0.0.1. Use `'0.0.0.0'` or `'::'` to be reachable from other machines. */
  host?: string;
  /** An HTTP or HTTPS server to attach to. Its other paths and upgrades are left alone. */
  server?: HttpServer;
  /** Default: every path. */
  path?: string;
  /** Peers, absent ones included. Past it an upgrade gets 503. Default 100,000. */
  maxConnections?: number;
  /** On by default, with ping frames. */
  heartbeat?: HeartbeatOptions | false;
  /** On by default, for the clients that ask. */
  resume?: ResumeOptions<Data> | false;
}

export interface ServerSettings extends PeerSettings {
  readonly path: string | undefined;
  readonly data: unknown;
  readonly maxConnections: number;
  readonly rhythm: Rhythm | undefined;
  readonly resume: (ResumeOptions<unknown> & { window: number; maxBytes: number }) | undefined;
}

export function serverSettings<Remote, Data>(options: ServeOptions<Remote, Data>): ServerSettings {
  const { port, host, server, path, data, maxConnections = 100_000 } = options;
  demand(
    (port === undefined) !== (server === undefined),
    'serve() needs either a port or a server',
  );
  demand(!server || host === undefined, 'host goes with port, not with server');
  demand(
    !server || typeof server.address === 'function',
    'server must be an HTTP server: for Express, http.createServer(app)',
  );
  demand(
    path === undefined || /^\/[^?#]*$/.test(path),
    'path must start with "/", and have no query',
  );
  demandPositive(maxConnections, 'maxConnections');

  const terms = { window: 60_000, maxBytes: 4 * MIB, identity: undefined };
  const given = (options.resume as unknown) === true ? {} : options.resume;
  const resume = given === false ? undefined : withPositive('resume', terms, given);
  demandHooks({ 'resume.identity': resume?.identity });

  const rhythm = rhythmOf(options.heartbeat);
  return { ...peerSettings(options), path, data, maxConnections, rhythm, resume };
}
