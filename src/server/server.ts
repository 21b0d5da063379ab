import type { Server as HttpServer } from 'node:http';
import { WebSocketServer } from 'ws';
import type { Args, CallName, Untyped } from '../peer/contract.js';
import { nanoid } from 'nanoid';
import { Events, type Listener } from '../peer/events.js';
import type { Peer } from '../peer/peer.js';
import { RequestBuilder, withParams } from '../protocol/builders.js';
import { GOING_AWAY } from '../transport/link.js';
import { Connections } from './connections.js';
import { type ServeOptions, type ServerSettings, serverSettings } from './options.js';
import { cutOff } from '../transport/socket.js';
import { addressOf, createOwnServer, listen } from './listen.js';
import { mount } from './mount.js';

interface ServerEvents<Remote, Data> {
  connection: Peer<Remote, Data>;
  error: Error;
}

export class Server<Remote = Untyped, Data = unknown> {
  readonly #http: HttpServer;
  readonly #settings: ServerSettings;
  readonly #events = new Events<ServerEvents<Remote, Data>>();
  readonly #connections: Connections;
  readonly #owned: boolean;
  readonly #unmount: () => void;

  /** @internal */
  constructor(http: HttpServer, options: ServeOptions<Remote, Data>) {
    this.#http = http;
    this.#owned = !options.server;
    this.#settings = serverSettings(options);
    this.#connections = new Connections(this.#settings, {
      report: this.#events.report,
      nextId: nanoid,
      onJoin: ({ peer }) => this.#events.emit('connection', peer as Peer<Remote, Data>),
      onLeave() {},
    });
    const maxPayload = cutOff(this.#settings.limits.maxMessageBytes);
    const upgrader = new WebSocketServer({ noServer: true, clientTracking: false, maxPayload });
    this.#unmount = mount(http, {
      path: options.path,
      onUpgrade: (request, socket, head) =>
        upgrader.handleUpgrade(request, socket, head, (ws) =>
          this.#connections.accept(
            ws,
            socket,
            { data: options.data },
            /[?&]rpc\.resume$/.test(request.url!),
          ),
        ),
    });
  }

  get port(): number {
    return addressOf(this.#http)!.port;
  }

  get url(): string {
    return addressOf(this.#http)!.origin + (this.#settings.path ?? '');
  }

  get peers(): ReadonlySet<Peer<Remote, Data>> {
    return this.#connections.peers as Set<Peer<Remote, Data>>;
  }

  on<E extends keyof ServerEvents<Remote, Data>>(
    event: E,
    listener: Listener<ServerEvents<Remote, Data>[E]>,
  ): this {
    this.#events.add(event, listener, 'on');
    return this;
  }

  broadcast<M extends CallName<Remote>>(
    method: M,
    ...args: Args<Remote, M, [options?: { except?: Peer }]>
  ): void;
  broadcast(method: string, params?: unknown, { except }: { except?: Peer } = {}): void {
    const message = withParams(RequestBuilder.notification(method), params).build();
    const text = this.#settings.encoder.call(message);
    for (const { peer, outbox } of this.#connections.endpoints.values())
      if (peer !== except) outbox.post(text, 'call');
  }

  async close(): Promise<void> {
    this.#unmount();
    if (this.#owned) this.#http.close();
    await this.#connections.close(GOING_AWAY, 'The server is shutting down', 1000);
  }
}

export async function serve<Remote = Untyped, Data = unknown>(
  options: ServeOptions<Remote, Data>,
): Promise<Server<Remote, Data>> {
  const { port, host = '127.0.0.1', server: given } = options;
  const http = given ?? createOwnServer();
  const server = new Server(http, options);
  if (port !== undefined) await listen(http, port, host);
  return server;
}
