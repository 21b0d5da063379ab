import {
  NO_OPTIONS,
  REQUEST_OPTIONS,
  type RequestOptions,
  resultValidator,
} from '../../peer/call-options.js';
import type { Args, CallName, Result, WrongName } from '../../peer/contract.js';
import type { PeerCore } from '../../peer/core.js';
import { intercept, interceptNotification } from '../../peer/interceptors.js';
import type { Peer } from '../../peer/peer.js';
import type { PeerSettings } from '../../peer/session.js';
import {
  createNotification,
  createRequest,
  type OutboundMessage,
} from '../../protocol/messages.js';
import type { Schema } from '../../protocol/schema.js';
import type { Frame } from '../../util/bytes.js';
import { assert, warnOfUnknownOptions } from '../../util/checks.js';
import { Broadcaster } from './broadcast.js';
import { type MessageBus, nodeOf, type RoomName } from './message-bus.js';
import { noSuchPeer, RequestForwarder } from './request-forwarder.js';
import { Rooms } from './rooms.js';

export interface BroadcastOptions {
  /** Peers, or peer ids, to leave out. */
  except?: Peer | string | Iterable<Peer | string> | undefined;
}

/** A named group of peers, on any nodes. It exists while it has members. */
export interface Room<Remote> {
  /**
   * Adds one of this server's peers at once; a closed one is ignored. The promise, which never
   * rejects, says when notifications from other nodes will reach it too.
   */
  join(peer: Peer): Promise<void>;
  leave(peer: Peer): void;
  notify<M extends CallName<Remote> | WrongName>(
    method: M & string,
    ...args: Args<Remote, M, [options?: BroadcastOptions]>
  ): void;
  /** The members' ids, from every node. Rejects while the backplane is down. */
  members(): Promise<string[]>;
}

/** A peer on any node. */
export interface PeerHandle<Remote> {
  /**
   * As `peer.request`. An unknown peer rejects with a `ConnectionClosedError` whose `sent` is
   * `false`.
   */
  request<M extends CallName<Remote> | WrongName, S extends Schema | undefined = undefined>(
    method: M & string,
    ...args: Args<Remote, M, [options?: RequestOptions<S>]>
  ): Promise<Result<Remote, M, S>>;
  /** As `peer.notify`. For another node's peer, `true` only says that it was passed on. */
  notify<M extends CallName<Remote> | WrongName>(
    method: M & string,
    ...args: Args<Remote, M>
  ): boolean;
}

/** Reaches peers by room and by id, on this node or through the backplane. */
export class Cluster {
  readonly rooms: Rooms;
  readonly #bus: MessageBus;
  readonly #cores: ReadonlyMap<string, PeerCore>;
  readonly #settings: PeerSettings;
  readonly #report: (error: unknown) => void;
  readonly #broadcaster: Broadcaster;
  readonly #forwarder: RequestForwarder;

  constructor(
    bus: MessageBus,
    cores: ReadonlyMap<string, PeerCore>,
    settings: PeerSettings,
    report: (error: unknown) => void,
  ) {
    this.#report = report;
    this.#bus = bus;
    this.#cores = cores;
    this.#settings = settings;
    this.rooms = new Rooms(bus);
    this.#broadcaster = new Broadcaster(bus, cores, this.rooms, settings.encoder);
    this.#forwarder = new RequestForwarder(bus, cores, settings);
  }

  /** Notifies a room, or everyone if `room` is `undefined`. The frame is encoded only once. */
  notify(
    room: RoomName | undefined,
    method: string,
    params?: unknown,
    options?: BroadcastOptions,
  ): void {
    warnOfUnknownOptions('A broadcast', options ?? NO_OPTIONS, ['except']);
    const except = idsOf(options?.except);
    this.#sendNotification(method, params, (frame) => {
      this.#broadcaster.broadcast(room, frame, except);
      return true;
    });
  }

  room<Remote>(name: string): Room<Remote> {
    assert(typeof name === 'string', "A room's name must be a string");
    return {
      join: (peer) => {
        const core = this.#coreOf(peer);
        return core ? this.rooms.join(name, core) : Promise.resolve();
      },
      leave: (peer) => {
        const core = this.#coreOf(peer);
        if (core) this.rooms.leave(name, core);
      },
      notify: (method, ...args) => this.notify(name, method, ...(args as [])),
      members: () => this.rooms.members(name),
    };
  }

  peer<Remote>(id: string): PeerHandle<Remote> {
    assert(typeof id === 'string', "A peer's id must be a string");
    return {
      request: (method, ...args) => this.#request(id, method, ...(args as [])) as Promise<never>,
      notify: (method, ...args) => this.#notifyPeer(id, method, ...(args as [])),
    };
  }

  /** Sends a request that has passed the interceptors to a peer on any node. It may throw. */
  send(id: string, message: OutboundMessage, options: RequestOptions): Promise<unknown> {
    const core = this.#cores.get(id);
    return core?.sendCall(message, options, core.scope) ?? this.#forward(id, message, options);
  }

  /** Removes a peer that has closed from all its rooms. */
  onLeave(core: PeerCore): void {
    this.rooms.leaveAll(core);
  }

  async close(): Promise<void> {
    this.#forwarder.close();
    this.rooms.close();
    await this.#bus.close();
  }

  async #request(
    id: string,
    method: string,
    params?: unknown,
    options: RequestOptions = {},
  ): Promise<unknown> {
    const message = createRequest(method, params);
    const core = this.#cores.get(id);
    if (core) return core.call(message, options, core.scope);
    warnOfUnknownOptions('request()', options, REQUEST_OPTIONS);
    // The interceptors run on this node, and not again on the peer's.
    return await intercept(this.#settings.interceptors, 'request', message, options, (...call) =>
      this.#forward(id, ...call),
    );
  }

  #forward(id: string, message: OutboundMessage, options: RequestOptions): Promise<unknown> {
    if (nodeOf(id) === this.#bus.node) throw noSuchPeer(message.method);
    const validateResult = resultValidator(options.result, message.method);
    return this.#forwarder.request(id, message, options).then(validateResult);
  }

  #notifyPeer(id: string, method: string, params?: unknown): boolean {
    return this.#sendNotification(method, params, (frame) =>
      this.#broadcaster.sendToPeer(id, frame),
    );
  }

  /** Runs the interceptors and the encoder once, however many peers `deliver` reaches. */
  #sendNotification(method: string, params: unknown, deliver: (frame: Frame) => boolean): boolean {
    const { interceptors, encoder } = this.#settings;
    const send = (message: OutboundMessage): boolean => deliver(encoder.call(message));
    const message = createNotification(method, params);
    return interceptNotification(interceptors, message, send, this.#report) ?? true;
  }

  /**
   * Returns `undefined` for a peer that has closed, and throws for an open one of another server.
   */
  #coreOf(peer: Peer): PeerCore | undefined {
    const core = this.#cores.get(peer?.id);
    assert(core || peer?.state === 'closed', "A room takes only this server's own peers");
    return core;
  }
}

function idsOf(except: BroadcastOptions['except'] = []): string[] {
  const peers = typeof except !== 'string' && Symbol.iterator in except ? [...except] : [except];
  return peers.map((peer) => (typeof peer === 'string' ? peer : peer.id));
}
