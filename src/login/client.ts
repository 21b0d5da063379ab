import type { Extension } from '../peer/extension.js';
import type { Encoder } from '../protocol/codec/encoder.js';
import { ErrorCode, type RpcError } from '../protocol/errors.js';
import { CLOSE_UNAUTHORIZED, type CloseInfo, LOGIN_REQUIRED } from '../transport/close-codes.js';
import type { ClientLogin, LogIn } from '../transport/login.js';
import type { SocketTransport } from '../transport/transport.js';
import type { Cancel } from '../util/async.js';
import { startTimer } from '../util/timers.js';
import { encodeLoginRequest, type LoginResponse, parseLoginResponse } from './messages.js';

/** A login is renewed when half of its time is left, or this many ms if that is less. */
const RENEWAL_MARGIN = 60_000;

/** The shortest wait before a renewal, in ms, whatever the server says. */
const MIN_RENEWAL_DELAY = 50;

/**
 * Credentials that did not extend the login are not sent again within this many ms of its end. They
 * might arrive too late, and that refusal would be final, whereas an expiry is only a reconnect.
 */
const LAST_RENEWAL = 2000;

/** The client's half of logging in, which `connect` adds to the extensions. */
export const clientLoginExtension: Extension = {
  createClientLogin: (credentials, encoder, report) =>
    new RenewingLogin(credentials, encoder, report),
};

/** Logs in on each socket, and again on the same one before that expires. */
class RenewingLogin implements ClientLogin {
  readonly #credentials: unknown;
  readonly #encoder: Encoder;
  readonly #report: (error: unknown) => void;
  #socket?: SocketTransport | undefined;
  /** The request that the server last accepted on this socket, and for how long. */
  #accepted?: { request: string; expiresIn: number; expiresAt: number } | undefined;
  #cancelRenewal?: Cancel;
  #hasWarned = false;

  constructor(credentials: unknown, encoder: Encoder, report: (error: unknown) => void) {
    this.#credentials = credentials;
    this.#encoder = encoder;
    this.#report = report;
    // Fixed credentials that cannot be sent should fail now, and not at each attempt.
    if (typeof credentials !== 'function') encodeLoginRequest(encoder, credentials);
  }

  async prepare(): Promise<LogIn> {
    const request = await this.#ask();
    return (socket, onLogin) => {
      this.#socket = socket;
      this.#send(socket, request, onLogin);
    };
  }

  stop(): void {
    this.#cancelRenewal?.();
    this.#socket = this.#accepted = undefined;
  }

  isRefusal({ code, reason }: CloseInfo): boolean {
    // We did send a login. If the server saw none in time, that was the network's doing.
    return code === CLOSE_UNAUTHORIZED && reason !== LOGIN_REQUIRED.reason;
  }

  async #ask(): Promise<string> {
    const given = this.#credentials;
    const credentials = await (typeof given === 'function' ? (given as () => unknown)() : given);
    return encodeLoginRequest(this.#encoder, credentials);
  }

  #send(socket: SocketTransport, request: string, onLogin?: () => void): void {
    socket.filter = (message) => {
      const response = parseLoginResponse(message);
      const proceed = onLogin;
      onLogin = undefined;
      if (response) {
        socket.filter = undefined;
        this.#onResponse(socket, request, response);
      }
      // A server that sends anything else first is not waiting for our login.
      if (this.#socket === socket) proceed?.();
      return response !== undefined;
    };
    socket.send(request);
  }

  #onResponse(socket: SocketTransport, request: string, { expiresIn, error }: LoginResponse): void {
    const last = this.#accepted;
    if (error && last) return this.#retryRenewal(socket);
    if (error) return this.#onFirstError(socket, error);
    const isRunningOut = last?.request === request && expiresIn < last.expiresIn * 0.75;
    this.#accepted = { request, expiresIn, expiresAt: Date.now() + expiresIn };
    if (!isRunningOut || expiresIn > LAST_RENEWAL) this.#scheduleRenewal(socket, expiresIn);
  }

  /** Our own server refuses with a close. An error comes from one without login, or another kind. */
  #onFirstError(socket: SocketTransport, { code }: RpcError): void {
    // The error's text is left out, since a server may quote the request in it.
    if (code !== ErrorCode.MethodNotFound && code !== ErrorCode.InvalidRequest) {
      return socket.fail({ code: CLOSE_UNAUTHORIZED, reason: `The login got error ${code}` });
    }
    // The connection is kept, so that clients can be deployed before their server.
    if (!this.#hasWarned)
      console.warn('wirepeer: The server has no login, and ignores credentials.');
    this.#hasWarned = true;
  }

  #retryRenewal(socket: SocketTransport): void {
    const left = this.#accepted!.expiresAt - Date.now();
    if (left > 2 * MIN_RENEWAL_DELAY) this.#scheduleRenewal(socket, left);
  }

  #scheduleRenewal(socket: SocketTransport, left: number): void {
    const delay = Math.max(MIN_RENEWAL_DELAY, left - Math.min(left / 2, RENEWAL_MARGIN));
    this.#cancelRenewal = startTimer(delay, () => void this.#renew(socket));
  }

  async #renew(socket: SocketTransport): Promise<void> {
    try {
      const request = await this.#ask();
      if (this.#socket === socket && socket.writable) this.#send(socket, request);
    } catch (error) {
      if (this.#socket !== socket) return;
      this.#retryRenewal(socket);
      this.#report(error);
    }
  }
}
