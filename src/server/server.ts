import type { Server as HttpServer } from 'node:http';
import { WebSocketServer } from 'ws';
import type { Args, CallName, Untyped } from '../peer/contract.js';
import { Endpoint } from '../peer/endpoint.js';
import { Events, type Listener } from '../peer/events.js';
import { type PeerOptions, type PeerSettings, peerSettings } from '../peer/options.js';
import { Peer } from '../peer/peer.js';
import { RequestBuilder, withParams } from '../protocol/builders.js';
import { demand } from '../protocol/values.js';
import { GOING_AWAY } from '../transport/link.js';
import { SocketLink } from '../transport/socket-link.js';
import { cutOff, type Socket } from '../transport/socket.js';
import { addressOf, createOwnServer, listen } from './listen.js';
import { mount } from './mount.js';

export interface ServeOptions<Remote = Untyped, Data = unknown> extends PeerOptions<Remote, Data> {
  port?: number;
  host?: string;
  server?: HttpServer;
  path?: string;
}

interface ServerEvents<Remote, Data> {
  connection: Peer<Remote, Data>;
  error: Error;
}

export class Server<Remote = Untyped, Data = unknown> {
  readonly #http: HttpServer;
  readonly #options: ServeOptions<Remote, Data>;
  readonly #settings: PeerSettings;
  readonly #events = new Events<ServerEvents<Remote, Data>>();
  readonly #endpoints = new Set<Endpoint>();
  readonly #peers = new Set<Peer<Remote, Data>>();
  readonly #unmount: () => void;

  /** @internal */
  constructor(http: HttpServer, options: ServeOptions<Remote, Data>) {
    this.#http = http;
    this.#options = options;
    this.#settings = peerSettings(options);
    const maxPayload = cutOff(this.#settings.limits.maxMessageBytes);
    const upgrader = new WebSocketServer({ noServer: true, clientTracking: false, maxPayload });
    this.#unmount = mount(http, {
      path: options.path,
      onUpgrade: (request, socket, head) =>
        upgrader.handleUpgrade(request, socket, head, (upgraded) => this.#adopt(upgraded)),
    });
  }

  get port(): number {
    return addressOf(this.#http)!.port;
  }

  get url(): string {
    return addressOf(this.#http)!.origin + (this.#options.path ?? '');
  }

  get peers(): ReadonlySet<Peer<Remote, Data>> {
    return this.#peers;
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
    for (const { peer, outbox } of this.#endpoints) if (peer !== except) outbox.post(text, 'call');
  }

  async close(): Promise<void> {
    this.#unmount();
    if (!this.#options.server) this.#http.close();
    await Promise.all([...this.#peers].map((peer) => peer.close(GOING_AWAY)));
  }

  #adopt(socket: Socket): void {
    const link = new SocketLink(socket, this.#settings);
    const endpoint = new Endpoint(link, this.#settings, this.#options.data, {
      report: this.#events.report,
      onClosed: () => {
        this.#endpoints.delete(endpoint);
        this.#peers.delete(peer);
      },
    });
    const peer = new Peer<Remote, Data>(endpoint);
    this.#endpoints.add(endpoint);
    this.#peers.add(peer);
    this.#events.emit('connection', peer);
  }
}

export async function serve<Remote = Untyped, Data = unknown>(
  options: ServeOptions<Remote, Data>,
): Promise<Server<Remote, Data>> {
  const { port, host = '127.0.0.1', server: given } = options;
  demand((port === undefined) !== (given === undefined), 'serve() needs either a port or a server');
  const http = given ?? createOwnServer();
  const server = new Server(http, options);
  if (port !== undefined) await listen(http, port, host);
  return server;
}
