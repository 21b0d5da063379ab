// A client dials one socket after another. Each is a `ClientConnection`, which goes through its
// handshakes and then carries a session. The `Reconnector` decides what follows when one ends.

import { PeerCore, type PeerOwner } from '../peer/core.js';
import { ConnectionClosedError } from '../peer/errors.js';
import type { Scope } from '../peer/outbox.js';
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
  isAbnormalClose,
  LOGIN_REQUIRED,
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
import type { Frame } from '../util/bytes.js';
import { toError } from '../util/errors.js';
import { startInterval, startTimer } from '../util/timers.js';
import type { Backoff, Retry } from './backoff.js';
import { type SocketFactory, socketUrl } from './dial.js';
import { DialError } from './upgrade.js';
import { onWake } from './wake.js';

/** A handshake on one socket. It sees each frame before the session does. */
export interface Handshake {
  /** Returns `true` if the frame was its own. */
  receive(frame: Frame): boolean;
  /** The socket is gone. */
  stop(): void;
}

/** Starts a handshake, which calls `connection.onLogin` or `connection.onSession` when it is done. */
export type StartHandshake = (connection: ClientConnection) => Handshake;

/** What the `credentials` option adds to a client. login/client.ts implements it. */
export interface Login {
  /** Asks for credentials, and gives the function that uses them. */
  prepare(): Promise<StartHandshake>;
  /** Whether the server closed the socket because it refuses our credentials. */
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

/** How an attempt ends that began before the page woke, and so perhaps on a network that is gone. */
const RESTART: CloseInfo = { code: CLOSE_ABNORMAL, reason: 'The network has changed' };

/** Keeps a peer connected. It makes one attempt at a time, and waits between them. */
export class Reconnector implements PeerOwner {
  readonly core: PeerCore;
  readonly settings: ClientSettings;
  #connection?: ClientConnection | undefined;
  #stopWaiting?: Cancel;
  readonly #stopWatchingPage: Cancel;
  /** A time, by `Date.now()`, since which the link has worked or been tried afresh. */
  #heardAt = Date.now();

  constructor(peer: object, settings: ClientSettings, data: unknown) {
    this.settings = settings;
    this.core = new PeerCore(peer, settings, data, this);
    this.#stopWatchingPage = onWake(
      () => this.#heardAt,
      () => {
        this.#heardAt = Date.now();
        if (this.#connection) this.#connection.doubt();
        else this.dial();
      },
    );
  }

  readonly dial = (): void => {
    this.#stopWaiting?.();
    this.#connection = new ClientConnection(this);
    this.#connection.dial();
  };

  onPeerClose(_: PeerCore, closeInfo: CloseInfo): Promise<void> | undefined {
    const connection = this.#connection;
    this.#connection = undefined;
    this.#stopWaiting?.();
    this.#stopWatchingPage();
    return connection?.close(closeInfo);
  }

  onSignOfLife(since: number): void {
    this.#heardAt = since;
  }

