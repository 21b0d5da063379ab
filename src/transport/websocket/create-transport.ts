import type { ProtocolSettings } from '../../protocol/options.js';
import type { SocketTransport } from '../transport.js';
import { isWsSocket, NodeWsTransport } from './node-ws.js';
import { hasOwnTransport } from './own-transport.js';
import { assertSocket, type Socket } from './socket.js';
import { WebSocketTransport } from './websocket-transport.js';

/** Wraps a socket in the transport that suits it. */
export function createTransport(socket: Socket, settings: ProtocolSettings): SocketTransport {
  assertSocket(socket);
  if (hasOwnTransport(socket)) return socket.wirepeerTransport(settings);
  return isWsSocket(socket)
    ? new NodeWsTransport(socket, settings)
    : new WebSocketTransport(socket, settings);
}
