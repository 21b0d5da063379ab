import { peerFor } from '../peer/base-peer.js';
import { sendPing } from '../peer/calls.js';
import { PeerCore, type PeerCoreHooks } from '../peer/core.js';
import type { Report } from '../peer/events.js';
import { findHook } from '../peer/extension.js';
import { Peer } from '../peer/peer.js';
import {
  CLOSE_ABNORMAL,
  CLOSE_GOING_AWAY,
  CLOSE_POLICY_VIOLATION,
  CLOSE_TRY_AGAIN_LATER,
  type CloseInfo,
} from '../transport/close-codes.js';
import { createTransport } from '../transport/create-transport.js';
import { HEARTBEAT_TIMEOUT, HeartbeatMonitor } from '../transport/heartbeat.js';
import { isWsSocket, NodeWsTransport, probeFor } from '../transport/node-ws.js';
import type { ServerTransport, SessionStore } from '../transport/session.js';
import { assertSocket, type Socket } from '../transport/socket.js';
import type { SocketTransport } from '../transport/transport.js';
import type { Cancel } from '../util/async.js';
import type { Frame } from '../util/bytes.js';
import { nextTurn, startInterval, startTimer, TokenBucket } from '../util/timers.js';
import { SHUTTING_DOWN } from './admission.js';
import type { AuthResult } from './authenticator.js';
import { SERVER_EXTENSIONS, type ServerSettings } from './options.js';
import { drainPeer } from './shutdown.js';
import { SocketAuth, type SocketAuthHost } from './socket-auth.js';

export interface ConnectionsListener {
  readonly report: Report;
  nextId(): string;
  readonly isSameIdentity: (a: unknown, b: unknown) => boolean;
  onJoin(core: PeerCore): void;
  onLeave(core: PeerCore): void;
}

const GOING_AWAY: CloseInfo = { code: CLOSE_GOING_AWAY, reason: SHUTTING_DOWN.reason };

interface SocketEntry {
  readonly monitor: HeartbeatMonitor;
  readonly auth: SocketAuth;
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
  /** Sockets that have yet to log in. Each holds a place under `maxConnections`. */
  readonly #loggingIn = new Set<SocketTransport>();
  readonly #authHost: SocketAuthHost;
  #draining = false;
  #stopHeartbeat?: Cancel | undefined;

