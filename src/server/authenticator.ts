import { RpcError } from '../protocol/errors.js';
import { LOGIN_FAILED } from '../transport/close-codes.js';
import { assert } from '../util/checks.js';
import { Identities, type Identity } from './identity.js';
import type { LoginContext, ServerRuntime, ServerSettings } from './options.js';
import { NOT_STARTED, Pacer } from './pacer.js';

/** Who is at the other end. */
export interface AuthResult {
  readonly data: unknown;
  /** What `resume.identity` made of `data`. */
  readonly identity?: Identity | undefined;
  /** When this ends, as the `expiresAt` option gave it. Absent if it never does. */
  readonly expiresAt?: number | undefined;
  /** The same moment by `performance.now()`, which setting the clock does not move. */
  readonly deadline?: number | undefined;
  /** Set on a socket that has to log in. It gives the result that counts, and never rejects. */
  readonly logIn?: (
    credentials: unknown,
    signal: AbortSignal,
    isRenewal: boolean,
  ) => Promise<AuthOutcome>;
}

export interface HttpRejection {
  readonly status: number;
  readonly reason: string;
  /** What a hook threw. It is for the `refused` event, and is never sent. */
  readonly cause?: unknown;
  /** Whether the request passed the origin check, so that its page may read the refusal. */
  readonly originAllowed?: boolean;
}

export type AuthOutcome = AuthResult | HttpRejection;

const UNAUTHORIZED: HttpRejection = { status: 401, reason: 'Unauthorized' };
const EXPIRED: HttpRejection = { status: 401, reason: 'The credentials have expired' };
const BUSY: HttpRejection = { status: 503, reason: 'Too many logins at once: try again later' };
const NO_TOKEN: HttpRejection = { status: 401, reason: 'Send "Authorization: Bearer <token>"' };

export interface AuthenticatorHooks<Request> {
  readonly report: (error: unknown) => void;
  /** A socket's login was refused. A request's refusal is its caller's to announce. */
  onRefused(request: Request, rejection: HttpRejection): void;
}

/** Runs `authenticate`, `login`, `expiresAt` and `resume.identity`. Nothing here rejects. */
export class Authenticator<Request> {
  readonly #settings: ServerSettings<Request>;
  readonly #runtime: ServerRuntime<Request>;
  readonly #hooks: AuthenticatorHooks<Request>;
  readonly #identities: Identities;
  /** One for each hook, since one may be quick while the other is behind. */
  readonly #pacers = { authenticate: new Pacer(), login: new Pacer() };

  constructor(
    settings: ServerSettings<Request>,
    runtime: ServerRuntime<Request>,
    hooks: AuthenticatorHooks<Request>,
  ) {
    this.#settings = settings;
    this.#runtime = runtime;
    this.#hooks = hooks;
    this.#identities = new Identities(runtime, hooks.report);
  }

