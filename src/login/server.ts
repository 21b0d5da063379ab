import type { Extension } from '../peer/extension.js';
import type { Encoder } from '../protocol/codec/encoder.js';
import { ErrorCode } from '../protocol/errors.js';
import {
  CLOSE_INTERNAL_ERROR,
  CLOSE_POLICY_VIOLATION,
  CLOSE_TRY_AGAIN_LATER,
  CLOSE_UNAUTHORIZED,
  LOGIN_REQUIRED,
} from '../transport/close-codes.js';
import type { ServerLoginHost } from '../transport/login.js';
import type { MessageFilter, SocketTransport } from '../transport/transport.js';
import { type Cancel, ignore } from '../util/async.js';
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

/** The server's half of logging in, which a server adds to the extensions. */
export const serverLoginExtension: Extension = {
  startServerLogin(socket, host) {
    if (host.check) return new LoginGate(socket, host, host.check).stop;
    socket.filter = declineLogin(host.encoder);
    return undefined;
  },
};

/** Without `login`, a first message that is one must still reach no `frame` event. */
function declineLogin(encoder: Encoder): MessageFilter {
  return (message, socket) => {
    const request = parseLoginRequest(message);
    const off = { code: ErrorCode.MethodNotFound, message: 'Login is off' };
    socket.filter = undefined;
    if (request) socket.send(encoder.error(request.id, off));
    return request !== undefined;
  };
}

/** Lets no message of a socket pass until it has logged in, and then takes out its renewals. */
class LoginGate {
  readonly #socket: SocketTransport;
  readonly #host: ServerLoginHost;
  readonly #check: NonNullable<ServerLoginHost['check']>;
  /** awaiting → checking → open, and between open and renewing. Any may end in stopped. */
  #state: 'awaiting' | 'checking' | 'open' | 'renewing' | 'stopped' = 'awaiting';
  /** The messages that came while the first login was being checked. */
  readonly #held: Frame[] = [];
  #heldBytes = 0;
  #renewals?: TokenBucket;
  #stopTimer: Cancel;
  readonly #liftInputLimit: Cancel | undefined;

  constructor(
    socket: SocketTransport,
    host: ServerLoginHost,
    check: NonNullable<ServerLoginHost['check']>,
  ) {
    this.#socket = socket;
    this.#host = host;
    this.#check = check;
    this.#stopTimer = startTimer(LOGIN_TIMEOUT, () => socket.fail(LOGIN_REQUIRED));
    this.#liftInputLimit = this.#limitInput();
    socket.filter = (message) => this.#take(message);
    const onClose = (): void => {
      // A socket is still read while it closes, so one that was refused is limited again.
      if (this.#state !== 'awaiting') this.#limitInput();
      this.stop();
    };
    socket.attach({ onOpen: ignore, onMessage: ignore, onClose });
  }

  readonly stop = (): void => {
    this.#state = 'stopped';
    this.#stopTimer();
    this.#held.length = 0;
  };

  #limitInput(): Cancel | undefined {
    const socket = this.#socket;
    return socket.limitInput?.(MAX_BYTES_BEFORE, () => {
      socket.fail(LOGIN_REQUIRED);
      socket.terminate(LOGIN_REQUIRED);
    });
  }

  /** As `SocketTransport.filter`. */
  #take(message: Frame): boolean {
    if (this.#state === 'checking') return this.#hold(message);
    const isFirst = this.#state === 'awaiting';
    // Decoding every binary frame would be costly, and wirepeer never renews in one.
    const request = isFirst || typeof message === 'string' ? parseLoginRequest(message) : undefined;
    if (request && isFirst) this.#logIn(request);
    else if (request) this.#renew(request);
    else if (isFirst) this.#socket.fail(LOGIN_REQUIRED);
    return isFirst || request !== undefined;
  }

  #hold(message: Frame): true {
    this.#held.push(message);
    this.#heldBytes += byteLength(message) + HELD_OVERHEAD;
    if (this.#heldBytes > MAX_HELD_BYTES) {
      this.#socket.fail({ code: CLOSE_TRY_AGAIN_LATER, reason: 'Too much came during the login' });
    }
    return true;
  }

  #logIn(request: LoginRequest): void {
    const socket = this.#socket;
    this.#state = 'checking';
    this.#liftInputLimit?.();
    socket.setPaused?.(true);
    this.#verify(request, (reason) => socket.fail({ code: CLOSE_INTERNAL_ERROR, reason }));
  }

  #renew(request: LoginRequest): void {
    const socket = this.#socket;
    const answer = (code: number, message: string): void =>
      socket.send(this.#host.encoder.error(request.id, { code, message }));
    this.#renewals ??= new TokenBucket(RENEWALS_PER_SECOND, RENEWALS_PER_SECOND);
    if (this.#renewals.take() > 0) {
      socket.fail({ code: CLOSE_POLICY_VIOLATION, reason: 'Too many logins' });
    } else if (this.#state === 'open') {
      this.#state = 'renewing';
      // The present login still holds, and the client may try again until that ends.
      this.#verify(request, (reason) => answer(ErrorCode.InternalError, reason));
    } else answer(ErrorCode.LimitExceeded, 'Another login is being checked');
  }

  /** @param onFailure For a check that came to no verdict. */
  #verify({ id, credentials }: LoginRequest, onFailure: (reason: string) => void): void {
    const socket = this.#socket;
    const { encoder, report } = this.#host;
    const isFirst = this.#state === 'checking';
    let isLate = false;
    this.#stopTimer();
    this.#stopTimer = startTimer(LOGIN_TIMEOUT, () => {
      const reason = 'The login took too long';
      isLate = true;
      if (isFirst) socket.fail({ code: CLOSE_TRY_AGAIN_LATER, reason });
      else {
        this.#state = 'open';
        onFailure(reason);
      }
      report(new Error(`login gave no answer in ${LOGIN_TIMEOUT} ms`));
    });
    void this.#check(credentials).then((outcome) => {
      if (isLate) return;
      this.#stopTimer();
      if (!socket.writable || this.#state === 'stopped') return;
      this.#state = 'open';
      if ('isRefusal' in outcome) {
        const { isRefusal, reason } = outcome;
        return isRefusal ? socket.fail({ code: CLOSE_UNAUTHORIZED, reason }) : onFailure(reason);
      }
      if (isFirst) socket.setPaused?.(false);
      socket.send(encodeLoginResult(encoder, id, outcome.expiresAt));
      if (socket.writable) outcome.accept();
      for (const message of this.#held.splice(0)) socket.deliver(message);
    });
  }
}
