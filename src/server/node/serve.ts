import type { IncomingMessage, Server as HttpServer } from 'node:http';
import type { Untyped } from '../../peer/contract.js';
import { bindMembers } from '../../util/bind-members.js';
import { warnOfUnknownOptions } from '../../util/unknown-options.js';
import { BaseServer } from '../core/base-server.js';
import { serverOptionNames, serverSettings, type WithLogin } from '../core/options.js';
import { ServerCore } from '../core/server-core.js';
import { attachRoute } from './attach.js';
import { type Address, addressOf, closeOwnServer, createOwnServer, listen } from './listen.js';
import { assertListenOptions, LISTEN_OPTIONS, type ServeOptions } from './options.js';
import { RequestHandler } from './request-handler.js';
import { nodeRuntime } from './runtime.js';

/** What `serve` resolves to. `Remote` is the clients' contract, and `Local` the server's own. */
export class Server<Remote = Untyped, Data = unknown, Local = Untyped> extends BaseServer<
  Remote,
  Data,
  Local,
  IncomingMessage
> {
  readonly #core: ServerCore<IncomingMessage>;
  readonly #http: HttpServer;
  readonly #ownsHttp: boolean;
  #detach?: () => void;
  /** Kept so that `port` and `url` can still be read after the server has closed. */
  #lastAddress?: Address | undefined;

  private constructor(options: ServeOptions<Remote, Data, Local>) {
    warnOfUnknownOptions('serve()', options, [...LISTEN_OPTIONS, ...serverOptionNames()]);
    assertListenOptions(options);
    const core = new ServerCore(serverSettings(options), nodeRuntime);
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

/**
 * Starts a server, on a port or on an existing HTTP server.
 *
 * @example
 * const server = await serve<PageApi>({ port: 8080, methods: { add: ([a, b]) => a + b } });
 */
export function serve<Remote = Untyped, Data = unknown, Local = Untyped>(
  options:
    | ServeOptions<Remote, Data, Local>
    | WithLogin<ServeOptions<Remote, Data, Local>, IncomingMessage>,
): Promise<Server<Remote, Data, Local>> {
  return Server.start(options as ServeOptions<Remote, Data, Local>);
}
