import type { PeerCore } from '../peer/core.js';
import type { Report } from '../peer/events.js';
import { CLOSE_ABNORMAL, type CloseInfo } from '../transport/close-codes.js';
import type { LoginOutcome, StartServerLogin } from '../transport/login.js';
import type { SocketTransport } from '../transport/transport.js';
import { type Cancel, isThenable } from '../util/async.js';
import { assert } from '../util/checks.js';
import { startTimer } from '../util/timers.js';
import type { AuthOutcome, AuthResult } from './authenticator.js';
import type { ServerSettings } from './options.js';

const EXPIRY: CloseInfo = { code: CLOSE_ABNORMAL, reason: 'The credentials have expired' };

export interface SocketAuthHost {
  readonly settings: ServerSettings;
  readonly startLogin: StartServerLogin;
  readonly isSameIdentity: (a: unknown, b: unknown) => boolean;
  readonly report: Report;
}

/** Who is at the other end of one socket, from its login through each renewal to its expiry. */
export class SocketAuth {
  /** `undefined` until the socket has logged in. */
  current: AuthResult | undefined;
  /** The peer whose `data` a renewal replaces, once the socket has one. */
  core: PeerCore | undefined;

  readonly #socket: SocketTransport;
  readonly #host: SocketAuthHost;
  #stopLogin: Cancel | undefined;
  #stopExpiry: Cancel | undefined;

  constructor(socket: SocketTransport, host: SocketAuthHost) {
    this.#socket = socket;
    this.#host = host;
  }

  /** Calls `onKnown` once `current` is set: at once, unless the socket has to log in. */
  start(admitted: AuthResult, onKnown: () => void): void {
    const { settings, startLogin, report } = this.#host;
    const { logIn } = admitted;
    const check =
      logIn && (async (credentials: unknown) => this.#judge(await logIn(credentials), onKnown));
    this.#stopLogin = startLogin(this.#socket, { encoder: settings.encoder, check, report });
    if (logIn) return;
    this.#set(admitted);
    onKnown();
  }

  /** Gives a resumed peer its `data`. A login's result replaces it, whereas `authenticate`'s does not. */
  onResume(core: PeerCore): void {
    const { settings, report } = this.#host;
    const merge = settings.resume?.merge;
    const fresh = this.current!.data;
    this.core = core;
    try {
      const data = merge ? merge(core.data, fresh) : settings.login ? fresh : core.data;
      assert(!merge || !isThenable(data), 'resume.merge must not be async');
      core.data = data;
    } catch (error) {
      // The old data might hold rights that have been taken away.
      core.data = fresh;
      report(error, undefined, core.peer);
    }
  }

  /** The socket is gone. */
  stop(): void {
    this.#stopLogin?.();
    this.#stopExpiry?.();
  }

  #judge(outcome: AuthOutcome, onKnown: () => void): LoginOutcome {
    if ('status' in outcome) return { isRefusal: outcome.status === 401, reason: outcome.reason };
    const last = this.current;
    if (last && !this.#host.isSameIdentity(last.identity, outcome.identity)) {
      return { isRefusal: true, reason: 'The credentials are those of another user' };
    }
    const accept = (): void => {
      this.#set(outcome);
      if (!last) onKnown();
      else if (this.core) this.core.data = outcome.data;
    };
    return { expiresAt: outcome.expiresAt ?? Infinity, accept };
  }

  #set(auth: AuthResult): void {
    const { expiresAt = Infinity } = auth;
    this.current = auth;
    this.#stopExpiry?.();
    if (expiresAt === Infinity) return;
    // With no close frame, so that a client comes back with new credentials, and resumes.
    this.#stopExpiry = startTimer(expiresAt - Date.now(), () => this.#socket.terminate(EXPIRY));
  }
}
