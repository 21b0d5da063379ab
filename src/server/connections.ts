import { blankPeer, PeerCore, type PeerOwner } from '../peer/core.js';
import type { Report } from '../peer/events.js';
import { Peer } from '../peer/peer.js';
import { SessionStore } from '../resume/server.js';
import {
  CLOSE_ABNORMAL,
  CLOSE_GOING_AWAY,
  CLOSE_TRY_AGAIN_LATER,
  type CloseInfo,
  GOING_AWAY,
} from '../transport/close-codes.js';
import { createTransport } from '../transport/create-transport.js';
import { isWsSocket, NodeWsTransport, DeliveryProbe } from '../transport/node-ws.js';
import { assertSocket, type Socket } from '../transport/socket.js';
import type { Transport } from '../transport/transport.js';
import type { Cancel } from '../util/async.js';
import { startInterval, startTimer } from '../util/timers.js';
import type { AuthResult } from './authenticator.js';
import { type ConnectionHost, type Phase, ServerConnection } from './connection.js';
import type { ServerSettings } from './options.js';
import { closeForShutdown, drainPeer, sayGoodbye } from './shutdown.js';

export interface ConnectionsListener {
  readonly report: Report;
  nextId(): string;
  onJoin(core: PeerCore): void;
  onLeave(core: PeerCore): void;
}

/** A server's sockets and peers. A resumable peer may be without a socket for a while. */
export class Connections implements PeerOwner, ConnectionHost {
  /** By peer id. */
  readonly cores = new Map<string, PeerCore>();
  readonly peers = new Set<Peer>();
  readonly settings: ServerSettings;
  readonly sessions: SessionStore;
  readonly report: Report;
  readonly #listener: ConnectionsListener;
  /** Includes those that are closing, and those that have no peer yet. */
  readonly #all = new Set<ServerConnection>();
  /** Each holds a place under `maxConnections`. */
  readonly #loggingIn = new Set<ServerConnection>();
  /** Each has been promised the place of one session. */
  readonly #awaitingToken = new Set<ServerConnection>();
  /** Peers that have closed while their notifications were waiting, until those have started. */
  readonly #departed = new Set<PeerCore>();
  #isDraining = false;
  #stopHeartbeat?: Cancel | undefined;

  constructor(settings: ServerSettings, listener: ConnectionsListener) {
    this.settings = settings;
    this.sessions = new SessionStore(settings.resume);
    this.report = listener.report;
    this.#listener = listener;
  }

  /**
   * Whether `maxConnections` allows one more, beside `pending` others that are not peers yet.
   * A client that is resuming may use the place that its disconnected peer still holds.
   */
  hasRoom(resuming: boolean, pending = 0): boolean {
    const taken = this.cores.size + this.#departed.size + this.#loggingIn.size + pending;
    const reserved = resuming ? this.sessions.size - this.#awaitingToken.size : 0;
    return this.settings.maxConnections - taken + reserved > 0;
  }

  /**
   * Takes an open socket. After any login, that gets a new peer or, if `resuming`, the session that
   * it names. Returns the peer if it could be made at once.
   */
  accept(transport: Transport, admitted: AuthResult, resuming: boolean): Peer | undefined {
    const connection = new ServerConnection(this, transport, admitted, resuming);
    const { heartbeat } = this.settings;
    this.#all.add(connection);
    // One timer serves all the sockets, and there is none while there are no sockets.
    this.#stopHeartbeat ??=
      heartbeat &&
      startInterval(heartbeat.period, () => this.#all.forEach((each) => each.tick(heartbeat)));
    connection.start();
    return connection.session?.peer as Peer | undefined;
  }

  /** Closes each peer as soon as its handlers are done. Resolves when all are closed. */
  async drain(published: Promise<void>): Promise<void> {
    this.#isDraining = true;
    for (const { transport } of this.#loggingIn) void transport.close(GOING_AWAY);
    const cores = [...this.cores.values(), ...this.#departed];
    await Promise.all(cores.map((core) => drainPeer(core, published)));
  }

  /** Closes every peer and socket. A socket that is not gone within `timeout` ms is terminated. */
  async close(timeout: number): Promise<void> {
    for (const core of [...this.cores.values(), ...this.#departed]) closeForShutdown(core);
    const transports = [...this.#all].map(({ transport }) => transport);
    const stopTimer = startTimer(timeout, () => {
      for (const transport of transports)
        transport.terminate({ ...GOING_AWAY, code: CLOSE_ABNORMAL });
    });
    // A socket that has yet to send its resume token has no peer that would close it.
    await Promise.all(transports.map((transport) => transport.close(GOING_AWAY)));
    stopTimer();
  }

  // What a connection calls.

  addPeer(data: unknown): PeerCore {
    const core = new PeerCore(blankPeer(Peer), this.settings, data, this);
    core.id = this.#listener.nextId();
    this.cores.set(core.id, core);
    this.peers.add(core.peer as Peer);
    return core;
  }

  announce(core: PeerCore): void {
    this.#listener.onJoin(core);
  }

  refusalOfNewPeer(): CloseInfo | undefined {
    if (this.#isDraining) return GOING_AWAY;
    if (this.hasRoom(false)) return undefined;
    return { code: CLOSE_TRY_AGAIN_LATER, reason: 'Over maxConnections' };
  }

  onPhase(connection: ServerConnection, phase?: Phase): void {
    this.#loggingIn[phase === 'login' ? 'add' : 'delete'](connection);
    this.#awaitingToken[phase === 'awaitingToken' ? 'add' : 'delete'](connection);
  }

  onRelease(connection: ServerConnection): void {
    this.onPhase(connection);
    this.#all.delete(connection);
    if (this.#all.size > 0) return;
    this.#stopHeartbeat?.();
    this.#stopHeartbeat = undefined;
  }

  // What a peer calls.

  onPeerClose(core: PeerCore, closeInfo: CloseInfo): Promise<void> | undefined {
    const { session } = core;
    if (closeInfo.code === CLOSE_GOING_AWAY) sayGoodbye(session);
    const released = session.connection?.transport.close(closeInfo);
    this.cores.delete(core.id!);
    this.peers.delete(core.peer as Peer);
    this.#listener.onLeave(core);
    const started = session.inbox.scheduler.whenNoneWaiting();
    if (started) this.#departed.add(core);
    void started?.then(() => this.#departed.delete(core));
    return released;
  }
}

/** The transport for a socket that the application or its runtime has accepted. */
export function serverTransport(socket: Socket, settings: ServerSettings): Transport {
  assertSocket(socket);
  return isWsSocket(socket)
    ? new NodeWsTransport(socket, settings, new DeliveryProbe(socket))
    : createTransport(socket, settings);
}