  /**
   * @param isCut Whether the session may go on, as far as the connection can tell.
   * @param isStale Whether it died with a network that the page has left, so no wait is called for.
   */
  onConnectionEnd(closeInfo: CloseInfo, isCut: boolean, isStale: boolean): void {
    const { core } = this;
    if (this.#isClosed()) return;
    this.#connection = undefined;
    const retry = this.#nextTry(closeInfo);
    if (!retry || this.#isClosed()) return core.end(closeInfo);

    if (isStale) retry.delay = 0;
    this.#stopWaiting = startTimer(retry.delay, this.dial);
    const { session } = core;
    if (isCut && this.settings.resume?.canResume(session)) session.suspend(closeInfo);
    else session.end(closeInfo);
    if (this.#isClosed()) return;
    core.events.emit('reconnecting', { ...retry, cause: new ConnectionClosedError(closeInfo) });
  }

  #nextTry(closeInfo: CloseInfo): Retry | undefined {
    const { login, backoff } = this.settings;
    if (closeInfo === RESTART) return backoff.again();
    // Without credentials only our own server's 4401 is final, since an application may use that code.
    const isRefused = login
      ? login.isRefusal(closeInfo)
      : closeInfo.code === LOGIN_REQUIRED.code && closeInfo.reason === LOGIN_REQUIRED.reason;
    try {
      return isRefused ? undefined : backoff.next(closeInfo);
    } catch (error) {
      return void this.core.events.report(error);
    }
  }

  /** A method, so that TypeScript does not narrow it: any call into user code may close the peer. */
  #isClosed(): boolean {
    return this.core.state === 'closed';
  }
}

/**
 * dialling → login (with credentials) → handshake (with resume) → initializing (unless resumed) →
 * open. Any of them may be followed by ended.
 */
type Phase = 'dialling' | 'login' | 'handshake' | 'initializing' | 'open' | 'ended';

/**
 * One attempt to connect, and the socket that comes of it. Each async step, and each that follows a
 * call into user code, first checks `#phase`, since the attempt may have been given up meanwhile.
 */
export class ClientConnection implements Connection {
  readonly core: PeerCore;
  readonly #owner: Reconnector;
  readonly #settings: ClientSettings;
  #phase: Phase = 'dialling';
  #transport?: Transport;
  #startLogin?: StartHandshake;
  #login?: Handshake;
  #resume?: Handshake;
  /** Whom the server takes us for, if it has said. */
  #user?: string | undefined;
  #stopDeadline?: Cancel;
  #stopHeartbeat?: Cancel;
  /** Set while a link that is in doubt has yet to give a sign of life. */
  #stopProbe?: Cancel | undefined;

  constructor(owner: Reconnector) {
    this.#owner = owner;
    this.#settings = owner.settings;
    this.core = owner.core;
  }

  /** There is one from the end of dialling on. */
  get transport(): Transport {
    return this.#transport!;
  }

  get session(): Session {
    return this.core.session;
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
    return this.#transport ? this.#transport.close(closeInfo) : void this.onClose(closeInfo);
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
    if (!this.#startLogin) return this.#askForSession();
    this.#phase = 'login';
    this.#login = this.#startLogin(this);
    if (this.#hasEnded()) this.#login.stop();
  }

  onMessage(frame: Frame): void {
    if (this.#login?.receive(frame) || this.#resume?.receive(frame) || this.#hasEnded()) return;
    // A frame ahead of the handshake's answer is of a fresh session, so its handler is the new user's.
    if (this.#user && this.#phase === 'handshake') this.core.outbox.setUser(this.#user);
    this.session.receive(frame);
  }

  onClose(closeInfo: CloseInfo): void {
    const phase = this.#phase;
    this.#phase = 'ended';
    this.#stopDeadline?.();
    this.#stopHeartbeat?.();
    this.#stopProbe?.();
    this.#login?.stop();
    this.#resume?.stop();
    // A socket that failed at its login has not touched the session. `onOpen` does not run after a
    // resume, so a session in which it did not finish is given up.
    const isCut = phase === 'login' || (isAbnormalClose(closeInfo) && phase !== 'initializing');
    this.#owner.onConnectionEnd(closeInfo, isCut, isCut && !!this.#stopProbe);
  }

  // The events of the handshakes. Either may come a second time, and then counts for nothing.

  onLogin(user?: string): void {
    if (this.#phase !== 'login') return;
    this.#user = user;
    this.#askForSession();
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

  /** For a handshake that ends by a timer of its own, and so must not be cut by `connectTimeout`. */
  stopDeadline(): void {
    this.#stopDeadline?.();
  }

  // What the session asks for.

  keepAlive(): void {
    // Without a heartbeat the server may be one that cannot take our ping.
    if (this.#settings.heartbeat) this.#ping();
    else this.transport.controlFrames?.pong();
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
    if (login && isWanted()) this.#startLogin = await login.prepare();
    if (!isWanted()) return;
    if (resume?.canResume(this.session)) address = resume.flag(address);
    await createSocket(address, isWanted, (socket) => {
      this.#transport = createTransport(socket, this.#settings);
      this.session.connect(this);
      this.#transport.attach(this);
    });
  }

  #askForSession(): void {
    const { resume, heartbeat } = this.#settings;
    this.#phase = 'handshake';
    if (heartbeat) this.#startHeartbeat(heartbeat);
    if (!resume) return this.#initialize();
    this.#resume = resume.start(this);
    if (this.#hasEnded()) this.#resume.stop();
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
    this.stopDeadline();
    if (this.#user) core.outbox.setUser(this.#user);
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
