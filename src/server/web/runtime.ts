import { strictCircularDeepEqual } from 'fast-equals';
import { onAbort } from '../../util/abort.js';
import { ignore } from '../../util/promise.js';
import { tryOrUndefined } from '../../util/try.js';
import type { ServerRuntime } from '../core/runtime.js';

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
};
