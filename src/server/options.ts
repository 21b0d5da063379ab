import type { Untyped } from '../peer/contract.js';
import {
  KEEP_ALIVE_INTERVAL,
  peerOptionNames,
  type PeerOptions,
  peerSettings,
} from '../peer/options.js';
import { allFeatures } from '../peer/peer.js';
import type { ResponseMessage } from '../protocol/messages.js';
import type { ResumeLimits } from '../resume/server.js';
import { StreamFinder } from '../streams/finder.js';
import {
  type HeartbeatOptions,
  heartbeatSchedule,
  type HeartbeatSchedule,
} from '../transport/heartbeat.js';
import { withUploads } from '../uploads/transfer.js';
import type { Awaitable, Cancel } from '../util/async.js';
import { MIB } from '../util/bytes.js';
import {
  assert,
  assertBooleans,
  assertOptionalFunctions,
  assertPositive,
  warnOfUnknownOptions,
  withDefaults,
  withPositiveDefaults,
} from '../util/checks.js';
import { Turns } from '../util/turns.js';
import { type Backplane, inProcess } from './cluster/backplane.js';
import { Intake } from './intake.js';
import { MemoryBudget } from './memory.js';
import type { DiscoverOptions } from './openrpc.js';
import { originCheck, type OriginCheck, type Origins } from './origins.js';
import { escapePath } from './paths.js';
import { type TopicOptions, topicSettings, type TopicSettings } from './topics/topics.js';
import { checkedUserId, type UserSettings } from './users/users.js';

export interface ResumeOptions<Data> {
  /** How long a disconnected peer is kept, in ms. Default 60,000. */
  window?: number | undefined;
  /** How much is kept for a disconnected peer. Default 4 MiB. */
  maxBytes?: number | undefined;
  /** How much is kept for all disconnected peers together. Past it the oldest end. Default 256 MiB. */
  maxTotalBytes?: number | undefined;
  /**
   * Names the user behind `peer.data`. A session resumes, and a login renews, only for the same one.
   * Prefer `userId`, which does this too.
   *
   * Give a string, a number, an object of those, or `null` for a guest: they are compared by value.
   * `undefined` counts as a guest, with a warning. A function, a cycle or a very large object also
   * warns, since only the server can compare it. An instance with neither public fields nor `toJSON`
   * is an `error` event, and its connection can neither resume nor renew.
   */
  identity?: ((data: Data) => unknown) | undefined;
  /** Chooses a resumed peer's `data`. Default: `kept`, or with `login`, `fresh`. */
  merge?: ((kept: Data, fresh: Data) => Data) | undefined;
}

export interface HttpOptions {
  /** Chooses the status for a reply, or for a batch's. `undefined` keeps 200. */
  status?: StatusChooser['choose'] | undefined;
}

/** As a method, it also accepts a function that is declared for one response, and not for a batch. */
interface StatusChooser {
  choose(this: void, response: ResponseMessage | ResponseMessage[]): number | undefined;
}

interface AuthenticateContext {
  signal: AbortSignal;
}

/** The options that mean the same on every runtime. `Request` is its HTTP request. */
export interface ServerOptions<Request, Remote, Data, Local> extends PeerOptions<
  Remote,
  Data,
  Local