  constructor(settings: ServerSettings, sessions: SessionStore, listener: ConnectionsListener) {
    this.#settings = settings;
    this.#sessions = sessions;
    this.#listener = listener;
    this.report = listener.report;
    const startLogin = findHook(SERVER_EXTENSIONS, 'startServerLogin')!;
    this.#authHost = {
      settings,
      startLogin,
      isSameIdentity: listener.isSameIdentity,
      report: listener.report,
    };
  }

  /**
   * Whether `maxConnections` allows one more, beside `pending` others that are not peers yet.
   * A client that is resuming may use the place that its disconnected peer still holds.
   */
  hasRoom(resuming: boolean, pending = 0): boolean {
    const taken = this.cores.size + this.#departed.size + this.#loggingIn.size + pending;
    const free = this.#settings.maxConnections - taken;
    return free + (resuming ? this.#sessions.reservedPlaces : 0) > 0;
  }

  /**
   * Takes an open socket. After any login, that gets a new peer or, if `resuming`, the session that
   * it names. Returns the peer if it could be made at once.
   */
  accept(socket: SocketTransport, admitted: AuthResult, resuming: boolean): Peer | undefined {
    const auth = new SocketAuth(socket, this.#authHost);
    const entry: SocketEntry = { monitor: new HeartbeatMonitor(), auth, transport: undefined };
    socket.onRelease = this.#onRelease;
    this.#sockets.set(socket, entry);
    this.#startHeartbeat();
    if (admitted.logIn) this.#loggingIn.add(socket);
    auth.start(admitted, () => {
      this.#loggingIn.delete(socket);
      if (resuming) this.#resume(socket, entry);
      else this.#open(socket, entry);
    });
    return auth.core?.peer as Peer | undefined;
  }

  /** Closes each peer as soon as its handlers are done. Resolves when all are closed. */
  async drain(): Promise<void> {
    this.#draining = true;
    for (const socket of this.#loggingIn) socket.fail(GOING_AWAY);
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

  #open(socket: SocketTransport, entry: SocketEntry): ServerTransport {
    const { data, identity } = entry.auth.current!;
    const transport = (entry.transport = this.#sessions.open(socket, identity));
    const core = (entry.auth.core = new PeerCore(transport, this.#settings, data, this));
    const peer = peerFor<Peer>(Peer, core);
    core.id = this.#listener.nextId();
    this.cores.set(core.id, core);
    this.peers.add(peer);
    core.start(peer);
    // In the same tick as the upgrade, so that `connection` listeners run before the first frame.
    this.#listener.onJoin(core);
    return transport;
  }

  #resume(socket: SocketTransport, entry: SocketEntry): void {
    this.#sessions.resume(socket, entry.auth.current!.identity, {
      onResume: (transport) => {
        entry.transport = transport;
        entry.auth.onResume(transport.listener as PeerCore);
      },
      onFailure: (firstFrame) => this.#openInstead(socket, entry, firstFrame),
    });
  }

  /** Makes a new peer for a client whose session is gone. It passed `maxConnections` as a returning one. */
  #openInstead(socket: SocketTransport, entry: SocketEntry, firstFrame: Frame): void {
    if (this.#draining) socket.fail(GOING_AWAY);
    else if (!this.hasRoom(false)) {
      socket.fail({ code: CLOSE_TRY_AGAIN_LATER, reason: 'Over maxConnections' });
    } else {
      const transport = this.#open(socket, entry);
      if (transport.writable) transport.onMessage(firstFrame);
    }
  }

  /** One timer serves all the sockets, and there is none while there are no sockets. */
  #startHeartbeat(): void {
    const { heartbeat } = this.#settings;
    if (!heartbeat) return;
    this.#stopHeartbeat ??= startInterval(heartbeat.period, () => {
      for (const [socket, { monitor, auth, transport }] of this.#sockets) {
        const action = monitor.tick(socket.counters, heartbeat);
        if (action === 'ping' && socket.ping) socket.ping();
        // A standard socket has no ping frames. One that has no peer yet has a deadline of its own.
        else if (action === 'ping' && auth.core) sendPing(auth.core);
        else if (action === 'keepalive') transport?.keepAlive?.();
        else if (action === 'dead') socket.terminate(HEARTBEAT_TIMEOUT);
      }
    });
  }

  readonly #onRelease = (socket: SocketTransport): void => {
    this.#sockets.get(socket)?.auth.stop();
    this.#loggingIn.delete(socket);
    this.#sockets.delete(socket);
    if (this.#sockets.size > 0) return;
    this.#stopHeartbeat?.();
    this.#stopHeartbeat = undefined;
  };
}

/** The transport for a socket that the application or its runtime has accepted. */
export function serverTransport(socket: Socket, settings: ServerSettings): SocketTransport {
  assertSocket(socket);
  return isWsSocket(socket)
    ? new NodeWsTransport(socket, settings, probeFor(socket))
    : createTransport(socket, settings);
}

/** Enough for two full batches of invalid entries, and few enough to cost some 30 ms in all. */
const BURST = 2000;
const PER_SECOND = 200;
/** A long frame costs more to refuse, so it counts once more for each this many characters. */
const LENGTH_PER_TOKEN = 0x10000;

const FLOOD: CloseInfo = {
  code: CLOSE_POLICY_VIOLATION,
  reason: `Over the limit of invalid messages and stray replies (${BURST}, then ${PER_SECOND} a second)`,
};

/** Finds the clients that keep sending messages which are invalid or answer nothing. */
export class FloodGuard {
  readonly #buckets = new WeakMap<object, TokenBucket>();

  /** Counts one such message from `client`. Returns how to close it, if that is one too many. */
  check(client: object, length: number): CloseInfo | undefined {
    const bucket = this.#buckets.get(client) ?? new TokenBucket(PER_SECOND, BURST);
    this.#buckets.set(client, bucket);
    const tokens = Math.min(BURST, 1 + length / LENGTH_PER_TOKEN);
    return bucket.take(tokens) > 0 ? FLOOD : undefined;
  }
}
