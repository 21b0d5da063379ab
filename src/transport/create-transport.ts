import { DenoUpgradeTransport, isDenoUpgrade } from './deno-upgrade.js';
import { isWsSocket, NodeWsTransport } from './node-ws.js';
import { assertSocket, type Socket } from './socket.js';
import type { Transport, TransportSettings } from './transport.js';
import { hasOwnTransport, WebSocketTransport } from './websocket.js';

/** Wraps a socket in the transport that suits it. */
export function createTransport(socket: Socket, settings: TransportSettings): Transport {
  assertSocket(socket);
  if (hasOwnTransport(socket)) return socket.wirepeerTransport(settings);
  if (isDenoUpgrade(socket)) return new DenoUpgradeTransport(socket, settings);
  return isWsSocket(socket)
    ? new NodeWsTransport(socket, settings)
    : new WebSocketTransport(socket, settings);
}