> {
  /** Default: every path. */
  path?: string | undefined;
  /**
   * Checks the `credentials` that a connection must send first, and sends again to renew them, or a
   * POST's bearer token. Its result becomes `peer.data`. `false`, `null`, `undefined` or a thrown
   * `RpcError` closes with 4401. `data` is the result of `authenticate`, which runs before it.
   * `signal` fires if the check is given up: the client has left, or ten seconds have passed.
   */
  login?:
    | ((
        credentials: Untyped,
        context: { request: Request; data: Untyped; signal: AbortSignal },
      ) => Awaitable<Data | false | null | undefined>)
    | undefined;
  /**
   * Runs before every upgrade and POST. Its result becomes `peer.data`; a throw, `false`, `null`
   * or `undefined` is a 401. A thrown error whose `status` is 429 or 5xx is sent as that.
   * `signal` fires if the check is given up.
   */
  authenticate?:
    | ((
        request: Request,
        context: AuthenticateContext,
      ) => Awaitable<Data | false | null | undefined>)
    | undefined;
  /**
   * Names the user behind `peer.data`, for `server.user` and presence, or gives `undefined` for nobody.
   * It also serves as `resume.identity`.
   */
  userId?: ((data: Data) => string | undefined) | undefined;
  /** When `data` stops being valid, as a `Date` or in ms since 1970. Unless renewed, it is cut then. */
  expiresAt?: ((data: Data) => number | Date | null | undefined) | undefined;
  /** How much each topic keeps. */
  topics?: TopicOptions | undefined;
  /**
   * Which pages may connect; others get 403. Default: those on the server's own hostname, which
   * over loopback must be a local name.
   */
  origins?: Origins<Request> | undefined;
  /** Answers POSTs too. Default `false`. */
  http?: boolean | HttpOptions | undefined;
  /** Turns on `rpc.discover`, which describes the methods in OpenRPC. */
  discover?: DiscoverOptions | false | undefined;
  /** Joins this server to others. Default: in-process, with no others. */
  backplane?: Backplane | undefined;
  /** Peers, disconnected ones included. Past it an upgrade gets 503. Default 100,000. */
  maxConnections?: number | undefined;
  /**
   * What all connections may hold together: messages being read, running and waiting calls, and
   * unsent data. Past it the heaviest wait. Default: a third of the heap's limit.
   */
  maxTotalBytes?: number | undefined;
  /** On by default. It sends ping frames, or `rpc.ping` where the socket has none. */
  heartbeat?: HeartbeatOptions | false | undefined;
  /** On by default, for the clients that ask. */
  resume?: ResumeOptions<Data> | false | undefined;
  /** `true` compresses frames over 1 kB, for clients that offer that. Default `false`. */
  compression?: boolean | undefined;
}

export function serverOptionNames(): string[] {
  return [
    ...['path', 'authenticate', 'origins', 'http', 'discover', 'backplane', 'maxConnections'],
    ...['heartbeat', 'resume', 'compression', 'login', 'expiresAt', 'topics', 'maxTotalBytes'],
    'userId',
    ...peerOptionNames(),
  ];
}

export interface LoginContext<Request> {
  request: Request;
  data: unknown;
  signal: AbortSignal;
}

/** `ServerOptions`, checked and completed with defaults. */
export interface ServerSettings<Request = never> extends UserSettings {
  /** `resume.identity`, or else what `userId` gives. */
  readonly identity: ((data: unknown) => unknown) | undefined;
  readonly owner: { server?: unknown };
  readonly path: string | undefined;
  readonly data: unknown;
  readonly authenticate:
    ((request: Request, context: { signal: AbortSignal }) => unknown) | undefined;
  readonly login: ((credentials: unknown, context: LoginContext<Request>) => unknown) | undefined;
  readonly expiresAt: ((data: unknown) => unknown) | undefined;
  readonly topics: TopicSettings;
  /** Absent for the default, which allows the server's own hostname. */
  readonly origins: OriginCheck<Request> | undefined;
  readonly http: HttpOptions | undefined;
  readonly discover: DiscoverOptions | undefined;
  readonly backplane: Backplane;
  readonly maxConnections: number;
  readonly compression: boolean;
  readonly heartbeat: HeartbeatSchedule | undefined;
  readonly resume: (ResumeOptions<unknown> & ResumeLimits) | undefined;
  readonly streams: StreamFinder;
  readonly maxTotalBytes: number;
  readonly turns: Turns;
  readonly budget: MemoryBudget;
  readonly intake: Intake;
}

