// What `fetch` and the crossws hooks both do with a standard request.

import { strictCircularDeepEqual } from 'fast-equals';
import { stripResumeFlag } from '../../resume/handshake.js';
import { ignore, onAbort, promiseTry } from '../../util/async.js';
import { MIB } from '../../util/bytes.js';
import { tryOrUndefined } from '../../util/errors.js';
import { toBase64 } from '../../values/bytes.js';
import type { AuthResult, HttpRejection } from '../authenticator.js';
import type { ServerCore } from '../core.js';
import type { ServerRuntime, ServerSettings } from '../options.js';
import { escapePath, warnOfFinalSlash } from '../paths.js';
import { type HttpReply, rejectionReply } from '../post.js';

/** A socket's request, once it has been let in. */
export interface Admitted {
  readonly auth: AuthResult;
  readonly resuming: boolean;
}

export function toResponse(
  { status, body }: HttpReply,
  headers: Record<string, string> = {},
): Response {
  // These statuses cannot have a body, and `http.status` may have chosen one.
  if (!body || [204, 205, 304].includes(status)) return new Response(null, { status, headers });
  return new Response(body.text, { status, headers: { ...headers, 'content-type': body.type } });
}

export function refuse(rejection: HttpRejection, headers?: Record<string, string>): Response {
  return toResponse(rejectionReply(rejection), headers);
}

/** The 404 for a request that is outside the `path` option. */
export function checkPath(request: Request, settings: ServerSettings): Response | undefined {
  if (settings.path === undefined) return undefined;
  // The base is for older versions of crossws, which give only the path.
  const asked = escapePath(new URL(request.url, 'http://host').pathname);
  if (asked === settings.path) return undefined;
  warnOfFinalSlash(settings, asked);
  return refuse({ status: 404, reason: 'Not found' });
}

/** The subprotocol to agree to, which is the first, as under `serve`. A browser hangs up on none. */
export function chooseProtocol({ headers }: Request): string | undefined {
  return /^[\w!#$%&'*+.^`|~-]+/.exec(headers.get('sec-websocket-protocol') ?? '')?.[0];
}

/** Resolves to the refusal, or to what `accept` gives. That runs in the same tick as the last check. */
export function admitSocket<T>(
  core: ServerCore<Request>,
  request: Request,
  accept: (admitted: Admitted) => T,
): Promise<T | Response> {
  const unflagged = stripResumeFlag(request.url);
  const resuming = unflagged !== undefined;
  // The flag is ours, so the hooks should see the URL as the application wrote it. Deno also forbids
  // reading a request after its upgrade, which is when `login` runs. A copy of the request would not
  // do, since a runtime knows the client's address by the object itself.
  const kept = { url: unflagged ?? request.url, headers: new Headers(request.headers) };
  for (const [name, value] of Object.entries(kept)) {
    Reflect.defineProperty(request, name, { value, configurable: true });
  }
  return new Promise((resolve) => {
    core.admitUpgrade(request, resuming, (auth) => {
      resolve('status' in auth ? refuse(auth) : promiseTry(() => accept({ auth, resuming })));
    });
  });
}

export const webRuntime: ServerRuntime<Request> = {
  // HTTP/2 has no `Host` header, and there the runtime puts the name in the URL.
  header: ({ headers, url }, name) =>
    headers.get(name) ?? (name === 'host' ? tryOrUndefined(() => new URL(url).host) : undefined),
  // A `Request` does not say which interface it came over.
  loopbackPort: () => undefined,
  // Only a POST is watched, since Deno prints a warning at the first use of a request's signal.
  onClientGone: (request, listener) =>
    request.method === 'POST' ? onAbort(request.signal, listener) : ignore,
  isDeepEqual: strictCircularDeepEqual,
  async sha256(text) {
    const hash = await crypto.subtle.digest('SHA-256', new TextEncoder().encode(text));
    return toBase64(new Uint8Array(hash));
  },
};

interface V8Module {
  getHeapStatistics(): { heap_size_limit: number };
}

/** That of a runtime which does not tell is taken to be a Cloudflare Worker's. */
export function heapLimit(): number {
  const { process } = globalThis as { process?: { getBuiltinModule?(name: string): V8Module } };
  const limit = tryOrUndefined(
    () => process!.getBuiltinModule!('node:v8').getHeapStatistics().heap_size_limit,
  );
  return Math.max(limit ?? 0, 128 * MIB);
}
