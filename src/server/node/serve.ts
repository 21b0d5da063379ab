import type { IncomingMessage, Server as HttpServer } from 'node:http';
import type { AnyListener, ErrorListener, Listener } from '../../core/emitter.js';
import type { Args, CallName, Untyped, WrongName } from '../../peer/contract.js';
import type { Peer } from '../../peer/peer.js';
import { bindMembers } from '../../util/bind-members.js';
import { warnOfUnknownOptions } from '../../util/unknown-options.js';
import type { BroadcastOptions, PeerHandle, Room } from '../cluster/cluster.js';
import { serverOptionNames, serverSettings, type WithLogin } from '../core/options.js';
import { ServerCore, type ServerEvents } from '../core/server-core.js';
import { type CloseOptions, closeTimeouts } from '../core/shutdown.js';
import type { Topic } from '../topics/topics.js';
import { attachRoute } from './attach.js';
import { type Address, addressOf, closeOwnServer, createOwnServer, listen } from './listen.js';
import { assertListenOptions, LISTEN_OPTIONS, type ServeOptions } from './options.js';
import { RequestHandler } from './request-handler.js';
import { nodeRuntime } from './runtime.js';

type Events<Remote, Data, Local> = ServerEvents<Remote, Data, Local, IncomingMessage>;

/** What `serve` resolves to. `Remote` is the clients' contract, and `Local` the server's own. */
export class Server<Remote = Untyped, Data = unknown, Local = Untyped> {
  readonly #core: ServerCore<IncomingMessage>;
  readonly #http: HttpServer;
  readonly #ownsHttp: boolean;
  #detach?: () => void;
  /** Kept so that `port` and `url` can still be read after the server has closed. */
  #lastAddress?: Address | undefined;
  #closing?: Promise<void>;

  private constructor(options: ServeOptions<Remote, Data, Local>) {
    warnOfUnknownOptions('serve()', options, [...LISTEN_OPTIONS, ...serverOptionNames()]);
    assertListenOptions(options);
    bindMembers(this, Server.prototype);
    this.#core = new ServerCore(serverSettings(options), nodeRuntime);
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

  /** This node's peers, including those that are disconnected and may resume. */
  get peers(): ReadonlySet<Peer<Remote, Data, Local>> {
    return this.#core.connections.peers as Set<Peer<Remote, Data, Local>>;
  }

  on(event: 'error', listener: ErrorListener<Peer<Remote, Data, Local> | undefined>): this;
  on<E extends keyof ServerEvents>(
    event: E,
    listener: Listener<Events<Remote, Data, Local>[E]>,
  ): this;
  on(event: keyof ServerEvents, listener: AnyListener): this {
    this.#core.events.add(event, listener, 'on');
    return this;
  }

  once(event: 'error', listener: ErrorListener<Peer<Remote, Data, Local> | undefined>): this;
  once<E extends keyof ServerEvents>(
    event: E,
    listener: Listener<Events<Remote, Data, Local>[E]>,
  ): this;
  once(event: keyof ServerEvents, listener: AnyListener): this {
    this.#core.events.add(event, listener, 'once');
    return this;
  }

  off(event: 'error', listener: ErrorListener<Peer<Remote, Data, Local> | undefined>): this;
  off<E extends keyof ServerEvents>(
    event: E,
    listener: Listener<Events<Remote, Data, Local>[E]>,
  ): this;
  off(event: keyof ServerEvents, listener: AnyListener): this {
    this.#core.events.remove(event, listener);
    return this;
  }

  /**
   * Notifies every peer, on every node.
   *
   * @example server.broadcast('toast', { text: 'Hello' }, { except: peer });
   */
  broadcast<M extends CallName<Remote> | WrongName>(
    method: M & string,
    ...args: Args<Remote, M, [options?: BroadcastOptions]>
  ): void {
    this.#core.cluster.notify(undefined, method, ...(args as []));
  }

  /** @example server.room('lobby').join(peer); */
  room(name: string): Room<Remote> {
    return this.#core.cluster.room(name);
  }

  /** @example await server.topic<Task>('board').publish(task); */
  topic<Value = Untyped>(name: string): Topic<Value> {
    return this.#core.topics.topic(name);
  }

  /** @example await server.peer(id).request('confirm', { question: 'Really?' }); */
  peer(id: string): PeerHandle<Remote> {
    return this.#core.cluster.peer(id);
  }

  /**
   * Stops accepting, and refuses new requests. Each peer is closed with 1001 as soon as its running
   * handlers are done, or out of time. An HTTP server that was given stays open.
   */
  async close(options: CloseOptions = {}): Promise<void> {
    const timeouts = closeTimeouts(options);
    return (this.#closing ??= this.#shutDown(timeouts));
  }

  async [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  get #address(): Address {
    this.#lastAddress = addressOf(this.#http) ?? this.#lastAddress;
    if (!this.#lastAddress) throw new Error('The HTTP server is not listening on a port');
    return this.#lastAddress;
  }

  async #shutDown(timeouts: Required<CloseOptions>): Promise<void> {
    this.#lastAddress = addressOf(this.#http) ?? this.#lastAddress;
    const finishHttp = this.#ownsHttp ? closeOwnServer(this.#http) : undefined;
    await this.#core.close(timeouts, () => {
      this.#detach?.();
      return finishHttp?.();
    });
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
