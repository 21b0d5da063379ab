import type { MethodBuilder, MethodFactory } from '../dispatch/method.js';
import type { AppTypes } from '../peer/app.js';
import type { Args, CallName, Context, Untyped, WrongName } from '../peer/contract.js';
import type { AnyListener, ErrorListener, Listener } from '../peer/events.js';
import type { Peer } from '../peer/peer.js';
import type { Socket } from '../transport/socket.js';
import { bindMembers } from '../util/objects.js';
import { cloneData } from './authenticator.js';
import type { BroadcastOptions, PeerHandle, Room } from './cluster/cluster.js';
import { serverTransport } from './connections.js';
import type { ServerCore, ServerEvents } from './core.js';
import type { ByHand } from './inference.js';
import type { Presence } from './presence/presence.js';
import { type CloseOptions, closeTimeouts } from './shutdown.js';
import type { Topic } from './topics/topics.js';
import type { User } from './users/users.js';

/**
 * A server from either `serve` or `createServer`.
 *
 * @example const toast = (server: AnyServer<PageApi>) => server.broadcast('toast', ['Hello']);
 */
export type AnyServer<Remote = Untyped, Data = unknown, Local = Untyped> = BaseServer<
  Remote,
  Data,
  Local,
  unknown
>;

/** The type of `method` in `wirepeer`, whose handlers have a peer and a server. */
export type PeerMethodFactory = MethodFactory<Context> & {
  /**
   * Returns a `method` whose handlers have a typed `context.peer` and `context.server`, wherever
   * they are written.
   *
   * @example const open = method.for<PageApi, Account>();
   */
  for<Remote = Untyped, Data = unknown>(): MethodBuilder<
    Context<Remote, Data>,
    unknown,
    AnyServer<Remote, Data>
  >;
};

/** The members that a server has on every runtime. `Request` is that runtime's HTTP request. */
export abstract class BaseServer<Remote, Data, Local, Request, Inferred = ByHand> {
  /** What `connect<typeof server>` reads. It exists only as a type. */
  declare readonly '~app'?: AppTypes<Remote, Inferred>;
  /** Were it typed by `Request`, no server would be an `AnyServer`. */
  readonly #core: ServerCore<Untyped>;
  #closing?: Promise<void>;

  /** @internal */
  constructor(core: ServerCore<Request>) {
    this.#core = core;
    core.settings.owner.server = this;
    bindMembers(this, BaseServer.prototype);
  }

  /** This node's peers, including those that are disconnected and may resume. */
  get peers(): ReadonlySet<Peer<Remote, Data, Local>> {
    return this.#core.connections.peers as Set<Peer<Remote, Data, Local>>;
  }

  on(event: 'error', listener: ErrorListener<Peer<Remote, Data, Local> | undefined>): this;
  on<E extends keyof ServerEvents>(
    event: E,
    listener: Listener<ServerEvents<Remote, Data, Local, Request>[E]>,
  ): this;
  on(event: keyof ServerEvents, listener: AnyListener): this {
    this.#core.events.add(event, listener, 'on');
    return this;
  }

  once(event: 'error', listener: ErrorListener<Peer<Remote, Data, Local> | undefined>): this;
  once<E extends keyof ServerEvents>(
    event: E,
    listener: Listener<ServerEvents<Remote, Data, Local, Request>[E]>,
  ): this;
  once(event: keyof ServerEvents, listener: AnyListener): this {
    this.#core.events.add(event, listener, 'once');
    return this;
  }

  off(event: 'error', listener: ErrorListener<Peer<Remote, Data, Local> | undefined>): this;
  off<E extends keyof ServerEvents>(
    event: E,
    listener: Listener<ServerEvents<Remote, Data, Local, Request>[E]>,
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

  /**
   * A user's connections, on every node. It needs the `userId` option.
   *
   * @example server.user('ann').notify('toast', { text: 'Hello' });
   */
  user(id: string): User<Remote> {
    return this.#core.users.user(id);
  }

  /** @example here: (_, context) => context.server.presence<Status>('lobby').join(context, { typing: false }) */
  presence<State = Untyped>(name: string): Presence<State> {
    return this.#core.presences.presence(name);
  }

  /** @example await server.peer(id).request('confirm', { question: 'Really?' }); */
  peer(id: string): PeerHandle<Remote> {
    return this.#core.cluster.peer(id);
  }

  /**
   * Takes a socket with no checks: no `origins`, `authenticate`, `login` or `maxConnections`.
   *
   * @example
   * const [ours, theirs] = socketPair();
   * server.accept(ours, { user: 'test' });
   * await new Peer(theirs).request('whoami');
   */
  accept(socket: Socket, data?: Data): Peer<Remote, Data, Local> {
    if (this.#closing) throw new Error('The server is closed');
    const { settings, connections } = this.#core as ServerCore<Request>;
    const auth = { data: data === undefined ? cloneData(settings.data) : data };
    return connections.accept(serverTransport(socket, settings), auth, false) as Peer<
      Remote,
      Data,
      Local
    >;
  }

  /**
   * Stops accepting, and refuses new requests. Each peer is closed with 1001 as soon as its running
   * handlers are done, or out of time. An HTTP server of your own stays open.
   */
  async close(options: CloseOptions = {}): Promise<void> {
    const timeouts = closeTimeouts(options);
    return (this.#closing ??= this.#core.close(timeouts, this.stopListening?.()));
  }

  async [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** @internal Runs as closing begins. What it returns runs once the peers have closed. */
  protected stopListening?(): () => unknown;
}
