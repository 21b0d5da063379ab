// One of the sockets that a client dials. It goes through its handshakes, and then carries a session.

import type { PeerCore } from '../peer/core.js';
import type { Report } from '../peer/events.js';
import type { Scope, SentFrame } from '../peer/outbox.js';
import {
  type Connection,
  defaultPing,
  type PeerSettings,
  ping,
  type Session,
} from '../peer/session.js';
import type { OutboundMessage } from '../protocol/messages.js';
import {
  CLOSE_ABNORMAL,
  CLOSE_INTERNAL_ERROR,
  type CloseInfo,
  GOING_AWAY,
  isAbnormalClose,
  isTurnedAway,
} from '../transport/close-codes.js';
import { createTransport } from '../transport/create-transport.js';
import {
  HEARTBEAT_TIMEOUT,
  HeartbeatMonitor,
  type HeartbeatSchedule,
  PROBE,
} from '../transport/heartbeat.js';
import type { Transport } from '../transport/transport.js';
import { type Awaitable, type Cancel, promiseTry } from '../util/async.js';
import { IS_BROWSER_BUILD } from '../util/build.js';
import type { Frame } from '../util/bytes.js';
import { toError } from '../util/errors.js';
import { startInterval, startTimer } from '../util/timers.js';
import type { Backoff } from './backoff.js';
import { type SocketFactory, socketUrl } from './dial.js';
import { DialError } from './upgrade.js';

/** A handshake on one socket. It sees each frame before the session does. */
export interface Handshake {
  /** Returns `true` if the frame was its own. */
  receive(frame: Frame): boolean;
  /** The handshakes before it have been answered, so its own answer is next. */
  expectAnswer?(): void;
  /** The socket is gone. */
  stop(closeInfo: CloseInfo): void;
}

/** Starts a handshake, which calls `connection.onLogin` or `connection.onSession` when it is done. */
export type StartHandshake = (connection: ClientConnection) => Handshake;

/** What the `credentials` option adds to a client. login/client.ts implements it. */
export interface Login {
  /**
   * Asks for credentials, and gives the function that uses them. If they are no others than those
   * that were refused, it gives that refusal instead.
   */
  prepare(report: Report): Promise<StartHandshake | CloseInfo>;
  /** Whether the server has refused a login, and `prepare` is yet to ask for other credentials. */
  readonly asksAgain: boolean;
  /** Makes the next login count as a first try. */
  forgetRefusal(): void;
  /** Whether the server closed the socket because it will not have us. */
  isRefusal(closeInfo: CloseInfo): boolean;
}

/** What the `resume` option adds to a client. resume/client.ts implements it. */
export interface Resume {
  /** Whether `session` could go on over another connection. */
  canResume(session: Session): boolean;
  /** The URL to dial in order to go on with a session. */
  flag(url: string): string;
  readonly start: StartHandshake;
}

export interface ClientSettings extends PeerSettings {
  readonly url: string | (() => Awaitable<string | URL>);
  readonly createSocket: SocketFactory;
  readonly connectTimeout: number;
  readonly backoff: Backoff;
  readonly heartbeat: HeartbeatSchedule | undefined;
  /** The heartbeat's request. */
  readonly ping: OutboundMessage;
  readonly login?: Login | undefined;
  readonly resume?: Resume | undefined;
  /** The user's `onOpen`. It makes its calls in `scope`. */
  readonly onOpen: ((scope: Scope) => unknown) | undefined;
}

/** The `Reconnector`, as a connection uses it. */
export interface ConnectionOwner {
  readonly core: PeerCore;
  readonly settings: ClientSettings;
  /** Returns `true` once: for the first socket that opens. */
  claimFirst(): boolean;
  onSignOfLife(since: number): void;
  /** The server has said whom it takes us for, in a session that is about to start. */
  onUser(user: string): void;
  /** Its server is closing. If another is to be dialled, this calls `connection.drain`. */
  onGoAway(connection: ClientConnection): void;
  /**
   * @param isCut Whether the session may go on, as far as the connection can tell.
   * @param isStale Whether it died with a network that the page has left, so no wait is called for.
   */
  onConnectionEnd(closeInfo: CloseInfo, isCut: boolean, isStale: boolean): void;
  /** As `onConnectionEnd`, for one that was draining. */
  onDrained(connection: ClientConnection, closeInfo: CloseInfo): void;
}

/** How an attempt ends that began before the page woke, and so perhaps on a network that is gone. */
export const RESTART: CloseInfo = { code: CLOSE_ABNORMAL, reason: 'The network has changed' };

/** A server takes 64 KiB before it has read a login, of which the login itself may be half. */
const MAX_BYTES_AHEAD = 0x6000;

/**
 * dialling → login (with credentials) → handshake (with resume) → initializing (unless resumed) →
 * open → draining (in a handover). Any of them may be followed by ended. The requests of `login`
 * and `handshake` leave together, and the phase says whose answer is awaited.
 */
type Phase = 'dialling' | 'login' | 'handshake' | 'initializing' | 'open' | 'draining' | 'ended';

