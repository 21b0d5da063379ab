import type { ProtocolSettings } from '../../protocol/options.js';
import type { SocketTransport } from '../transport.js';
import type { Socket } from './socket.js';

/** A socket that brings its transport along, so that programs without it need not bundle that. */
export interface SocketWithTransport extends Socket {
  wirepeerTransport(settings: ProtocolSettings): SocketTransport;
}

export function hasOwnTransport(socket: Socket): socket is SocketWithTransport {
  return 'wirepeerTransport' in socket;
}
