import type { Extension } from '../peer/extension.js';
import type { PeerSettings } from '../peer/settings.js';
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
} from '../transport/heartbeat.js';
import type { ClientLogin, LogIn } from '../transport/login.js';
import type { ClientSession } from '../transport/session.js';
import type { Socket } from '../transport/socket.js';
import type { SocketTransport, Transport, TransportListener } from '../transport/transport.js';
import { type Awaitable, type Cancel, promiseTry } from '../util/async.js';
import type { Frame } from '../util/bytes.js';
import { toError } from '../util/errors.js';
import { startInterval, startTimer } from '../util/timers.js';
import type { Backoff, Retry } from './backoff.js';
import { type SocketFactory, socketUrl } from './dial.js';
import { DialError } from './upgrade.js';

export interface ReconnectingTransportOptions {
  readonly settings: PeerSettings;
  readonly url: string | (() => Awaitable<string | URL>);
  readonly createSocket: SocketFactory;
  readonly connectTimeout: number;
  readonly backoff: Backoff;
  readonly heartbeat: HeartbeatSchedule | undefined;
  /** Absent without resume. */
  readonly createSession: Extension['createClientSession'];
  /** Absent without credentials. */
  readonly login: ClientLogin | undefined;
  /** Runs on each fresh connection, before that counts as open. */
  readonly runOnOpen: (() => unknown) | undefined;
  /** Sends the heartbeat's ping. */
  readonly ping: () => void;
  /** Sends `rpc.ping`. `done` runs when that is answered, or no longer can be. */
  readonly roundTrip: (done: () => void) => void;
  readonly report: (error: unknown) => void;
}

/**
 * waiting → dialling → login (with credentials) → handshake (with resume) → initializing (unless
 * resumed) → open. Any of them may fall back to waiting, or end in closed.
 */
type Phase = 'waiting' | 'dialling' | 'login' | 'handshake' | 'initializing' | 'open' | 'closed';

/** A page's `window`, which has the `online` event. Elsewhere it has no `addEventListener`. */
const page = globalThis as Partial<EventTarget>;

/** One logical connection over a series of sockets, of which at most one is alive. */
export class ReconnectingTransport implements Transport {
  readonly #options: ReconnectingTransportOptions;
  readonly #session: ClientSession | undefined;
  #listener!: TransportListener;
  #phase: Phase = 'waiting';
  #socket?: SocketTransport | undefined;
  /** Counts attempts, so that an async step can tell that its attempt has been given up. */
  #attempt = 0;
  /** Each phase has at most one deadline. */
  #stopDeadline?: Cancel;
  #stopHeartbeat?: Cancel;
  #released?: Promise<void> | undefined;