/**
 * One attempt to connect, and the socket that comes of it. Each async step, and each that follows a
 * call into user code, first checks `#phase`, since the attempt may have been given up meanwhile.
 */
export class ClientConnection implements Connection {
  readonly core: PeerCore;
  /** The calls that have left ahead of the handshakes' answers, until the session starts. */
  sentAhead: SentFrame[] = [];
  readonly #owner: ConnectionOwner;
  readonly #settings: ClientSettings;
  #phase: Phase = 'dialling';
  #transport?: Transport;
  /** Its own session, once the peer has gone on to another. */
  #drainingSession?: Session;
  /** Set once no close could show any more that the server has run none of `sentAhead`. */
  #mayHaveRun = false;
  #startLogin?: StartHandshake | undefined;
  #login?: Handshake | undefined;
  #resume?: Handshake | undefined;
  /** Whom the server takes us for, if it has said. */
  #user?: string | undefined;
  #stopDeadline?: Cancel;
  #stopHeartbeat?: Cancel;
  /** Set while a link that is in doubt has yet to give a sign of life. */
  #stopProbe?: Cancel | undefined;

  constructor(owner: ConnectionOwner) {
    this.#owner = owner;
    this.#settings = owner.settings;
    this.core = owner.core;
  }

  /** There is one from the end of dialling on. */
  get transport(): Transport {
    return this.#transport!;
  }

  get session(): Session {
    return this.#drainingSession ?? this.core.session;
  }

