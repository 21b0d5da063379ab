import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Duplex } from 'node:stream';
import { WebSocketServer } from 'ws';
import { stripResumeFlag } from '../../resume/handshake.js';
import { assertCanMask } from '../../transport/bufferutil.js';
import { NodeWsTransport, DeliveryProbe, wsOptions } from '../../transport/node-ws.js';
import { ignore } from '../../util/async.js';
import { nextTurn } from '../../util/timers.js';
import type { ServerCore } from '../core.js';
import { refuseUpgrade, type Route } from './attach.js';
import { handlePost } from './http-post.js';

import * as wsExports from 'ws';

/** How many POSTs may wait on one HTTP connection. Past that it is dropped. */
const MAX_PIPELINED = 1000;

/** Passes Node's upgrades and POSTs to the server core. */
export class RequestHandler implements Route {
  readonly path: string | undefined;
  readonly takesPosts: Route['takesPosts'];
  readonly #core: ServerCore<IncomingMessage>;
  readonly #upgrader: WebSocketServer;
  /** How many POSTs wait behind another, for each socket. */
  readonly #pipelined = new WeakMap<object, number>();

  /** @param isShared Whether the HTTP server is the application's, and so has other routes. */
  constructor(core: ServerCore<IncomingMessage>, isShared: boolean) {
    assertCanMask(wsExports);
    const { path, http, limits } = core.settings;
    // On a shared server, taking every path would take the application's own POSTs too.
    const postPath = path ?? (isShared ? '/' : undefined);
    this.path = path;
    this.takesPosts = http && ((given) => postPath === undefined || given === postPath);
    this.#core = core;
    this.#upgrader = new WebSocketServer({
      noServer: true,
      clientTracking: false,
      ...wsOptions(limits, core.settings.compression),
    });
  }

  onUpgrade(request: IncomingMessage, socket: Duplex, head: Buffer): void {
    const { connections, settings } = this.#core;
    // The flag is ours, so the hooks should see the URL as the application wrote it.
    const unflagged = stripResumeFlag(request.url ?? '');
    const resuming = unflagged !== undefined;
    if (resuming) request.url = unflagged;
    // Node no longer watches this socket, and `ws` does not until the upgrade is done.
    const hangUp = (): void => void socket.destroy();
    socket.on('error', hangUp).on('end', hangUp);
    this.#core.admitUpgrade(request, resuming, (outcome) => {
      if ('status' in outcome) return refuseUpgrade(socket, outcome.status, outcome.reason);
      socket.off('error', hangUp).off('end', hangUp);
      this.#upgrader.handleUpgrade(request, socket, head, (ws) => {
        // Browsers, and the standard sockets of other runtimes, send one of these. `ws` sends neither.
        const hasStandardEnd = !!(request.headers.origin ?? request.headers['user-agent']);
        const transport = new NodeWsTransport(ws, settings, new DeliveryProbe(ws), hasStandardEnd);
        connections.accept(transport, outcome, resuming);
      });
    });
  }

  onRequest(request: IncomingMessage, response: ServerResponse): void {
    request.on('error', ignore);
    if (response.socket) return handlePost(this.#core, request, response);
    // This POST is pipelined behind another. Until its response gets the socket, Node would not
    // tell us if the client hung up, and its place under `maxConnections` would never be freed.
    const { socket } = request;
    const addWaiting = (change: number): number => {
      const waiting = (this.#pipelined.get(socket) ?? 0) + change;
      this.#pipelined.set(socket, waiting);
      return waiting;
    };
    if (addWaiting(1) > MAX_PIPELINED) return void socket.destroy();
    // Node passes the socket on without returning to the event loop, so we yield here.
    response.once('socket', () => {
      nextTurn(() => {
        addWaiting(-1);
        if (!socket.destroyed) handlePost(this.#core, request, response);
      });
    });
  }
}