  /** A POST logs in at once, with its bearer token. A socket does so later, with `logIn`. */
  async check(
    request: Request,
    kind: 'upgrade' | 'post',
    signal: AbortSignal,
  ): Promise<AuthOutcome> {
    const { authenticate, login } = this.#settings;
    let data: unknown;
    try {
      data = authenticate
        ? await this.#pacers.authenticate.run(() => authenticate(request, { signal }), signal)
        : cloneData(this.#settings.data);
    } catch (cause) {
      return rejectionFor(cause);
    }
    if (data === NOT_STARTED) return BUSY;
    if (authenticate && isRefusal(data)) return UNAUTHORIZED;
    if (!login) return this.#describe(data);

    if (kind === 'post') {
      const header = this.#runtime.header(request, 'authorization') ?? '';
      const token = /^Bearer +(\S.*)/i.exec(header)?.[1];
      return token ? this.#logIn(token, { request, data, signal }) : NO_TOKEN;
    }
    const logIn: AuthResult['logIn'] = async (credentials, signal, isRenewal) => {
      const outcome = await this.#logIn(credentials, { request, data, signal }, isRenewal);
      if ('status' in outcome && !signal.aborted) this.#hooks.onRefused(request, outcome);
      return outcome;
    };
    return { data, logIn };
  }

  /** Finds out whose `data` it is, and until when. */
  async #describe(data: unknown): Promise<AuthOutcome> {
    const { identity: identify, expiresAt: expiryOf } = this.#settings;
    try {
      const identity = identify && (await this.#identities.of(await identify(data)));
      const expiresAt = Number((await expiryOf?.(data)) ?? Infinity);
      assert(!Number.isNaN(expiresAt), 'expiresAt must give a Date, or a time in milliseconds');
      const left = expiresAt - Date.now();
      return left > 0 ? { data, identity, expiresAt, deadline: performance.now() + left } : EXPIRED;
    } catch (cause) {
      this.#hooks.report(cause);
      // A login's 401 is final, so it is kept for a verdict on the credentials.
      return this.#settings.login ? failure(cause) : { ...UNAUTHORIZED, cause };
    }
  }

  async #logIn(
    credentials: unknown,
    context: LoginContext<Request>,
    isRenewal = false,
  ): Promise<AuthOutcome> {
    const { signal } = context;
    try {
      const hook = (): unknown => this.#settings.login!(credentials, context);
      const result = await this.#pacers.login.run(hook, signal, isRenewal);
      if (result === NOT_STARTED) return BUSY;
      return isRefusal(result) ? UNAUTHORIZED : await this.#describe(result);
    } catch (cause) {
      if (cause instanceof RpcError) return { status: 401, reason: cause.message, cause };
      // A hook that obeys its signal throws, and that is no fault.
      if (!signal.aborted) this.#hooks.report(cause);
      return failure(cause);
    }
  }
}

const isRefusal = (result: unknown): boolean => result === false || result == null;

function failure(cause: unknown): HttpRejection {
  return { status: 500, reason: LOGIN_FAILED, cause };
}

/** A client gives up after a 401, so an outage behind `authenticate` can ask for another status. */
function rejectionFor(cause: unknown): HttpRejection {
  const { status } = Object(cause) as { status: number };
  const mayPass = status === 429 || (Number.isInteger(status) && status >= 500 && status < 600);
  return mayPass ? { status, reason: 'Try again later', cause } : { ...UNAUTHORIZED, cause };
}

/**
 * Makes one connection's own copy of the `data` option. Plain objects, collections, dates and bytes
 * are copied at every depth. An instance of any other class, such as a database pool, is meant to
 * be shared, which is why `structuredClone` will not do. `copies` keeps cycles intact.
 */
export function cloneData(value: unknown, copies = new Map<unknown, unknown>()): unknown {
  if (typeof value !== 'object' || value === null) return value;
  if (copies.has(value)) return copies.get(value);
  const prototype = Object.getPrototypeOf(value) as object | null;
  const inner = (item: unknown): unknown => cloneData(item, copies);
  const begin = <T>(copy: T): T => (copies.set(value, copy), copy);

  // This keeps a Buffer a Buffer. Its own `slice` would share the memory instead of copying it.
  if (value instanceof Uint8Array) return Uint8Array.prototype.slice.call(value);
  if (value instanceof Date || ArrayBuffer.isView(value)) return structuredClone(value);
  if (prototype === Map.prototype) {
    const map = begin(new Map());
    for (const [key, item] of value as Map<unknown, unknown>) map.set(key, inner(item));
    return map;
  }
  if (prototype === Set.prototype) {
    const set = begin(new Set());
    for (const item of value as Set<unknown>) set.add(inner(item));
    return set;
  }
  if (prototype && prototype !== Object.prototype && !Array.isArray(value)) return value;
  const copy = begin(
    (Array.isArray(value) ? [] : Object.create(prototype)) as Record<string, unknown>,
  );
  for (const [name, item] of Object.entries(value)) copy[name] = inner(item);
  return copy;
}