  dial(): void {
    const { connectTimeout } = this.#settings;
    const reason = `No connection within connectTimeout (${connectTimeout} ms)`;
    this.#stopDeadline = startTimer(connectTimeout, () =>
      this.#terminate({ code: CLOSE_ABNORMAL, reason }),
    );
    this.#createSocket().catch((cause: unknown) => {
      if (this.#hasEnded()) return;
      const isFinal = cause instanceof DialError;
      this.#terminate({ code: CLOSE_ABNORMAL, reason: toError(cause).message, cause, isFinal });
      if (isFinal) this.core.events.report(cause);
    });
  }

  close(closeInfo: CloseInfo): Promise<void> | undefined {
    this.#mayHaveRun = true;
    return this.#transport ? this.#transport.close(closeInfo) : void this.onClose(closeInfo);
  }

  /** Leaves the socket to what is running in its session. Its owner dials another. */
  drain(): void {
    const session = (this.#drainingSession = this.session);
    this.#phase = 'draining';
    session.drain(GOING_AWAY);
  }

  /** The link may have died unnoticed. Starts an attempt again, or pings with a short deadline. */
  doubt(): void {
    if (this.#phase !== 'open' && this.#phase !== 'initializing') return this.#terminate(RESTART);
    // Without a heartbeat the server may be one that cannot take our ping.
    if (!this.#settings.heartbeat) return;
    const monitor = new HeartbeatMonitor(this.transport.counters);
    this.#stopProbe?.();
    this.#stopProbe = startInterval(PROBE.period, () => {
      if (monitor.tick(this.transport.counters, PROBE) === 'dead') {
        this.#terminate(HEARTBEAT_TIMEOUT);
      } else if (monitor.isAlive) {
        this.#stopProbe!();
        this.#stopProbe = undefined;
      }
    });
    this.#ping();
  }

  // The events of the socket.

  onOpen(): void {
    const { resume, onOpen } = this.#settings;
    const { core, session } = this;
    this.#phase = 'login';
    // Each write may fail, and end the connection.
    this.#login = this.#startLogin?.(this);
    if (!this.#hasEnded()) this.#resume = resume?.start(this);
    if (this.#hasEnded()) return;
    // On a later connection, the answers say whether the queue may leave, and what goes before it.
    if (this.#owner.claimFirst() && !onOpen && (this.#login ?? this.#resume)) {
      this.sentAhead = core.outbox.sendAhead(session, MAX_BYTES_AHEAD);
    }
    if (!this.#login) this.onLogin();
  }

  onMessage(frame: Frame): void {
    if (this.#login?.receive(frame) || this.#resume?.receive(frame) || this.#hasEnded()) return;
    // A frame ahead of the handshake's answer is of a fresh session, so its handler is the new user's.
    if (this.#user && this.#phase === 'handshake') this.#owner.onUser(this.#user);
    this.#mayHaveRun = true;
    this.session.receive(frame);
  }

  onClose(closeInfo: CloseInfo): void {
    const phase = this.#phase;
    this.#phase = 'ended';
    this.#stopDeadline?.();
    this.#stopHeartbeat?.();
    this.#stopProbe?.();
    this.#login?.stop(closeInfo);
    this.#resume?.stop(closeInfo);
    if (phase === 'draining') return this.#owner.onDrained(this, closeInfo);
    // A server answers each handshake before it runs what follows, and the answer would be here by now.
    if (isTurnedAway(closeInfo) && !this.#mayHaveRun) this.core.outbox.putBack(this.sentAhead);
    // A socket that failed at its login has not touched the session. `onOpen` does not run after a
    // resume, so a session in which it did not finish is given up.
    const isCut = phase === 'login' || (isAbnormalClose(closeInfo) && phase !== 'initializing');
    this.#owner.onConnectionEnd(closeInfo, isCut, isCut && !!this.#stopProbe);
  }

  // The events of the handshakes. Either may come a second time, and then counts for nothing.

  onLogin(user?: string): void {
    if (this.#phase !== 'login') return;
    const { heartbeat } = this.#settings;
    this.#user = user;
    this.#phase = 'handshake';
    if (heartbeat) this.#startHeartbeat(heartbeat);
    if (this.#resume) this.#resume.expectAnswer!();
    else this.#initialize();
  }

  /** The session has been resumed, or else a fresh one may start. */
  onSession(resumed: boolean, user?: string): void {
    const { outbox } = this.core;
    // The first answer may come after its grace, when the session has already started.
    if (user && !outbox.user) outbox.setUser(user);
    if (this.#phase !== 'handshake') return;
    this.#user ??= user;
    if (resumed) this.#open(true);
    else this.#initialize();
  }

  /** The server has begun to close. */
  onGoAway(): void {
    if (this.#phase === 'open') this.#owner.onGoAway(this);
    // It would refuse the rest of the calls of `onOpen`, which runs again on the next server.
    else if (this.#phase === 'initializing') void this.close(GOING_AWAY);
  }

  /** For a handshake that ends by a timer of its own, and so must not be cut by `connectTimeout`. */
  stopDeadline(): void {
    this.#stopDeadline?.();
  }

  // What the session asks for.

  keepAlive(): void {
    // Without a heartbeat the server may be one that cannot take our ping.
    if (this.#settings.heartbeat) this.#ping();
    else if (!IS_BROWSER_BUILD) this.transport.controlFrames?.pong();
  }

  roundTrip(done: () => void): boolean {
    ping(this.session, defaultPing(), done);
    return true;
  }

  /** With a fixed URL and headers nothing is awaited, so the socket exists when `connect` returns. */
  async #createSocket(): Promise<void> {
    const { url, login, resume, createSocket } = this.#settings;
    const isWanted = (): boolean => !this.#hasEnded();
    let address = typeof url === 'string' ? url : socketUrl(await url());
    // Before dialling, so that a slow `credentials` does not use up the server's time for a login.
    const prepared = isWanted()
      ? login && (await login.prepare(this.core.events.report))
      : undefined;
    if (!isWanted()) return;
    if (typeof prepared === 'object') return this.onClose(prepared);
    this.#startLogin = prepared;
    if (resume?.canResume(this.session)) address = resume.flag(address);
    await createSocket(address, isWanted, (socket) => {
      this.#transport = createTransport(socket, this.#settings);
      this.session.connect(this);
      this.#transport.attach(this);
    });
  }

  #startHeartbeat(schedule: HeartbeatSchedule): void {
    const monitor = new HeartbeatMonitor();
    let lastTickAt = Date.now();
    this.#stopHeartbeat = startInterval(schedule.period, () => {
      // A ping counts as one of the session's frames, so none may be sent during the handshake.
      if (this.#phase === 'handshake') return;
      const action = monitor.tick(this.transport.counters, schedule);
      // Not now: the page may have slept between that frame and this tick.
      if (monitor.isAlive) this.#owner.onSignOfLife(lastTickAt);
      lastTickAt = Date.now();
      if (action === 'ping') this.#ping();
      else if (action === 'dead') this.transport.terminate(HEARTBEAT_TIMEOUT);
    });
  }

  #ping(): void {
    ping(this.session, { ...this.#settings.ping });
  }

  #initialize(): void {
    const { core, session } = this;
    const { onOpen } = this.#settings;
    this.#phase = 'initializing';
    this.sentAhead = [];
    this.stopDeadline();
    if (this.#user) this.#owner.onUser(this.#user);
    session.initialize();
    if (this.#hasEnded()) return;
    if (!onOpen) return this.#open(false);
    // The hook's calls go ahead of the queue, and never reach a later session.
    const scope = { ...session.tiedScope() };
    promiseTry(() => core.runInScope(scope, () => onOpen(scope))).then(
      () => {
        if (this.#hasEnded()) return;
        scope.session = undefined;
        this.#open(false);
      },
      (cause: unknown) => {
        if (this.#hasEnded()) return;
        void this.close({ code: CLOSE_INTERNAL_ERROR, reason: 'onOpen failed', cause });
        core.events.report(cause);
      },
    );
  }

  #open(resumed: boolean): void {
    this.#phase = 'open';
    this.stopDeadline();
    this.#settings.backoff.opened();
    this.session.open(resumed);
  }

  #terminate(closeInfo: CloseInfo): void {
    if (this.#transport) this.#transport.terminate(closeInfo);
    else this.onClose(closeInfo);
  }

  #hasEnded(): boolean {
    return this.#phase === 'ended';
  }
}
