import { SHUTDOWN_REFUSAL } from '../protocol/errors.js';
import { startTimer, waitAtMost } from '../util/timers.js';
import {
  Authenticator,
  type AuthenticatorHooks,
  type AuthOutcome,
  type HttpRejection,
} from './authenticator.js';
import type { ServerRuntime, ServerSettings } from './options.js';
import { isSameHostname, mayBeRebound } from './origins.js';
import { CHECK_TIMEOUT } from './pacer.js';

export type AdmissionCallback = (outcome: AuthOutcome) => void;

export const SHUTTING_DOWN: HttpRejection = { status: 503, reason: SHUTDOWN_REFUSAL.message };
const FORBIDDEN: HttpRejection = {
  status: 403,
  reason: 'This origin is not allowed (see origins)',
};
const REBOUND: HttpRejection = {
  status: 403,
  reason: 'This origin is not allowed: its name is not local, but leads to loopback (see origins)',
};

const TOO_SLOW: HttpRejection = { status: 503, reason: 'Authentication took too long' };
export const GONE: HttpRejection = { status: 400, reason: 'The client has left' };

/** How long, in ms, `origins` has for a request that is refused whatever it says. */
const REFUSAL_TIMEOUT = 1000;
/** How many such requests may wait for `origins`. They have no place under `maxConnections`. */
const MAX_WAITING_REFUSALS = 1000;

/** Checks the origin of an upgrade or a POST, and has it authenticated, within a deadline. */
export class Admission<Request> {
  readonly #settings: ServerSettings<Request>;
  readonly #runtime: ServerRuntime<Request>;
  readonly #authenticator: Authenticator<Request>;
  readonly #report: (error: unknown) => void;
  /** For each check that is under way, the function that gives it up. */
  readonly #checks = new Set<(rejection: HttpRejection) => void>();
  #waitingRefusals = 0;
  #closed = false;

  constructor(
    settings: ServerSettings<Request>,
    runtime: ServerRuntime<Request>,
    hooks: AuthenticatorHooks<Request>,
  ) {
    this.#settings = settings;
    this.#runtime = runtime;
    this.#authenticator = new Authenticator(settings, runtime, hooks);
    this.#report = hooks.report;
  }

  get pending(): number {
    return this.#checks.size;
  }

  get closed(): boolean {
    return this.#closed;
  }

  /**
   * Calls `then` exactly once, whatever the hooks or the client do. It takes a callback instead of
   * returning a promise, because the request must leave `pending` and be counted as a connection in
   * the same tick. Otherwise another request could slip in between, and exceed `maxConnections`.
   *
   * A CORS preflight carries no credentials, so only its origin is checked.
   */
  check(request: Request, kind: 'upgrade' | 'post' | 'preflight', then: AdmissionCallback): void {
    if (this.#closed) return then(SHUTTING_DOWN);
    let originAllowed = false;
    const controller = new AbortController();
    const finish: AdmissionCallback = (outcome) => {
      if (!this.#checks.delete(giveUp)) return;
      stopTimer();
      stopWatching();
      then('status' in outcome ? { ...outcome, originAllowed } : outcome);
    };
    const giveUp = (rejection: HttpRejection): void => {
      if (!this.#checks.has(giveUp)) return;
      finish(rejection);
      controller.abort(new DOMException(rejection.reason, 'AbortError'));
    };
    const stopTimer = startTimer(CHECK_TIMEOUT, () => {
      giveUp(TOO_SLOW);
      this.#report(new Error(`authenticate or origins gave no answer in ${CHECK_TIMEOUT} ms`));
    });
    const stopWatching = this.#runtime.onClientGone(request, () => giveUp(GONE));
    this.#checks.add(giveUp);
    this.#checkOrigin(request)
      .then((rejection) => {
        if (rejection) return rejection;
        originAllowed = true;
        return kind === 'preflight'
          ? { data: undefined }
          : this.#authenticator.check(request, kind, controller.signal);
      })
      .then(finish)
      .catch(this.#report);
  }

  /** For a request that is refused anyway: whether it comes from a page that may read why. */
  async isFromAllowedPage(request: Request): Promise<boolean> {
    if (this.#runtime.header(request, 'origin') === undefined) return false;
    if (this.#waitingRefusals >= MAX_WAITING_REFUSALS) return false;
    let allowed = false;
    this.#waitingRefusals++;
    const check = this.#checkOrigin(request).then((rejection) => (allowed = !rejection));
    await waitAtMost(REFUSAL_TIMEOUT, check);
    this.#waitingRefusals--;
    return allowed;
  }

  /** Rejects the checks that are under way, and all later ones. */
  close(): void {
    this.#closed = true;
    for (const giveUp of this.#checks) giveUp(SHUTTING_DOWN);
  }

  /** Resolves to `undefined` if the origin is allowed. */
  async #checkOrigin(request: Request): Promise<HttpRejection | undefined> {
    const { origins } = this.#settings;
    const origin = this.#runtime.header(request, 'origin');
    // Browsers always send `Origin`. Any other client could forge it, so checking gains nothing.
    if (origin === undefined) return undefined;
    if (!origins) {
      const host = this.#runtime.header(request, 'host');
      if (!isSameHostname(origin, host)) return FORBIDDEN;
      return mayBeRebound(origin, host, this.#runtime.loopbackPort(request)) ? REBOUND : undefined;
    }
    try {
      return (await origins(origin, request)) ? undefined : FORBIDDEN;
    } catch (cause) {
      this.#report(cause);
      return { ...FORBIDDEN, cause };
    }
  }
}