  constructor(options: ReconnectingTransportOptions) {
    this.#options = options;
    this.#session = options.createSession?.(options.settings.encoder, {
      onMessage: (frame) => this.#listener.onMessage(frame),
      onSessionLost: (closeInfo) => this.#listener.onSessionLost(closeInfo),
      onHandshake: (resumed) => {
        if (this.#phase !== 'handshake') return;
        if (resumed) this.#open(true);
        else this.#initialize();
      },
      onExpired: (closeInfo) => {
        this.#loseSession(closeInfo);
        // An attempt that is under way may already have sent the token.
        this.#socket?.terminate(closeInfo);
      },
    });
  }

  get writable(): boolean {
    return !!this.#socket?.writable;
  }

  get buffered(): number {
    return Math.max(this.#socket?.buffered ?? 0, this.#session?.backlog ?? 0);
  }

  attach(listener: TransportListener): void {
    this.#listener = listener;
    this.#dial();
  }

  send(frame: Frame, tag?: object): void {
    this.#session?.record(frame, tag);
    this.#socket!.send(frame);
  }

  flush(): void {
    this.#socket?.flush();
  }

  setPaused(paused: boolean): boolean {
    // Until the handshake is over its answer has to be read. The peer asks again when it opens.
    return !this.#isReady || !!this.#socket?.setPaused?.(paused);
  }

  keepAlive(): void {
    if (!this.#isReady) return;
    // Without a heartbeat the server may be one that cannot take our ping.
    if (this.#options.heartbeat) this.#options.ping();
    else this.#socket?.pong?.();
  }

  roundTrip(done: () => void): boolean {
    this.#options.roundTrip(done);
    return true;
  }

  fail(closeInfo: CloseInfo): void {
    if (this.#socket) this.#socket.fail(closeInfo);
    else this.#loseSession(closeInfo);
  }

  close(code: number, reason: string): Promise<void> {
    this.#released ??= this.#socket?.close(code, reason) ?? Promise.resolve();
    this.#endAttempt('closed');
    this.#session?.end();
    return this.#released;
  }

  /** Whether the socket carries the peer's frames. */
  get #isReady(): boolean {
    return this.#phase === 'open' || this.#phase === 'initializing';
  }

  #enter(phase: Phase, delay = Infinity, onDeadline?: () => void): void {
    this.#phase = phase;
    this.#stopDeadline?.();
    if (onDeadline) this.#stopDeadline = startTimer(delay, onDeadline);
    // A browser that comes back online dials at once, without waiting out the back-off.
    page[phase === 'waiting' ? 'addEventListener' : 'removeEventListener']?.('online', this.#dial);
  }

  #endAttempt(phase: 'waiting' | 'closed', redialDelay?: number): void {
    this.#attempt++;
    this.#socket = undefined;
    this.#stopHeartbeat?.();
    this.#options.login?.stop();
    this.#enter(phase, redialDelay, this.#dial);
  }

  /** Returns a function that tells whether the present attempt is still the current one. */
  #watchAttempt(): () => boolean {
    const attempt = this.#attempt;
    return () => attempt === this.#attempt;
  }

  readonly #dial = (): void => {
    const { url, connectTimeout, createSocket, settings, login } = this.#options;
    const session = this.#session;
    const isCurrentAttempt = this.#watchAttempt();
    const reason = `No connection within connectTimeout (${connectTimeout} ms)`;
    this.#enter('dialling', connectTimeout, () =>
      this.#terminate({ code: CLOSE_ABNORMAL, reason }),
    );

    let logIn: LogIn | undefined;
    const attach = (socket: Socket): void => {
      this.#socket = createTransport(socket, settings);
      this.#socket.attach({
        onOpen: () => this.#onSocketOpen(logIn),
        onMessage: (frame) => (session ? session.receive(frame) : this.#listener.onMessage(frame)),
        onClose: (closeInfo) => this.#onSocketClose(closeInfo),
      });
    };
    // With a fixed URL and headers nothing is awaited, so the socket exists when `connect` returns.
    const dial = async (): Promise<void> => {
      const address = typeof url === 'string' ? url : socketUrl(await url());
      // Before dialling, so that a slow `credentials` does not use up the server's time for a login.
      if (login && isCurrentAttempt()) logIn = await login.prepare();
      if (!isCurrentAttempt()) return;
      await createSocket(session?.urlFor(address) ?? address, isCurrentAttempt, attach);
    };
    dial().catch((cause: unknown) => {
      if (!isCurrentAttempt()) return;
      const isFinal = cause instanceof DialError;
      this.#terminate({ code: CLOSE_ABNORMAL, reason: toError(cause).message, cause, isFinal });
      if (isFinal) this.#options.report(cause);
    });
  };

  #onSocketOpen(logIn: LogIn | undefined): void {
    const socket = this.#socket!;
    if (!logIn) return this.#startSession(socket);
    // The connect timeout keeps running.
    this.#phase = 'login';
    logIn(socket, () => this.#startSession(socket));
  }

  #startSession(socket: SocketTransport): void {
    this.#startHeartbeat(socket);
    if (!this.#session) return this.#initialize();
    // With a session to resume, the connect timeout keeps running until the server has answered.
    if (this.#session.isResumable) this.#phase = 'handshake';
    else this.#enter('handshake');
    this.#session.startHandshake(socket);
  }

  #startHeartbeat(socket: SocketTransport): void {
    const { heartbeat, ping } = this.#options;
    if (!heartbeat) return;
    const monitor = new HeartbeatMonitor();
    this.#stopHeartbeat = startInterval(heartbeat.period, () => {
      // A ping counts as one of the session's frames, so none may be sent during the handshake.
      if (this.#phase === 'handshake') return;
      const action = monitor.tick(socket.counters, heartbeat);
      if (action === 'ping') ping();
      else if (action === 'dead') socket.terminate(HEARTBEAT_TIMEOUT);
    });
  }

  #initialize(): void {
    const { runOnOpen, report } = this.#options;
    const isCurrentAttempt = this.#watchAttempt();
    this.#enter('initializing');
    this.#listener.onInitialize();
    if (!isCurrentAttempt()) return;
    if (!runOnOpen) return this.#open(false);
    promiseTry(runOnOpen).then(
      () => isCurrentAttempt() && this.#open(false),
      (cause: unknown) => {
        if (!isCurrentAttempt()) return;
        this.fail({ code: CLOSE_INTERNAL_ERROR, reason: 'onOpen failed', cause });
        report(cause);
      },
    );
  }

  #open(resumed: boolean): void {
    this.#enter('open');
    this.#options.backoff.opened();
    this.#listener.onOpen(resumed);
  }

  #terminate(closeInfo: CloseInfo): void {
    if (this.#socket) this.#socket.terminate(closeInfo);
    else this.#onSocketClose(closeInfo);
  }

  #onSocketClose(closeInfo: CloseInfo): void {
    const { backoff, report, login } = this.#options;
    const session = this.#session;
    // A socket that failed at its login has not touched the session.
    const isCut = isAbnormalClose(closeInfo) || this.#phase === 'login';
    // `onOpen` does not run after a resume, so a session in which it did not finish is given up.
    const keepsSession =
      session?.isResumable && !session.isFinished && isCut && this.#phase !== 'initializing';
    // Without credentials only our own server's 4401 is final, since an application may use that code.
    const isRefused = login
      ? login.isRefusal(closeInfo)
      : closeInfo.code === LOGIN_REQUIRED.code && closeInfo.reason === LOGIN_REQUIRED.reason;
    let retry: Retry | undefined;
    try {
      if (!isRefused) retry = backoff.next(closeInfo);
    } catch (error) {
      report(error);
    }
    if (!retry || this.#isClosed()) {
      void this.close(closeInfo.code, closeInfo.reason);
      return this.#listener.onClose(closeInfo);
    }
    this.#endAttempt('waiting', retry.delay);
    if (keepsSession) session.suspend();
    else this.#loseSession(closeInfo);
    if (!this.#isClosed()) this.#listener.onDisconnect(closeInfo, retry);
  }

  #loseSession(closeInfo: CloseInfo): void {
    this.#listener.onSessionLost(closeInfo, this.#session?.end());
  }

  /** A method, so that TypeScript does not narrow it: any call into user code may close the peer. */
  #isClosed(): boolean {
    return this.#phase === 'closed';
  }
}
