import type { Dial, SocketConstructor } from './upgrade.js';

/** A browser's bundle gets `ws` only if the user passes it, as under Electron. It keeps no cookies. */
export function wsDialer(
  WebSocket: SocketConstructor,
  defaults: object,
  socketOptions?: { headers?: Record<string, string> },
): Dial {
  return (url, protocols, headers) =>
    new WebSocket(url, protocols, {
      ...defaults,
      ...socketOptions,
      headers: { ...socketOptions?.headers, ...headers },
    });
}
