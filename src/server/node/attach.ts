// Shares a Node HTTP server with its application: takes the upgrades and POSTs on our paths, and
// leaves the rest alone.

import { type IncomingMessage, type Server, type ServerResponse, STATUS_CODES } from 'node:http';
import type { Duplex } from 'node:stream';
import { ignore } from '../../util/async.js';
import { assert } from '../../util/checks.js';
import { escapePath, warnOfFinalSlash } from '../paths.js';

/** The part of an HTTP server that one wirepeer server takes. */
export interface Route {
  /** `undefined` takes every path. */
  readonly path: string | undefined;
  onUpgrade(request: IncomingMessage, socket: Duplex, head: Buffer): void;
  /** Whether it takes POSTs to this path. Absent if it takes none at all. */
  readonly takesPosts: ((path: string) => boolean) | undefined;
  /** A POST, or a browser's preflight for one. */
  onRequest(request: IncomingMessage, response: ServerResponse): void;
}

/** Answers an upgrade with an HTTP error and hangs up. */
export function refuseUpgrade(socket: Duplex, status: number, reason: string): void {
  socket.on('error', ignore).once('finish', () => socket.destroy());
  socket.end(
    `HTTP/1.1 ${status} ${STATUS_CODES[status] ?? 'Error'}\r\nConnection: close\r\n` +
      `Content-Type: text/plain\r\nContent-Length: ${Buffer.byteLength(reason)}\r\n\r\n${reason}`,
  );
}

/**
 * All the routes of one HTTP server. They share one `upgrade` listener, for what no route takes,
 * since separate listeners could not tell that none of them wants a path, and so could not answer 404.
 */
class RouteTable {
  readonly #server: Server;
  readonly #routes = new Set<Route>();
  /** Each undoes one change that we have made to the server. */
  #restorers: (() => void)[] = [];

  constructor(server: Server) {
    this.#server = server;
  }

  add(route: Route): () => void {
    const taken = [...this.#routes].some(({ path }) => path === route.path);
    assert(!taken, `This HTTP server already serves wirepeer at ${route.path ?? 'every path'}`);
    if (this.#routes.size === 0) this.#attach();
    this.#routes.add(route);
    return () => this.#remove(route);
  }

  #remove(route: Route): void {
    this.#routes.delete(route);
    if (this.#routes.size > 0) return;
    for (const restore of this.#restorers.splice(0)) restore();
  }

  #find(request: IncomingMessage): Route | undefined {
    const path = pathOf(request);
    const routes = [...this.#routes];
    const found =
      routes.find((route) => route.path === path) ?? routes.find((route) => !route.path);
    if (!found) for (const route of routes) warnOfFinalSlash(route, path);
    return found;
  }

  /** The route that answers this request, if it is a POST of ours or the preflight for one. */
  #findForPost(request: IncomingMessage): Route | undefined {
    const route = isPost(request) ? this.#find(request) : undefined;
    return route?.takesPosts?.(pathOf(request)) ? route : undefined;
  }

  #attach(): void {
    this.#restorers.push(this.#intercept(), () =>
      this.#server.off('upgrade', this.#onOtherUpgrade),
    );
    this.#server.on('upgrade', this.#onOtherUpgrade);
    if (!('shouldUpgradeCallback' in this.#server)) return;
    // Node 26 has begun to parse the body by the time of `upgrade`, too late to hand the request
    // back. So where Node asks beforehand, we decline there.
    this.#restorers.push(
      overrideMethod(
        this.#server,
        'shouldUpgradeCallback',
        (shouldUpgrade: (request: IncomingMessage) => boolean, request) =>
          !this.#declinesUpgrade(request) && shouldUpgrade(request),
      ),
    );
  }

  /**
   * Some HTTP clients offer h2c on every request. By default Node serves those as plain requests
   * only while nobody listens for upgrades, and our listener must not change that.
   */
  #declinesUpgrade(request: IncomingMessage): boolean {
    if (isWebSocket(request)) return false;
    return this.#server.listenerCount('upgrade') === 1 || !!this.#findForPost(request);
  }

