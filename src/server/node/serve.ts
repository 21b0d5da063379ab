import { createHash } from 'node:crypto';
import type { IncomingMessage, Server as HttpServer } from 'node:http';
import { isDeepStrictEqual } from 'node:util';
import { getHeapStatistics } from 'node:v8';
import type { Untyped } from '../../peer/contract.js';
import { assert, warnOfUnknownOptions } from '../../util/checks.js';
import { bindMembers } from '../../util/objects.js';
import { BaseServer } from '../base-server.js';
import { ServerCore } from '../core.js';
import type { ByHand, DataCheck, Inferring, OnlyBothHooks } from '../inference.js';
import {
  serverOptionNames,
  type ServerOptions,
  type ServerRuntime,
  serverSettings,
  type WithLogin,
} from '../options.js';
import { attachRoute } from './attach.js';
import { type Address, addressOf, closeOwnServer, createOwnServer, listen } from './listen.js';
import { RequestHandler } from './request-handler.js';

export interface ServeOptions<
  Remote = Untyped,
  Data = unknown,
  Local = Untyped,
> extends ServerOptions<IncomingMessage, Remote, Data, Local> {
  /** 0 picks a free one. Give this or `server`. */
  port?: number | undefined;
  /** Default 127.0.0.1. Use `'0.0.0.0'` or `'::'` to be reachable from other machines. */
  host?: string | undefined;
  /** An HTTP or HTTPS server to attach to. Its other paths and upgrades are left alone. */
  server?: HttpServer | undefined;
}

const LISTEN_OPTIONS = ['port', 'host', 'server'];

/** Checks the options that say where to listen. The server core checks the rest. */
function assertListenOptions({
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

/**
 * What `serve` resolves to. `Remote` is the clients' contract, and `Local` the server's own.
 * `Inferred` is for `connect<typeof server>`, and only `serve` fills it in.
 */
export class Server<
  Remote = Untyped,
  Data = unknown,
  Local = Untyped,
  Inferred = ByHand,
> extends BaseServer<Remote, Data, Local, IncomingMessage, Inferred> {
  readonly #core: ServerCore<IncomingMessage>;
  readonly #http: HttpServer;
  readonly #ownsHttp: boolean;
  #detach?: () => void;
  /** Kept so that `port` and `url` can still be read after the server has closed. */
  #lastAddress?: Address | undefined;

  private constructor(options: ServeOptions<Remote, Data, Local>) {
    warnOfUnknownOptions('serve()', options, [...LISTEN_OPTIONS, ...serverOptionNames()]);
    assertListenOptions(options);
    const core = new ServerCore(
      serverSettings(options, getHeapStatistics().heap_size_limit),
      nodeRuntime,
    );
    super(core);
    bindMembers(this, Server.prototype);
    this.#core = core;
    this.#http = options.server ?? createOwnServer();
    this.#ownsHttp = !options.server;
  }

  /** @internal */
  static async start<Remote, Data, Local>(
    options: ServeOptions<Remote, Data, Local>,
  ): Promise<Server<Remote, Data, Local>> {
    const server = new Server(options);
    const { port, host = '127.0.0.1' } = options;
    try {
      await server.#core.start();
      const route = new RequestHandler(server.#core, !server.#ownsHttp);
      server.#detach = attachRoute(server.#http, route);
      if (port !== undefined) await listen(server.#http, port, host, server.#core.events.report);
    } catch (error) {
      await server.close();
      throw error;
    }
    return server;
  }

  get port(): number {
    return this.#address.port;
  }

  /** Where a client on this machine connects. */
  get url(): string {
    return this.#address.origin + (this.#core.settings.path ?? '');
  }

  get #address(): Address {
    this.#lastAddress = addressOf(this.#http) ?? this.#lastAddress;
    if (!this.#lastAddress) throw new Error('The HTTP server is not listening on a port');
    return this.#lastAddress;
  }

  /** @internal */
  protected override stopListening(): () => unknown {
    this.#lastAddress = addressOf(this.#http) ?? this.#lastAddress;
    const finishHttp = this.#ownsHttp ? closeOwnServer(this.#http) : undefined;
    return () => {
      this.#detach?.();
      return finishHttp?.();
    };
  }
}

/** With both `authenticate` and `login`, `peer.data` is inferred from `login` alone. */
export function serve<
  Remote = Untyped,
  Data = unknown,
  Local = Untyped,
  Methods = unknown,
  Values = unknown,
  Given extends keyof ServeOptions = never,
  IsByHand = false,
>(
  options: WithLogin<ServeOptions<Remote, Data, Local>, IncomingMessage> &
    Inferring<Remote, Data, Methods, Values, Given> &
    DataCheck<IncomingMessage, Methods, Given, IsByHand>,
  ...none: OnlyBothHooks<Given>
): Promise<
  Server<
    Remote,
    Data,
    Local,
    { methods: Methods; values: Values extends object ? true : false; byHand: IsByHand }
  >
>;
/**
 * Starts a server, on a port or on an existing HTTP server. With no type arguments it infers them
 * all, and its type is all that a client needs. Only the first three are ever written by hand.
 *
 * @example
 * const server = await serve({ port: 8080, methods, login });
 * export type App = typeof server;
 */
export function serve<
  Remote = Untyped,
  Data = unknown,
  Local = Untyped,
  Methods = unknown,
  Values = unknown,
  Given extends keyof ServeOptions = never,
  IsByHand = false,
>(
  options: (
    | ServeOptions<Remote, Data, Local>
    | WithLogin<ServeOptions<Remote, Data, Local>, IncomingMessage>
  ) &
    Inferring<Remote, Data, Methods, Values, Given> &
    DataCheck<IncomingMessage, Methods, Given, IsByHand>,
): Promise<
  Server<
    Remote,
    Data,
    Local,
    { methods: Methods; values: Values extends object ? true : false; byHand: IsByHand }
  >
>;
export function serve(options: object): Promise<Server> {
  // eslint-disable-next-line @typescript-eslint/no-unsafe-return -- the overloads give it its types
  return Server.start(options as ServeOptions);
}

/** A server that listens on `::` sees an IPv4 address with the prefix `::ffff:`. */
const LOOPBACK_ADDRESS = /^(::1$|(::ffff:)?127\.)/;

const nodeRuntime: ServerRuntime<IncomingMessage> = {
  // HTTP/2 sends `:authority` in place of `Host`.
  header: ({ headers }, name) =>
    headers[name] ?? (name === 'host' ? (headers[':authority'] as string | undefined) : undefined),
  loopbackPort: ({ socket }) =>
    LOOPBACK_ADDRESS.test(socket.remoteAddress ?? '') ? socket.localPort : undefined,
  onClientGone({ socket }, listener) {
    socket.on('close', listener);
    return () => socket.off('close', listener);
  },
  isDeepEqual: isDeepStrictEqual,
  sha256: (text) => createHash('sha256').update(text).digest('base64'),
};
