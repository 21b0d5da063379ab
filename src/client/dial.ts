import DefaultWebSocket from 'isomorphic-ws';
import type { ResolvedLimits } from '../protocol/limits.js';
import { isWsConstructor, wsOptions } from '../transport/node-ws.js';
import type { Socket } from '../transport/socket.js';
import { andThen, type Awaitable } from '../util/async.js';
import { assert, assertBooleans, inGroup } from '../util/checks.js';
import { toError, tryOrUndefined } from '../util/errors.js';
import { isObject } from '../util/objects.js';
import {
  checkHeaders,
  checkProtocols,
  type Dial,
  DialError,
  type HeaderList,
  type PerAttempt,
  type SocketConstructor,
} from './upgrade.js';
import { wsDialer } from './ws-dialer.js';

export interface DialOptions {
  /**
   * Subprotocols to offer, or a function that gives them at each attempt. Default none: many
   * servers fail the handshake on any.
   */
  protocols?: PerAttempt<string | string[]> | undefined;
  /** Extra headers for the upgrade, or a function that gives them. Browsers cannot send them. */
  headers?: PerAttempt<HeaderList> | undefined;
  /** Passed to `ws`: `ca`, `cert`, `key`, `agent`, `followRedirects` and its other options. */
  socketOptions?: object | undefined;
  /** `true` offers to compress frames over 1 kB. Default `false`. A browser always offers it. */
  compression?: boolean | undefined;
  /** Default: the platform's own in a browser, and `ws` elsewhere. */
  WebSocket?: (new (url: string, ...rest: never[]) => Socket) | undefined;
}

export function dialOptionNames(): string[] {
  return [
    ...['protocols', 'headers', 'socketOptions', 'compression', 'WebSocket'],
    ...inGroup('socketOptions', ['ca', 'cert', 'key', 'agent', 'rejectUnauthorized']),
  ];
}

/** Makes the socket for one attempt and gives it to `attach`, unless it is no longer wanted by then. */
export type SocketFactory = (
  url: string,
  isWanted: () => boolean,
  attach: (socket: Socket) => void,
) => Awaitable<void>;

const globals = globalThis as {
  WebSocket?: SocketConstructor;
  document?: unknown;
  process?: { versions?: { node?: string } };
};

/** Throws at once for an option that this runtime's WebSocket would ignore or refuse. */
export function socketFactory(options: DialOptions, limits: ResolvedLimits): SocketFactory {
  const { protocols, headers } = options;
  const dial = dialerFor(options, limits);
  if (typeof protocols !== 'function') checkProtocols(protocols);
  if (typeof headers !== 'function') checkHeaders(headers);

  return (url, isWanted, attach) =>
    andThen(typeof protocols === 'function' ? protocols() : protocols, (names) =>
      andThen(typeof headers === 'function' ? headers() : headers, (list) => {
        let checked;
        try {
          checked = [checkProtocols(names), checkHeaders(list)] as const;
        } catch (error) {
          throw new DialError(toError(error).message);
        }
        if (isWanted()) attach(dial(url, ...checked));
      }),
    );
}

function dialerFor(options: DialOptions, limits: ResolvedLimits): Dial {
  const { headers, socketOptions, compression = false } = options;
  assertBooleans({ compression });
  assert(socketOptions === undefined || isObject(socketOptions), 'socketOptions must be an object');
  const WebSocket = (options.WebSocket as SocketConstructor | undefined) ?? defaultWebSocket();
  assert(typeof WebSocket === 'function', 'WebSocket must be a constructor');
  if (isWsConstructor(WebSocket)) {
    return wsDialer(WebSocket, wsOptions(limits, compression), socketOptions);
  }

  const isStandard = {}.toString.call(WebSocket.prototype) === '[object WebSocket]';
  const isInPage = globals.document !== undefined;
  assert(!socketOptions || !(isStandard || isInPage), 'socketOptions needs the ws package');
  assert(!headers || (!isInPage && (!isStandard || takesInit())), 'A browser cannot send headers');
  return (url, protocols, headers) => {
    if (isStandard && headers) return new WebSocket(url, { protocols, headers });
    // React Native's socket takes its headers where `ws` does, as may a wrapper around either.
    return new WebSocket(
      url,
      protocols,
      (headers ?? socketOptions) && { ...socketOptions, headers },
    );
  };
}

/**
 * Where `isomorphic-ws` does not give us `ws`, the global is used. Under Jest with jsdom it gives a
 * stand-in that only throws, and elsewhere a mock may have replaced the global since our import.
 */
function defaultWebSocket(): SocketConstructor {
  const imported = DefaultWebSocket as unknown as SocketConstructor | null;
  return imported && isWsConstructor(imported) ? imported : (globals.WebSocket ?? imported!);
}

/** Whether the standard constructor takes `{ protocols, headers }`, as Node's and Bun's do. */
function takesInit(): boolean {
  const others = ['Deno', 'WorkerGlobalScope', 'WebSocketPair'];
  return !!globals.process?.versions?.node && !others.some((name) => name in globals);
}

const page = globalThis as { location?: { href: string } };

/** Makes a `ws:` or `wss:` URL of an `http(s):` one or, in a page, a relative one. */
export function socketUrl(address: string | URL): string {
  // Not `instanceof URL`, which fails for one from another realm or from a polyfill.
  const given = typeof address === 'string' ? address : (address as URL | undefined)?.href;
  // If this fails, the assertion's message leaves the URL out, since it may hold a secret.
  let url =
    (given !== undefined && tryOrUndefined(() => new URL(given, page.location?.href).href)) || '';
  // React Native's `URL` adds a slash to the end of any path.
  if (url === `${given}/` && /\/\/.*[/?]/.test(given!)) url = given!;
  url = url.replace(/^http/, 'ws').replace(/#.*/, '');
  const hint = url || page.location ? '' : '. A relative URL needs a page';
  assert(/^ws(s|\+unix)?:/.test(url), `The URL must start with ws:, wss:, http: or https:${hint}`);
  return url;
}
