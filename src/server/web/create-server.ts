import type { Untyped } from '../../peer/contract.js';
import type { Socket } from '../../transport/socket.js';
import { assert, warnOfUnknownOptions } from '../../util/checks.js';
import { tryOrUndefined } from '../../util/errors.js';
import { bindMembers, isObject, type JsonObject } from '../../util/objects.js';
import { type AnyServer, BaseServer } from '../base-server.js';
import { serverTransport } from '../connections.js';
import { ServerCore } from '../core.js';
import type {
  ByHand,
  DataCheck,
  Inferring,
  InferringByHand,
  NoLogin,
  OnlyBothHooks,
  OnlyWithoutSource,
} from '../inference.js';
import {
  serverOptionNames,
  type ServerOptions,
  serverSettings,
  type WithLogin,
} from '../options.js';
import { USE_WEBSOCKET } from '../post.js';
import { crosswsHooks, type CrosswsHooks } from './crossws.js';
import { answerWebPost } from './post.js';
import {
  admitSocket,
  checkPath,
  chooseProtocol,
  heapLimit,
  refuse,
  webRuntime,
} from './requests.js';

export type WebServerOptions<Remote = Untyped, Data = unknown, Local = Untyped> = ServerOptions<
  Request,
  Remote,
  Data,
  Local
>;

/** Makes the WebSocket for a request that has passed the checks, as `Deno.upgradeWebSocket` does. */
type Upgrade = () => { socket: Socket; response: Response };

/** What `createServer` resolves to. Its type arguments are those of `Server`. */
export class WebServer<
  Remote = Untyped,
  Data = unknown,
  Local = Untyped,
  Inferred = ByHand,
> extends BaseServer<Remote, Data, Local, Request, Inferred> {
  /** @example const adapter = crossws({ hooks: server.hooks }); */
  readonly hooks: CrosswsHooks;
  readonly #core: ServerCore<Request>;

  /** @internal */
  constructor(core: ServerCore<Request>) {
    super(core);
    bindMembers(this, WebServer.prototype);
    this.#core = core;
    this.hooks = crosswsHooks(core);
  }

  /**
   * Checks a request, and resolves to its response. For a WebSocket that passes, it calls `upgrade`.
   *
   * @example Deno.serve((request) => server.fetch(request, () => Deno.upgradeWebSocket(request)));
   */
  async fetch(request: Request, upgrade?: Upgrade): Promise<Response> {
    const { settings } = this.#core;
    const { method, headers } = request;
    const notFound = checkPath(request, settings);
    if (notFound) return notFound;
    if (headers.get('upgrade')?.toLowerCase() === 'websocket')
      return this.#upgrade(request, upgrade);
    const wanted = method === 'OPTIONS' ? headers.get('access-control-request-method') : method;
    if (settings.http && wanted === 'POST') return answerWebPost(this.#core, request);
    return refuse({ status: 426, reason: USE_WEBSOCKET }, { upgrade: 'websocket' });
  }

  async #upgrade(request: Request, upgrade: Upgrade | undefined): Promise<Response> {
    const { settings, connections, events } = this.#core;
    if (request.method !== 'GET')
      return refuse({ status: 405, reason: 'A WebSocket is opened with GET' }, { allow: 'GET' });
    try {
      assert(typeof upgrade === 'function', 'fetch() needs an upgrade function for a WebSocket');
      return await admitSocket(this.#core, request, ({ auth, resuming }) => {
        const { socket, response } = upgrade();
        assert(isObject(socket), 'upgrade() must return { socket, response }, and not be async');
        agreeToProtocol(request, response);
        const transport = serverTransport(socket, settings);
        // A socket on Cloudflare gives no events until this is called. A second call does nothing.
        (socket as { accept?(): void }).accept?.();
        connections.accept(transport, auth, resuming);
        return response;
      });
    } catch (error) {
      // Runtimes also throw for a malformed handshake.
      events.report(error);
      return refuse({ status: 400, reason: 'The upgrade failed' });
    }
  }
}

/** Leaves alone a choice that the application has made, and a response whose headers are fixed. */
function agreeToProtocol(request: Request, response: Response): void {
  const name = 'sec-websocket-protocol';
  const protocol = chooseProtocol(request);
  if (protocol)
    tryOrUndefined(() => response.headers.has(name) || response.headers.set(name, protocol));
}

/**
 * The methods expect a `peer.data` that no option gives. `accept` can give it, as in a test, so this
 * compiles. What would let any other client in does not.
 */
export function createServer<
  Remote = Untyped,
  Data = unknown,
  Local = Untyped,
  Methods = unknown,
  // A wrapper that is declared as `typeof createServer` needs the same type parameters in each overload.
  Values = unknown,
  Given extends keyof WebServerOptions = never,
  IsByHand = false,
>(
  options: WebServerOptions<Remote, Data, Local> & Inferring<Remote, Data, Methods, Values, Given>,
  ...none: OnlyWithoutSource<Methods, Given, IsByHand>
): Promise<
  AnyServer<Remote, Data, Local> &
    InferringByHand<Given, IsByHand> &
    // Such a wrapper's result is compared with this one, with `any` for `Methods`.
    (unknown extends Methods
      ? unknown
      : { fetch(request: NoLogin, upgrade?: Upgrade): Promise<Response>; readonly hooks: NoLogin })
>;
/** With both `authenticate` and `login`, `peer.data` is inferred from `login` alone. */
export function createServer<
  Remote = Untyped,
  Data = unknown,
  Local = Untyped,
  Methods = unknown,
  Values = unknown,
  Given extends keyof WebServerOptions = never,
  IsByHand = false,
>(
  options: WithLogin<WebServerOptions<Remote, Data, Local>, Request> &
    Inferring<Remote, Data, Methods, Values, Given> &
    DataCheck<Request, Methods, Given, IsByHand>,
  ...none: OnlyBothHooks<Given>
): Promise<
  WebServer<
    Remote,
    Data,
    Local,
    { methods: Methods; values: Values extends object ? true : false; byHand: IsByHand }
  >
>;
/**
 * Makes a server for any runtime with standard requests and sockets. It listens nowhere: pass it
 * requests with `fetch`, or give its `hooks` to crossws. It infers its types as `serve` does.
 *
 * @example const server = await createServer({ methods: { add: ([a, b]) => a + b } });
 */
export function createServer<
  Remote = Untyped,
  Data = unknown,
  Local = Untyped,
  Methods = unknown,
  Values = unknown,
  Given extends keyof WebServerOptions = never,
  IsByHand = false,
>(
  options?: (
    | WebServerOptions<Remote, Data, Local>
    | WithLogin<WebServerOptions<Remote, Data, Local>, Request>
  ) &
    Inferring<Remote, Data, Methods, Values, Given> &
    DataCheck<Request, Methods, Given, IsByHand>,
): Promise<
  WebServer<
    Remote,
    Data,
    Local,
    { methods: Methods; values: Values extends object ? true : false; byHand: IsByHand }
  >
>;
export async function createServer(options: object = {}): Promise<unknown> {
  for (const name of ['port', 'host', 'server']) {
    assert(
      (options as JsonObject)[name] === undefined,
      `createServer() takes no ${name}: the runtime does the listening`,
    );
  }
  warnOfUnknownOptions('createServer()', options, serverOptionNames());
  const settings = serverSettings(options as WebServerOptions, heapLimit());
  const core = new ServerCore(settings, webRuntime);
  const server = new WebServer(core);
  try {
    await core.start();
  } catch (error) {
    await server.close();
    throw error;
  }
  return server;
}
