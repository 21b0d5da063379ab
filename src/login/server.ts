import type { Encoder } from '../protocol/codec/encoder.js';
import { ErrorCode } from '../protocol/errors.js';
import {
  CLOSE_INTERNAL_ERROR,
  CLOSE_POLICY_VIOLATION,
  CLOSE_TRY_AGAIN_LATER,
  CLOSE_UNAUTHORIZED,
  LOGIN_REQUIRED,
  overloaded,
} from '../transport/close-codes.js';
import type { Transport } from '../transport/transport.js';
import type { Cancel } from '../util/async.js';
import { byteLength, type Frame } from '../util/bytes.js';
import { startTimer, TokenBucket } from '../util/timers.js';
import {
  encodeLoginResult,
  type LoginRequest,
  MAX_LOGIN_BYTES,
  parseLoginRequest,
} from './messages.js';

/** How long, in ms, a client has to send its login, and then the `login` option to answer. */
const LOGIN_TIMEOUT = 10_000;

/** How much a socket may send up to the end of its login: that, a hello, and a few pings. */
const MAX_BYTES_BEFORE = 2 * MAX_LOGIN_BYTES;

/** How much may wait behind a login that is being checked. A socket that can be paused holds less. */
const MAX_HELD_BYTES = 0x40000;

/** What a held message takes in memory, beside its text. */
const HELD_OVERHEAD = 16;

/** Each renewal runs the `login` option, which may be costly. No real token is shorter-lived. */
const RENEWALS_PER_SECOND = 25;

/** A transport that can count the bytes of a frame while that is still arriving. */
export interface InputLimiter {
  /** Calls `onExceeded` if more bytes than this arrive before it is cancelled. */
  limitInput(maxBytes: number, onExceeded: () => void): Cancel;
}

/**
 * What came of checking credentials. `accept` must be called in the same tick as the answer is sent.
 * `deadline` is by `performance.now()`. `status` is as in HTTP: 401 is a refusal, and after any other
 * the client tries again.
 */
export type LoginOutcome =
  | { readonly deadline: number; readonly user: string | undefined; accept(): void }
  | { readonly status: number; readonly reason: string };

/** The server's connection that a gate stands before. */
export interface LoginHost {
  readonly transport: Transport & Partial<InputLimiter>;
  readonly encoder: Encoder;
  readonly report: (error: unknown) => void;
  /** Checks a first login, or a renewal. It never rejects. */
  check(credentials: unknown, signal: AbortSignal, isRenewal: boolean): Promise<LoginOutcome>;
  /** Takes each message that is not a login, once the socket has logged in. */
  deliver(message: Frame): void;
}

/**
 * Answers a socket's first message, if that is a login and the server has none. Returns whether it
 * was, since credentials must reach no `frame` event.
 */
export function declineLogin(message: Frame, transport: Transport, encoder: Encoder): boolean {
  const request = parseLoginRequest(message);
  const off = { code: ErrorCode.MethodNotFound, message: 'Login is off' };
  if (request) transport.send(encoder.error(request.id, off));
  return request !== undefined;
}

/**
 * The server's half of logging in. It lets no message of a socket pass until that has logged in, and
 * then takes out its renewals. It lies beneath resume, so that credentials are never replayed.
 */
export class LoginGate {
  readonly #socket: LoginHost['transport'];
  readonly #host: LoginHost;
  /** awaiting → checking → open, and between open and renewing. Any may end in stopped. */
  #state: 'awaiting' | 'checking' | 'open' | 'renewing' | 'stopped' = 'awaiting';
  /** The messages that came while the first login was being checked. */
  readonly #held: Frame[] = [];
  #heldBytes = 0;
  #renewals?: TokenBucket;
  #stopTimer: Cancel;
  /** Of the check that is under way. */
  #controller?: AbortController | undefined;
  readonly #liftInputLimit: Cancel | undefined;

  constructor(host: LoginHost) {
    this.#socket = host.transport;
    this.#host = host;
    this.#stopTimer = startTimer(LOGIN_TIMEOUT, () => void this.#socket.close(LOGIN_REQUIRED));
    this.#liftInputLimit = this.#limitInput();
  }

