import type { ClientConnection, Handshake, Login, StartHandshake } from '../client/connection.js';
import type { Report } from '../peer/events.js';
import type { Encoder } from '../protocol/codec/encoder.js';
import { ErrorCode, type RpcError } from '../protocol/errors.js';
import { CLOSE_UNAUTHORIZED, type CloseInfo, LOGIN_REQUIRED } from '../transport/close-codes.js';
import type { Cancel } from '../util/async.js';
import type { Frame } from '../util/bytes.js';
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

/** The client's half of logging in. It is used for one socket after another. */
export class ClientLogin implements Login {
  readonly #credentials: unknown;
  readonly #encoder: Encoder;
  #hasWarned = false;
  /** The login that the server has refused, until `credentials` has been asked for another. */
  #refused?: { request: string; closeInfo: CloseInfo } | undefined;
  /** Set from a refusal until a login is accepted, so that only one other value is tried. */
  #hasAskedAgain = false;

  constructor(credentials: unknown, encoder: Encoder) {
    this.#credentials = credentials;
    this.#encoder = encoder;
    // Fixed credentials that cannot be sent should fail now, and not at each attempt.
    if (typeof credentials !== 'function') encodeLoginRequest(encoder, credentials);
  }

  get asksAgain(): boolean {
    return !!this.#refused;
  }

  async prepare(report: Report): Promise<StartHandshake | CloseInfo> {
    const refused = this.#refused;
    this.#refused = undefined;
    const request = await this.ask(!!refused).catch((error: unknown) => {
      if (!refused) throw error;
      report(error);
      return refused.request;
    });
    if (request === refused?.request) return refused.closeInfo;
    return (connection) => new SocketLogin(this, connection, request);
  }

  isRefusal({ code, reason }: CloseInfo): boolean {
    // We did send a login. If the server saw none in time, that was the network's doing.
    return code === CLOSE_UNAUTHORIZED && reason !== LOGIN_REQUIRED.reason;
  }

  /** Resolves to a login request with the present credentials. */
  async ask(refused = false): Promise<string> {
    const given = this.#credentials as ((info: { refused: boolean }) => unknown) | string;
    const credentials = await (typeof given === 'function' ? given({ refused }) : given);
    return encodeLoginRequest(this.#encoder, credentials);
  }

  forgetRefusal(): void {
    this.#refused = undefined;
    this.#hasAskedAgain = false;
  }

  onRefused(request: string, closeInfo: CloseInfo): void {
    if (this.#hasAskedAgain || typeof this.#credentials !== 'function') return;
    this.#hasAskedAgain = true;
    this.#refused = { request, closeInfo };
  }

  warnOfNoLogin(): void {
    if (!this.#hasWarned)
      console.warn('wirepeer: The server has no login, and ignores credentials.');
    this.#hasWarned = true;
  }
}

/** Logs in on one socket, and again on the same one before that expires. */
class SocketLogin implements Handshake {
  readonly #login: ClientLogin;
  readonly #connection: ClientConnection;
  /** The request that has not been answered yet. */
  #pending?: string | undefined;
  /** The request that the server last accepted, for how long, and until when by `performance.now()`. */
  #accepted?: { request: string; expiresIn: number; deadline: number };
  #cancelRenewal?: Cancel;
  #isStopped = false;

  constructor(login: ClientLogin, connection: ClientConnection, request: string) {
    this.#login = login;
    this.#connection = connection;
    this.#send(request);
  }

  receive(frame: Frame): boolean {
    const request = this.#pending;
    if (request === undefined) return false;
    const response = parseLoginResponse(frame);
    if (response) this.#onResponse(request, response);
    // A server that sends anything else first is not waiting for our login.
    this.#connection.onLogin(response?.user);
    return response !== undefined;
  }

  stop(closeInfo: CloseInfo): void {
    const request = this.#pending;
    // With no login pending, a 4401 is the choice of the server's own code.
    if (request && this.#login.isRefusal(closeInfo)) this.#login.onRefused(request, closeInfo);
    this.#isStopped = true;
    this.#cancelRenewal?.();
  }

  #send(request: string): void {
    this.#pending = request;
    this.#connection.transport.send(request);
  }

  #onResponse(request: string, { expiresIn, error }: LoginResponse): void {
    const last = this.#accepted;
    this.#pending = undefined;
    if (error) return last ? this.#retryRenewal() : this.#onFirstError(request, error);
    this.#login.forgetRefusal();
    const isRunningOut = last?.request === request && expiresIn < last.expiresIn * 0.75;
    this.#accepted = { request, expiresIn, deadline: performance.now() + expiresIn };
    if (!isRunningOut || expiresIn > LAST_RENEWAL) this.#scheduleRenewal(expiresIn);
  }

  /** Our own server refuses with a close. An error comes from one without login, or another kind. */
  #onFirstError(request: string, { code }: RpcError): void {
    // The connection is kept, so that clients can be deployed before their server.
    if (code === ErrorCode.MethodNotFound || code === ErrorCode.InvalidRequest) {
      return this.#login.warnOfNoLogin();
    }
    // The error's text is left out, since a server may quote the request in it.
    const closeInfo = { code: CLOSE_UNAUTHORIZED, reason: `The login got error ${code}` };
    this.#login.onRefused(request, closeInfo);
    void this.#connection.close(closeInfo);
  }

  #retryRenewal(): void {
    const left = this.#accepted!.deadline - performance.now();
    if (left > 2 * MIN_RENEWAL_DELAY) this.#scheduleRenewal(left);
  }

  #scheduleRenewal(left: number): void {
    const delay = Math.max(MIN_RENEWAL_DELAY, left - Math.min(left / 2, RENEWAL_MARGIN));
    this.#cancelRenewal = startTimer(delay, () => void this.#renew());
  }

  async #renew(): Promise<void> {
    try {
      const request = await this.#login.ask();
      if (!this.#isStopped) this.#send(request);
    } catch (error) {
      if (this.#isStopped) return;
      this.#retryRenewal();
      this.#connection.core.events.report(error);
    }
  }
}
