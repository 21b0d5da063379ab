// The `path` option, and the paths of requests.

/** What a URL parser escapes in a path, or would change, and the escapes that are there already. */
const ESCAPED = /(%[\da-f]{2})|[^!-~]|["<>\\^`{|}]/giu;

/** Spells a path in one way, so that `/my app` is the `/my%20app` that a client sends for it. */
export function escapePath(path: string): string {
  return path.replace(
    ESCAPED,
    (text, escape?: string) => escape?.toUpperCase() ?? encodeURIComponent(text),
  );
}

const warned = new WeakSet<object>();

/**
 * Warns, once for each server, of a request that missed its path by a final slash. A page cannot
 * see the 404, and would try again for ever with no hint at either end.
 */
export function warnOfFinalSlash(
  server: { readonly path: string | undefined },
  asked: string,
): void {
  const { path } = server;
  if (!path || (asked !== `${path}/` && path !== `${asked}/`) || warned.has(server)) return;
  warned.add(server);
  console.warn(
    `wirepeer: A client asked for "${asked}", but path is "${path}". The final slash must match.`,
  );
}