  /** Takes each message of the socket. */
  receive(message: Frame): void {
    if (this.#state === 'stopped') return;
    if (this.#state === 'checking') return this.#hold(message);
    const isFirst = this.#state === 'awaiting';
    // Decoding every binary frame would be costly, and wirepeer never renews in one.
    const request = isFirst || typeof message === 'string' ? parseLoginRequest(message) : undefined;
    if (request && isFirst) this.#logIn(request);
    else if (request) this.#renew(request);
    else if (isFirst) void this.#socket.close(LOGIN_REQUIRED);
    else this.#host.deliver(message);
  }

  /** The connection has ended. */
  stop(): void {
    // A socket is still read while it closes, so one whose login was not taken is limited again.
    if (this.#state === 'checking') this.#limitInput();
    this.#state = 'stopped';
    this.#stopTimer();
    this.#held.length = 0;
    this.#giveUp('The connection has ended');
  }

  #giveUp(reason: string): void {
    this.#controller?.abort(new DOMException(reason, 'AbortError'));
  }

  #limitInput(): Cancel | undefined {
    const socket = this.#socket;
    return socket.limitInput?.(MAX_BYTES_BEFORE, () => {
      void socket.close(LOGIN_REQUIRED);
      socket.terminate(LOGIN_REQUIRED);
    });
  }

  #hold(message: Frame): void {
    this.#held.push(message);
    this.#heldBytes += byteLength(message) + HELD_OVERHEAD;
    if (this.#heldBytes > MAX_HELD_BYTES) {
      void this.#socket.close(overloaded('Too much came during the login'));
    }
  }

  #logIn(request: LoginRequest): void {
    const socket = this.#socket;
    this.#state = 'checking';
    this.#liftInputLimit?.();
    socket.setPaused(true);
    this.#verify(request, (reason, status) => {
      const code = status === 503 ? CLOSE_TRY_AGAIN_LATER : CLOSE_INTERNAL_ERROR;
      void socket.close({ code, reason });
    });
  }

  #renew(request: LoginRequest): void {
    const socket = this.#socket;
    const answer = (code: number, message: string): void =>
      socket.send(this.#host.encoder.error(request.id, { code, message }));
    this.#renewals ??= new TokenBucket(RENEWALS_PER_SECOND, RENEWALS_PER_SECOND);
    if (this.#renewals.take() > 0) {
      void socket.close({ code: CLOSE_POLICY_VIOLATION, reason: 'Too many logins' });
    } else if (this.#state === 'open') {
      this.#state = 'renewing';
      // The present login still holds, and the client may try again until that ends.
      this.#verify(request, (reason) => answer(ErrorCode.InternalError, reason));
    } else answer(ErrorCode.LimitExceeded, 'Another login is being checked');
  }

  /** @param onFailure For a check that came to no verdict. */
  #verify(
    { id, credentials }: LoginRequest,
    onFailure: (reason: string, status: number) => void,
  ): void {
    const socket = this.#socket;
    const { encoder, report } = this.#host;
    const isFirst = this.#state === 'checking';
    const { signal } = (this.#controller = new AbortController());
    this.#stopTimer();
    this.#stopTimer = startTimer(LOGIN_TIMEOUT, () => {
      const reason = 'The login took too long';
      if (!isFirst) this.#state = 'open';
      this.#giveUp(reason);
      onFailure(reason, 503);
      report(new Error(`login gave no answer in ${LOGIN_TIMEOUT} ms`));
    });
    void this.#host.check(credentials, signal, !isFirst).then((outcome) => {
      if (signal.aborted) return;
      this.#controller = undefined;
      this.#stopTimer();
      if (!socket.writable) return;
      if ('status' in outcome) {
        if (!isFirst) this.#state = 'open';
        const { status, reason } = outcome;
        return status === 401
          ? void socket.close({ code: CLOSE_UNAUTHORIZED, reason })
          : onFailure(reason, status);
      }
      this.#state = 'open';
      if (isFirst) socket.setPaused(false);
      socket.send(encodeLoginResult(encoder, id, outcome.deadline, outcome.user));
      if (socket.writable) outcome.accept();
      for (const message of this.#held.splice(0)) this.receive(message);
    });
  }
}
