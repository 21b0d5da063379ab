import type { Awaitable } from '../util/async.js';
import { assert } from '../util/checks.js';

export type OriginCheck<Request> = (origin: string, request: Request) => Awaitable<boolean>;
export type Origins<Request> = '*' | readonly string[] | OriginCheck<Request>;

const LOOPBACK = /^(localhost|127(\.\d+){3}|\[::1\])$/;
/** Hostnames that no DNS server has a say in: `localhost`, the names under it, and IP addresses. */
const NOT_FROM_DNS = /^((.+\.)?localhost\.?|\d+(\.\d+){3}|\[.+\])$/;

const USE_A_FUNCTION =
  'For a pattern, or an origin with no host, give a function: origins: (origin) => boolean';

function parse(url: string): URL | undefined {
  return URL.canParse(url) ? new URL(url) : undefined;
}

/** All the names of the loopback interface count as one. */
function hostnameOf(url: string): string | undefined {
  return parse(url)?.hostname.replace(LOOPBACK, 'localhost');
}

/**
 * The default check, of a request's `Origin` against its `Host`. Without it a page on another site
 * could connect with its visitor's cookies, or reach a server on that visitor's own machine.
 */
export function isSameHostname(origin: string, host = ''): boolean {
  const hostname = hostnameOf(origin);
  return !!hostname && hostname === hostnameOf(`http://${host}`);
}

/**
 * Whether a page may have reached us by DNS rebinding: its owner points the page's name at
 * 127.0.0.1, and then `Origin` and `Host` agree. A proxy on this machine passes a public name over
 * loopback too, but with the proxy's port, where a rebound page has to name ours.
 */
export function mayBeRebound(origin: string, host = '', loopbackPort?: number): boolean {
  const url = parse(`http://${host}`);
  if (!url || NOT_FROM_DNS.test(url.hostname)) return false;
  // An HTTPS page that names no port dialled 443, and was shown a certificate for that name.
  if (!url.port && origin.startsWith('https:')) return false;
  return Number(url.port || 80) === loopbackPort;
}

/** Spells an origin as a browser does: in lower case, with no default port or final slash. */
function normalize(origin: string): string {
  const url = typeof origin === 'string' ? parse(origin) : undefined;
  const valid = origin === 'null' || (url?.host && !origin.includes('*'));
  const shown = typeof origin === 'string' ? JSON.stringify(origin) : String(origin);
  assert(valid, `origins: ${shown} is not like "https://example.com". ${USE_A_FUNCTION}`);
  return url ? `${url.protocol}//${url.host}` : origin;
}

/** Turns any form of the `origins` option into a function. */
export function originCheck<Request>(origins: Origins<Request>): OriginCheck<Request> {
  if (typeof origins === 'function') return origins;
  if (origins === '*') return () => true;
  assert(Array.isArray(origins), `origins must be a list, a function or '*'. ${USE_A_FUNCTION}`);
  const allowed = new Set(origins.map(normalize));
  return (origin) => allowed.has(origin);
}
