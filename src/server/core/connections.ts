import type { Report } from '../../core/emitter.js';
import { PeerCore, type PeerCoreHooks } from '../../core/peer-core.js';
import { peerFor } from '../../peer/handle.js';
import { Peer } from '../../peer/peer.js';
import {
  CLOSE_ABNORMAL,
  CLOSE_GOING_AWAY,
  CLOSE_TRY_AGAIN_LATER,
  type CloseInfo,
} from '../../transport/close-codes.js';
import { HEARTBEAT_TIMEOUT, HeartbeatMonitor } from '../../transport/heartbeat.js';
import type { ServerTransport, SessionStore } from '../../transport/session.js';
import type { SocketTransport } from '../../transport/transport.js';
import { type Cancel, startInterval, startTimer } from '../../util/timers.js';
import { nextTurn } from '../../util/turns.js';
import type { Frame } from '../../util/utf8.js';
import { type AuthResult, SHUTTING_DOWN } from './admission.js';
import { FloodGuard } from './flood-guard.js';
import type { ServerSettings } from './options.js';
import { drainPeer } from './shutdown.js';

export interface ConnectionsListener {
  readonly report: Report;
  nextId(): string;
  onJoin(core: PeerCore): void;
  onLeave(core: PeerCore): void;
}

interface SocketEntry {
  readonly monitor: HeartbeatMonitor;
  /** That of its peer, once it has one. */
  transport?: ServerTransport | undefined;
}

/** A server's sockets and peers. A resumable peer may be without a socket for a while. */
export class Connections implements PeerCoreHooks {
  /** By peer id. */
  readonly cores = new Map<string, PeerCore>();
  readonly peers = new Set<Peer>();
  readonly report: Report;
  readonly nextTurn = nextTurn;
  readonly #floodGuard = new FloodGuard();
  readonly #settings: ServerSettings;
  readonly #sessions: SessionStore;
  readonly #listener: ConnectionsListener;
  /** Includes sockets that are closing, and those that have yet to say which peer they resume. */
  readonly #sockets = new Map<SocketTransport, SocketEntry>();
  /** Peers that have closed while their notifications were waiting, until those have started. */
  readonly #departed = new Set<PeerCore>();
  #draining = false;
  #stopHeartbeat?: Cancel | undefined;

  constructor(settings: ServerSettings, sessions: SessionStore, listener: ConnectionsListener) {
    this.#settings = settings;
    this.#sessions = sessions;
    this.#listener = listener;
    this.report = listener.report;
  }

  /**
   * Whether `maxConnections` allows one more, beside `pending` others that are not peers yet.
   * A client that is resuming may use the place that its disconnected peer still holds.
   */
  hasRoom(resuming: boolean, pending = 0): boolean {
    const free = this.#settings.maxConnections - this.cores.size - this.#departed.size - pending;
    return free + (resuming ? this.#sessions.reservedPlaces : 0) > 0;
  }

  /** Takes an open socket, as a new peer or, if `resuming`, for the session that it names. */
  accept(socket: SocketTransport, auth: AuthResult, resuming: boolean): void {
    socket.onRelease = this.#onRelease;
    const entry: SocketEntry = { monitor: new HeartbeatMonitor(), transport: undefined };
    this.#sockets.set(socket, entry);
    this.#startHeartbeat();
    if (!resuming) return void (entry.transport = this.#open(socket, auth));
    this.#sessions.resume(socket, auth.identity, (firstFrame, resumed) => {
      entry.transport = resumed ?? this.#openInstead(socket, auth, firstFrame);
    });
  }

  /** Closes each peer as soon as its handlers are done. Resolves when all are closed. */
  async drain(): Promise<void> {
    this.#draining = true;
    await Promise.all([...this.cores.values(), ...this.#departed].map(drainPeer));
  }

  /** Closes every peer and socket. A socket that is not gone within `timeout` ms is terminated. */
  async close(code: number, reason: string, timeout: number): Promise<void> {
    for (const core of this.cores.values()) void core.close(code, reason);
    for (const core of this.#departed) core.dispatcher.scheduler.clear();
    const sockets = [...this.#sockets.keys()];
    const stopTimer = startTimer(timeout, () => {
      for (const socket of sockets) socket.terminate({ code: CLOSE_ABNORMAL, reason });
    });
    // A socket that has yet to send its resume token has no peer that would close it.
    for (const socket of sockets) socket.fail({ code, reason });
    await Promise.all(sockets.map((socket) => socket.close(code, reason)));
    stopTimer();
  }

  checkFlood(core: PeerCore, length: number): CloseInfo | undefined {
    return this.#floodGuard.check(core, length);
  }

  onClosed(core: PeerCore): void {
    this.cores.delete(core.id!);
    this.peers.delete(core.peer as Peer);
    this.#listener.onLeave(core);
    const started = core.dispatcher.scheduler.whenNoneWaiting();
    if (!started) return;
    this.#departed.add(core);
    void started.then(() => this.#departed.delete(core));
  }

  #open(socket: SocketTransport, { data, identity }: AuthResult): ServerTransport {
    const transport = this.#sessions.open(socket, identity);
    const core = new PeerCore(transport, this.#settings, data, this);
    const peer = peerFor<Peer>(Peer, core);
    core.id = this.#listener.nextId();
    this.cores.set(core.id, core);
    this.peers.add(peer);
    core.start(peer);
    // In the same tick as the upgrade, so that `connection` listeners run before the first frame.
    this.#listener.onJoin(core);
    return transport;
  }

  /** Makes a new peer for a client whose session is gone. It passed `maxConnections` as a returning one. */
  #openInstead(
    socket: SocketTransport,
    auth: AuthResult,
    firstFrame: Frame,
  ): ServerTransport | undefined {
    if (this.#draining) socket.fail({ code: CLOSE_GOING_AWAY, reason: SHUTTING_DOWN.reason });
    else if (!this.hasRoom(false)) {
      socket.fail({ code: CLOSE_TRY_AGAIN_LATER, reason: 'Over maxConnections' });
    } else {
      const transport = this.#open(socket, auth);
      if (transport.writable) transport.onMessage(firstFrame);
      return transport;
    }
    return undefined;
  }

  /** One timer serves all the sockets, and there is none while there are no sockets. */
  #startHeartbeat(): void {
    const { heartbeat } = this.#settings;
    if (!heartbeat) return;
    this.#stopHeartbeat ??= startInterval(heartbeat.period, () => {
      for (const [socket, { monitor, transport }] of this.#sockets) {
        const action = monitor.tick(socket.counters, heartbeat);
        if (action === 'ping') socket.ping?.();
        else if (action === 'keepalive') transport?.keepAlive?.();
        else if (action === 'dead') socket.terminate(HEARTBEAT_TIMEOUT);
      }
    });
  }

  readonly #onRelease = (socket: SocketTransport): void => {
    this.#sockets.delete(socket);
    if (this.#sockets.size > 0) return;
    this.#stopHeartbeat?.();
    this.#stopHeartbeat = undefined;
  };
}