  readonly #onOtherUpgrade = (request: IncomingMessage, socket: Duplex, head: Buffer): void => {
    if (this.#declinesUpgrade(request)) this.#serveWithoutUpgrade(request, socket, head);
    // With no other listener, the socket would stay open for ever.
    else if (this.#server.listenerCount('upgrade') === 1) refuseUpgrade(socket, 404, 'Not found');
  };

  /** Hands a request back to a Node that has no `shouldUpgradeCallback`, without its offer. */
  #serveWithoutUpgrade(request: IncomingMessage, socket: Duplex, head: Buffer): void {
    const { method, url, httpVersion, rawHeaders } = request;
    let text = `${method} ${url} HTTP/${httpVersion}\r\n`;
    for (let index = 0; index < rawHeaders.length; index += 2) {
      const name = rawHeaders[index]!;
      if (name.toLowerCase() !== 'upgrade') text += `${name}: ${rawHeaders[index + 1]}\r\n`;
    }
    socket.unshift(Buffer.concat([Buffer.from(`${text}\r\n`, 'latin1'), head]));
    this.#server.emit('encrypted' in socket ? 'secureConnection' : 'connection', socket);
  }

  /**
   * Wraps the server's `emit`. A listener of ours could not keep a request from the application's own,
   * which would answer it too: Next.js adds one that hangs up on any upgrade whose path matches a page.
   * The `upgrade` listeners that were there before us still go first, since one may be a guard.
   */
  #intercept(): () => void {
    type Emit = (event: string | symbol, ...args: unknown[]) => boolean;
    const earlier = new Set(this.#server.rawListeners('upgrade'));
    return overrideMethod(this.#server, 'emit', (emit: Emit, event, ...args) => {
      const request = args[0] as IncomingMessage;
      if (event !== 'request' && event !== 'upgrade') return emit(event, ...args);
      const isSocket = event === 'upgrade' && isWebSocket(request);
      const route = isSocket ? this.#find(request) : this.#findForPost(request);
      if (!route) return emit(event, ...args);
      for (const listener of isSocket ? this.#server.rawListeners('upgrade') : []) {
        if (earlier.has(listener)) Reflect.apply(listener, this.#server, args);
      }
      if (event === 'request') route.onRequest(request, args[1] as ServerResponse);
      else if (isSocket) route.onUpgrade(request, args[1] as Duplex, args[2] as Buffer);
      else this.#serveWithoutUpgrade(request, args[1] as Duplex, args[2] as Buffer);
      return true;
    });
  }
}

function isWebSocket({ headers }: IncomingMessage): boolean {
  return headers.upgrade?.toLowerCase() === 'websocket';
}

function pathOf({ url = '' }: IncomingMessage): string {
  return escapePath(url.split('?', 1)[0]!);
}

function isPost({ method, headers }: IncomingMessage): boolean {
  return (method === 'OPTIONS' ? headers['access-control-request-method'] : method) === 'POST';
}

/**
 * Where an HTTP server keeps its table. It is registered, so that the ESM and the CommonJS build
 * share one. Each takes the other's routes, so a change to `Route` that breaks that needs a new name.
 */
const ROUTES = Symbol.for('wirepeer.routes');

/** Takes a path of an HTTP server, and leaves the rest alone. Returns the function that undoes it. */
export function attachRoute(server: Server & { [ROUTES]?: RouteTable }, route: Route): () => void {
  if (!server[ROUTES]) Object.defineProperty(server, ROUTES, { value: new RouteTable(server) });
  return server[ROUTES]!.add(route);
}

type Method = (...args: never[]) => unknown;

/**
 * Puts `wrapper` in front of a method of an object that is not ours. Returns the function that
 * undoes it.
 */
function overrideMethod<Args extends unknown[], Result>(
  target: object,
  name: string,
  wrapper: (original: (...args: Args) => Result, ...args: Args) => Result,
): () => void {
  const methods = target as Record<string, Method>;
  const own = Object.hasOwn(target, name) ? methods[name] : undefined;
  const original = (...args: Args): Result => {
    // An inherited method is looked up each time, since tracing agents patch the prototype.
    const method = own ?? (Object.getPrototypeOf(target) as typeof methods)[name]!;
    return Reflect.apply(method, target, args) as Result;
  };
  let active = true;
  const override = (...args: Args): Result =>
    active ? wrapper(original, ...args) : original(...args);
  methods[name] = override;
  return () => {
    active = false;
    // If someone has wrapped ours since, restoring would remove theirs. Ours now only passes on.
    if (methods[name] !== override) return;
    if (own) methods[name] = own;
    else delete methods[name];
  };
}
