import { ignore } from '../util/async.js';
import { isWsSocket } from './node-ws.js';
import { assertSocket, type Socket } from './socket.js';
import type { Transport, TransportSettings } from './transport.js';
import { hasOwnTransport, WebSocketTransport } from './websocket.js';

/** A browser's bundle has no transport for `ws`. Such a socket still works, as a standard one. */
export function createTransport(socket: Socket, settings: TransportSettings): Transport {
  assertSocket(socket);
  if (hasOwnTransport(socket)) return socket.wirepeerTransport(settings);
  // `ws` may emit an error after we have stopped listening, which would otherwise throw.
  if (isWsSocket(socket)) socket.on('error', ignore);
  return new WebSocketTransport(socket, settings);
}
