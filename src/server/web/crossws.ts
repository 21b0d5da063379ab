import {
  CLOSE_ABNORMAL,
  CLOSE_INTERNAL_ERROR,
  CLOSE_NORMAL,
  isAbnormalClose,
} from '../../transport/close-codes.js';
import { COMPRESS_ABOVE } from '../../transport/node-ws.js';
import {
  CLOSED,
  CLOSING,
  OPEN,
  type Socket,
  type SocketEvent,
  type SocketEventType,
} from '../../transport/socket.js';
import { closeSocket, WebSocketTransport } from '../../transport/websocket.js';
import { ignore } from '../../util/async.js';
import { decodeText, type Frame, toBytes } from '../../util/bytes.js';
import { tryOrUndefined } from '../../util/errors.js';
import type { ServerCore } from '../core.js';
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
        checkPath(request, settings) ??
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

/** What we use of a crossws `Peer`, which is its name for one socket. */
export interface CrosswsPeer {
  readonly context: Record<string, unknown>;
  readonly bufferedAmount?: number;
  readonly websocket: { readonly bufferedAmount?: number };
  send(data: unknown, options?: { compress?: boolean }): unknown;
  close(code?: number, reason?: string): void;
  terminate(): void;
}

/** Not public, but older versions of crossws have no other way to Bun's count of unsent bytes. */
interface OlderBunPeer {
  readonly _internal?: { readonly ws?: { getBufferedAmount?(): number } };
}

/** What `send` returns for a message that it has dropped: 0 in Bun, and 2 in uWebSockets.js. */
const DROPPED: unknown[] = [0, 2];

/** Makes the hooks and methods of crossws look like one standard WebSocket, with one listener. */
class CrosswsSocket implements Socket {
  readyState = OPEN;
  readonly #peer: CrosswsPeer;
  readonly #compression: boolean;
  #listener?: ((event: SocketEvent) => void) | undefined;

  constructor(peer: CrosswsPeer, compression: boolean) {
    this.#peer = peer;
    this.#compression = compression;
  }

  get bufferedAmount(): number {
    // uWebSockets.js throws for any use of a socket that has closed.
    if (this.readyState !== OPEN) return 0;
    const peer = this.#peer;
    return (
      peer.bufferedAmount ??
      peer.websocket.bufferedAmount ??
      (peer as OlderBunPeer)._internal?.ws?.getBufferedAmount?.() ??
      0
    );
  }

  /** Throws if the runtime drops the message. That ends the connection, so there is no silent gap. */
  send(data: Frame): void {
    const before = this.bufferedAmount;
    const compress = this.#compression && data.length > COMPRESS_ABOVE;
    const status = this.#peer.send(data, { compress });
    // Other runtimes return the same numbers for a success, but there a backlog would have grown.
    if (before > 0 && DROPPED.includes(status) && this.bufferedAmount === before) {
      throw new Error(`The runtime dropped a message, with ${before} bytes unsent`);
    }
  }

  close(code?: number, reason?: string): void {
    if (this.readyState !== OPEN) return;
    // Deno has no `terminate`, and there the close frame that stands for a cut is sent after all.
    const isCut = isAbnormalClose({ code: code ?? CLOSE_NORMAL, reason: '' });
    if (!isCut || !tryOrUndefined(() => (this.#peer.terminate(), true)))
      this.#peer.close(code, reason);
    // Bun has already called the `close` hook by now.
    if (this.readyState === OPEN) this.readyState = CLOSING;
  }

  addEventListener(_: SocketEventType, listener: (event: SocketEvent) => void): void {
    this.#listener = listener;
  }

  removeEventListener(): void {
    this.#listener = undefined;
  }

  onMessage(raw: unknown): void {
    this.#listener?.({ type: 'message', data: typeof raw === 'string' ? raw : readBytes(raw) });
  }

  onClose(code?: number, reason?: string): void {
    this.readyState = CLOSED;
    this.#listener?.({ type: 'close', code: code || CLOSE_ABNORMAL, reason });
  }

  onError(error: unknown): void {
    this.#listener?.({ type: 'error', error });
  }
}

/**
 * Some adapters give text frames as bytes too, in memory that they reuse after the hook. Only a frame
 * with raw bytes holds 0xFF, which is never part of UTF-8.
 */
function readBytes(raw: unknown): Frame {
  const bytes = toBytes(raw as ArrayBuffer);
  return bytes.includes(0xff) ? bytes.slice() : decodeText(bytes);
}
