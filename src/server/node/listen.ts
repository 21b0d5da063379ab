import { once } from 'node:events';
import { createServer, type Server } from 'node:http';
import { Server as NetServer } from 'node:net';
import { Server as TlsServer } from 'node:tls';
import { USE_WEBSOCKET } from '../post.js';

/**
 * How many connections may wait to be accepted: the most that Linux allows by default. Past Node's
 * 511, a crowd's packets are dropped, and each client loses seconds of its time to log in.
 */
const BACKLOG = 4096;

/** An HTTP server of our own, which answers 426 to whatever no route takes. */
export function createOwnServer(): Server {
  return createServer((_, response) => {
    response.writeHead(426, { 'content-type': 'text/plain', upgrade: 'websocket' });
    response.end(USE_WEBSOCKET);
  });
}

export async function listen(
  server: Server,
  port: number,
  host: string,
  report: (error: unknown) => void,
): Promise<void> {
  try {
    await once(server.listen(port, host, BACKLOG), 'listening');
    server.on('error', report);
  } catch (cause) {
    const { code, message } = cause as NodeJS.ErrnoException;
    const why =
      code === 'EADDRINUSE'
        ? 'the port is already in use (EADDRINUSE). Choose another port, or 0 for any free one'
        : message;
    throw Object.assign(new Error(`Cannot listen on ${host}:${port}: ${why}`, { cause }), { code });
  }
}

/** Stops accepting now. The function returned drops the connections that are left. */
export function closeOwnServer(server: Server): () => Promise<void> {
  // HTTP's own `close` would also drop a connection whose response is still being flushed.
  const closed = new Promise<void>((resolve) =>
    NetServer.prototype.close.call(server, () => resolve()),
  );
  return () => {
    server.close();
    server.closeAllConnections();
    return closed;
  };
}

export interface Address {
  port: number;
  origin: string;
}

/** Where a client on this machine reaches the server, once it listens on a port. */
export function addressOf(server: Server): Address | undefined {
  const bound = server.address();
  if (!bound || typeof bound === 'string') return undefined;
  const { address, port } = bound;
  let host = address.includes(':') ? `[${address}]` : address;
  if (address === '::' || address === '0.0.0.0') host = '127.0.0.1';
  return { port, origin: `${server instanceof TlsServer ? 'wss' : 'ws'}://${host}:${port}` };
}
