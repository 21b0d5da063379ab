import type { IncomingMessage, Server as HttpServer } from 'node:http';
import type { Untyped } from '../../peer/contract.js';
import { assert } from '../../util/assert.js';
import type { ServerOptions } from '../core/options.js';

export interface ServeOptions<
  Remote = Untyped,
  Data = unknown,
  Local = Untyped,
> extends ServerOptions<IncomingMessage, Remote, Data, Local> {
  /** 0 picks a free one. Give this or `server`. */
  port?: number;
  /** Default 127.0.0.1. Use `'0.0.0.0'` or `'::'` to be reachable from other machines. */
  host?: string;
  /** An HTTP or HTTPS server to attach to. Its other paths and upgrades are left alone. */
  server?: HttpServer;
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
