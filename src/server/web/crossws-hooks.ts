import { CLOSE_INTERNAL_ERROR } from '../../transport/close-codes.js';
import { closeSocket } from '../../transport/websocket/close.js';
import { WebSocketTransport } from '../../transport/websocket/websocket-transport.js';
import { ignore } from '../../util/promise.js';
import type { ServerCore } from '../core/server-core.js';
import { type CrosswsPeer, CrosswsSocket } from './crossws-socket.js';
import { admitSocket, type Admitted, checkPath, chooseProtocol } from './requests.js';

/** The `hooks` option of a crossws adapter. They are declared here so that it need not be installed. */
export interface CrosswsHooks {
  /** Before version 0.4, crossws promises only these two members of a request. */
  upgrade(this: void, request: Pick<Request, 'url' | 'headers'>): Promise<Response | UpgradeResult>;
  open(this: void, peer: CrosswsPeer): void;
  message(this: void, peer: CrosswsPeer, message: { readonly rawData: unknown }): void;
  close(this: void, peer: CrosswsPeer, details: { code?: number; reason?: string }): void;
  error(this: void, peer: CrosswsPeer, error: unknown): void;
}

interface UpgradeResult {
  context: Record<string, unknown>;
  protocol?: string;
  /** Never set. Without it, this would have no member in common with the type in crossws 0.3. */
  headers?: Headers;
}

/** Where crossws 0.3 and srvx keep the request of `node:http`. */
interface NodeRequestHolder {
  readonly _req?: NodeRequest;
  readonly runtime?: { readonly node?: { readonly req?: NodeRequest } };
}

interface NodeRequest {
  readonly socket?: { on?(event: 'error', listener: () => void): unknown };
}

const NOT_ADMITTED = 'crossws opened a socket without the result of the upgrade hook';

export function crosswsHooks(core: ServerCore<Request>): CrosswsHooks {
  const { settings, connections, events } = core;
  const sockets = new WeakMap<CrosswsPeer, CrosswsSocket>();
  return {
    async upgrade(request: Request & NodeRequestHolder & { context?: object }) {
      // On Node, crossws has no listener yet, so a client that resets now would crash the process.
      (request.runtime?.node?.req ?? request._req)?.socket?.on?.('error', ignore);
      return (
        checkPath(request, settings.path) ??
        // Before version 0.4, crossws takes the context from the request and not from the result.
        admitSocket(core, request, (wirepeer) => ({
          context: { ...Object.assign(request.context ?? {}, { wirepeer }) },
          protocol: chooseProtocol(request),
        }))
      );
    },

    open(peer) {
      const admitted = peer.context.wirepeer as Admitted | undefined;
      const socket = new CrosswsSocket(peer, settings.compression);
      if (!admitted) {
        closeSocket(socket, CLOSE_INTERNAL_ERROR, 'Internal error');
        return events.report(new Error(NOT_ADMITTED));
      }
      const refusal = core.lateRefusal(admitted.resuming);
      if (refusal) return closeSocket(socket, refusal.code, refusal.reason);
      sockets.set(peer, socket);
      connections.accept(
        new WebSocketTransport(socket, settings),
        admitted.auth,
        admitted.resuming,
      );
    },

    message: (peer, { rawData }) => sockets.get(peer)?.onMessage(rawData),
    close: (peer, { code, reason }) => sockets.get(peer)?.onClose(code, reason),
    error: (peer, error) => sockets.get(peer)?.onError(error),
  };
}
