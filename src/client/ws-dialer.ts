import { assertCanMask } from '../transport/bufferutil.js';
import type { WsSocket } from '../transport/node-ws.js';
import { hasUpgradeRequest } from '../transport/ws-internals.js';
import { toError } from '../util/errors.js';
import {
  checkHeaders,
  type Dial,
  DialError,
  type HeaderList,
  type SocketConstructor,
} from './upgrade.js';

/** A `ws` client, which tells us of the HTTP response to its upgrade. */
interface WsClient extends WsSocket {
  readonly url: string;
  emit(event: 'error', error: Error): unknown;
}

interface UpgradeResponse {
  readonly statusCode: number;
  readonly headers: { 'set-cookie'?: string[]; 'retry-after'?: string; date?: string };
}

/** Dials with `ws`, and does what a browser would do for us: it keeps cookies. */
export function wsDialer(
  WebSocket: SocketConstructor,
  defaults: object,
  socketOptions?: { headers?: HeaderList },
): Dial {
  assertCanMask(WebSocket);
  const cookies = new CookieJar();
  const fixedHeaders = checkHeaders(socketOptions?.headers);
  return (url, protocols, given) => {
    const headers = cookies.addTo({ ...fixedHeaders, ...given }, url);
    let ws: WsClient;
    try {
      ws = new WebSocket(url, protocols, { ...defaults, ...socketOptions, headers }) as WsClient;
    } catch (cause) {
      // `ws` reports the network's failures as events. It throws for its options, such as an
      // `agent` that is not one.
      if (!socketOptions) throw cause;
      throw new DialError(`socketOptions cannot be used: ${toError(cause).message}`, { cause });
    }
    // Bun's `ws` prints a warning for the events below.
    if (!hasUpgradeRequest(ws)) return ws;
    // After a redirect `ws.url` is the new address, whose origin the cookies belong to.
    const keepCookies = ({ headers }: UpgradeResponse): void =>
      cookies.store(`${ws.url}`, headers['set-cookie'], headers.date);
    ws.on('upgrade', keepCookies);
    ws.on('unexpected-response', (_: unknown, response: UpgradeResponse) => {
      // This is the error that `ws` emits when there is no listener here, but for `retryAfter`.
      const error = new Error(`Unexpected server response: ${response.statusCode}`);
      const retryAfter = parseRetryAfter(response.headers);
      keepCookies(response);
      ws.emit('error', Object.assign(error, { retryAfter }));
    });
    return ws;
  };
}

/** The header is a number of seconds, or a date. The result is in ms. */
function parseRetryAfter({
  'retry-after': header = '',
  date,
}: UpgradeResponse['headers']): number | undefined {
  const delay = /^\d+$/.test(header) ? Number(header) * 1000 : timeUntil(header, date);
  return delay > 0 ? delay : undefined;
}

/** In ms. It counts from the response's `Date` header, since our clock may not be the server's. */
function timeUntil(date: string, responseDate = ''): number {
  return Date.parse(date) - (Date.parse(responseDate) || Date.now());
}

/** The least that the cookie standard asks a client to keep for one site. */
const MAX_COOKIES = 50;
const MAX_COOKIE_LENGTH = 4096;

/**
 * Keeps the cookies that upgrades set, and sends them back to the same origin. A load balancer that
 * is sticky by cookie then brings a resuming client to its own server, as it does a browser.
 */
class CookieJar {
  /** By origin and name, with the one that was set last at the end. Times are `performance.now()`'s. */
  readonly #cookies = new Map<string, { origin: string; pair: string; expiresAt: number }>();

  store(url: string, setCookies: readonly string[] = [], responseDate?: string): void {
    const { origin } = new URL(url);
    for (const line of setCookies) {
      const pair = line.split(';', 1)[0]!.trim();
      if (!pair.includes('=') || pair.length > MAX_COOKIE_LENGTH) continue;
      const key = `${origin} ${nameOf(pair)}`;
      this.#cookies.delete(key);
      this.#cookies.set(key, {
        origin,
        pair,
        expiresAt: performance.now() + lifetimeOf(line, responseDate),
      });
      const [oldest] = this.#cookies.keys();
      if (this.#cookies.size > MAX_COOKIES) this.#cookies.delete(oldest!);
    }
  }

  /** Adds our cookies to the user's headers. Of two that have the same name, the user's is sent. */
  addTo(headers: Record<string, string>, url: string): Record<string, string> {
    const { origin } = new URL(url);
    const header = Object.keys(headers).find((name) => name.toLowerCase() === 'cookie') ?? 'Cookie';
    const own = [headers[header] ?? []].flat().flatMap((line) => line.split(/;\s*/));
    const kept = [...this.#cookies.values()]
      .filter((cookie) => cookie.origin === origin && cookie.expiresAt > performance.now())
      .map(({ pair }) => pair)
      .filter((pair) => !own.some((other) => nameOf(other) === nameOf(pair)));
    return kept.length > 0 ? { ...headers, [header]: [...own, ...kept].join('; ') } : headers;
  }
}

const nameOf = (pair: string): string => pair.split('=', 1)[0]!.trim();

function lifetimeOf(line: string, responseDate?: string): number {
  const maxAge = /;\s*max-age=(-?\d+)/i.exec(line)?.[1];
  if (maxAge) return Number(maxAge) * 1000;
  const left = timeUntil(/;\s*expires=([^;]+)/i.exec(line)?.[1] ?? '', responseDate);
  return Number.isNaN(left) ? Infinity : left;
}