export function serverSettings<Request, Remote, Data, Local>(
  options: ServerOptions<Request, Remote, Data, Local>,
  heapLimit = Infinity,
): ServerSettings<Request> {
  const { path, data, authenticate, login, expiresAt, origins, discover } = options;
  const { maxConnections = 100_000, backplane = inProcess, compression = false } = options;
  assertBooleans({ compression });
  assert(
    path === undefined || /^\/[^?#]*$/.test(path),
    'path must start with "/", and have no query',
  );
  assertPositive(maxConnections, 'maxConnections');
  const { maxTotalBytes = Math.floor(heapLimit / 3) } = options;
  assertPositive(maxTotalBytes, 'maxTotalBytes');

  const resume = resumeSettings(options.resume);
  const http = httpSettings(options.http);
  assertOptionalFunctions({
    authenticate,
    login,
    expiresAt,
    userId: options.userId,
    'resume.identity': resume?.identity,
    'resume.merge': resume?.merge,
    'http.status': http?.status,
  });
  assert(
    !discover || (typeof discover.title === 'string' && typeof discover.version === 'string'),
    'discover needs a title and a version',
  );
  if (discover) warnOfUnknownOptions('discover', discover, ['title', 'version']);
  assert(typeof backplane?.connect === 'function', 'backplane must be a Backplane');

  assert(!expiresAt || login || authenticate, 'expiresAt needs login or authenticate');
  const userId = options.userId && checkedUserId(options.userId);
  assert(!userId || !resume?.identity, 'userId serves as resume.identity too, so give only one');
  const heartbeat = heartbeatSchedule(options.heartbeat);
  const streams = new StreamFinder();
  const turns = new Turns();
  const base = peerSettings(options, 'server', allFeatures(streams));

  return {
    ...(base.values ? withUploads(base) : base),
    owner: {},
    userId,
    identity: userId ? (data) => userId(data) ?? null : resume?.identity,
    streams,
    maxTotalBytes,
    turns,
    budget: new MemoryBudget(maxTotalBytes, turns),
    intake: new Intake(maxTotalBytes, base.limits),
    // More often than a client's, since we cannot know how short the clients' heartbeats are.
    keepAliveInterval: Math.min(KEEP_ALIVE_INTERVAL / 4, heartbeat?.period ?? Infinity),
    path: path && escapePath(path),
    data,
    authenticate,
    login,
    expiresAt: expiresAt as ServerSettings['expiresAt'],
    topics: topicSettings(options.topics),
    origins: origins === undefined ? undefined : originCheck(origins),
    http,
    discover: discover || undefined,
    backplane,
    maxConnections,
    compression,
    heartbeat,
    resume,
  };
}

function resumeSettings(given: object | boolean = true): ServerSettings['resume'] {
  if (given === false) return undefined;
  const defaults = {
    window: 60_000,
    maxBytes: 4 * MIB,
    maxTotalBytes: 256 * MIB,
    identity: undefined,
    merge: undefined,
  };
  return withPositiveDefaults('resume', defaults, given === true ? {} : given);
}

function httpSettings(given: HttpOptions | boolean = false): HttpOptions | undefined {
  if (!given) return undefined;
  return withDefaults<HttpOptions>('http', { status: undefined }, given === true ? {} : given);
}

/** With `login`, the result of `authenticate` is only passed on to that, and may be of any type. */
export type WithLogin<Options, Request> = Omit<Options, 'authenticate'> & {
  login: unknown;
  authenticate: (request: Request, context: AuthenticateContext) => unknown;
};

/**
 * What the server core needs from the runtime that hosts it. `Request` is that runtime's HTTP
 * request, which the core only passes on to `authenticate` and `origins`.
 */
export interface ServerRuntime<Request> {
  header(request: Request, name: 'origin' | 'host' | 'authorization'): string | undefined;
  /** The port of ours that the request came to, if it came over the loopback interface. */
  loopbackPort(request: Request): number | undefined;
  /** Calls `listener` if the client hangs up before it is answered, until cancelled. */
  onClientGone(request: Request, listener: () => void): Cancel;
  /** Compares two values by their contents. */
  readonly isDeepEqual: (a: unknown, b: unknown) => boolean;
  /** The hash of a text's UTF-8, in base64. */
  readonly sha256: (text: string) => Awaitable<string>;
}
