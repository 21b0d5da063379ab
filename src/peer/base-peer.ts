import { nanoid } from 'nanoid/non-secure';
import type { CallContext, CallHandler, CallMiddleware } from '../dispatch/call.js';
import type { RequestBuilder } from '../protocol/builders.js';
import { createNotification, createRequest } from '../protocol/messages.js';
import type { Schema } from '../protocol/schema.js';
import { CLOSE_NORMAL, isSendableCloseCode } from '../transport/close-codes.js';
import { createTransport } from '../transport/create-transport.js';
import type { Socket } from '../transport/socket.js';
import { assert, warnOfUnknownOptions } from '../util/checks.js';
import { microtask } from '../util/timers.js';
import { NO_OPTIONS, type RequestOptions } from './call-options.js';
import { makeCall, sendNotification } from './calls.js';
import type {
  AnyGroups,
  Args,
  CallName,
  LocalHandler,
  LocalListener,
  MethodName,
  RemoteMethods,
  Result,
  Untyped,
  WrongName,
} from './contract.js';
import { PeerCore } from './core.js';
import type { AnyListener, ErrorListener, Listener, PeerEvents, PeerState } from './events.js';
import type { Extension } from './extension.js';
import { type AnyPeerOptions, peerOptionNames, peerSettings } from './options.js';
import type { SendScope } from './send-queue.js';

declare global {
  // For programs whose `lib` does not know `await using`.
  interface SymbolConstructor {
    readonly asyncDispose: unique symbol;
  }
}

/** The members that the `Peer` of `wirepeer` and that of `wirepeer/lite` have in common. */
export abstract class BasePeer<
  in out Remote = Untyped,
  out Data = unknown,
  in out Local = Untyped,
> {
  /** @internal */
  constructor(socket: Socket, options: AnyPeerOptions, extensions: readonly Extension[]) {
    warnOfUnknownOptions('new Peer()', options, peerOptionNames());
    const settings = peerSettings(options, extensions);
    const core = new PeerCore(createTransport(socket, settings), settings, options.data);
    core.start(bindHandle(this, { core }));
    // If the socket was open already, `open` was emitted before the caller could listen for it.
    if (core.state === 'open') microtask(() => core.events.emit('open', { resumed: false }));
  }

  /** Names this peer. On a server, `server.peer(id)` finds it from any node. It is no secret. */
  get id(): string {
    return (coreOf(this).id ??= nanoid());
  }

  /** Yours. On a server it starts as the result of `authenticate`. */
  get data(): Data {
    return coreOf(this).data as Data;
  }

  set data(data: Data) {
    coreOf(this).data = data;
  }

  get state(): PeerState {
    return coreOf(this).state;
  }

  /**
   * The other end's methods, as functions.
   *
   * @example await peer.remote.add([1, 2])
   */
  get remote(): RemoteMethods<Remote> & AnyGroups<Remote> {
    return (handleOf(this).remote ??= createRemote((method, ...args) =>
      (this as BasePeer).request(method, ...(args as [])),
    )) as RemoteMethods<Remote> & AnyGroups<Remote>;
  }

  /**
   * Calls a method and resolves to its result. Never throws synchronously.
   *
   * @example await peer.request('add', [1, 2], { timeout: 5000 })
   */
  request<M extends CallName<Remote> | WrongName, S extends Schema | undefined = undefined>(
    method: M & string,
    ...args: Args<Remote, M, [options?: RequestOptions<S>]>
  ): Promise<Result<Remote, M, S>>;
  request(
    method: string,
    params?: unknown,
    options: RequestOptions = NO_OPTIONS,
  ): Promise<unknown> {
    try {
      return makeCall(coreOf(this), createRequest(method, params), options, scopeOf(this));
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /**
   * Sends a notification. Returns `false` if the peer is closed or its queue is full.
   * Throws if the params cannot be serialised.
   */
  notify<M extends CallName<Remote> | WrongName>(
    method: M & string,
    ...args: Args<Remote, M>
  ): boolean;
  notify(method: string, params?: unknown): boolean {
    return sendNotification(coreOf(this), createNotification(method, params), scopeOf(this));
  }

  /** Sends a builder's message, giving a request an id if it has none. */
  async send<S extends Schema | undefined = undefined>(
    builder: RequestBuilder,
    options: RequestOptions<S> = NO_OPTIONS,
  ): Promise<Result<Untyped, string, S>> {
    assert('attribute' in builder, 'send() takes a RequestBuilder or a BatchBuilder');
    const result = await makeCall(coreOf(this), builder.toOutbound(), options, scopeOf(this));
    return result as Result<Untyped, string, S>;
  }

  /** Serves requests and notifications of this name. Returns a function that stops it. */
  register<M extends MethodName<Local>>(
    name: M,
    handler: LocalHandler<Local, M, CallContext<this>>,
  ): () => void {
    return coreOf(this).registry.register(name, handler as CallHandler);
  }

  /** Listens for notifications of this name, beside any others. Returns a function that stops it. */
  onNotification<M extends CallName<Local>>(
    name: M,
    listener: LocalListener<Local, M, CallContext<this>>,
  ): () => void {
    return coreOf(this).registry.listen(name, listener as CallHandler);
  }

  /**
   * Adds middleware around every inbound request, notification and stream. Returns a function
   * that removes it.
   *
   * @example peer.use((context, next) => (allowed(context) ? next() : Promise.reject(forbidden)));
   */
  use(middleware: CallMiddleware<CallContext<this>>): () => void {
    return coreOf(this).registry.use(middleware as CallMiddleware);
  }

  on(event: 'error', listener: ErrorListener<this>): this;
  on<E extends keyof PeerEvents>(event: E, listener: Listener<PeerEvents[E]>): this;
  on(event: keyof PeerEvents, listener: AnyListener): this {
    coreOf(this).events.add(event, listener, 'on');
    return this;
  }

  once(event: 'error', listener: ErrorListener<this>): this;
  once<E extends keyof PeerEvents>(event: E, listener: Listener<PeerEvents[E]>): this;
  once(event: keyof PeerEvents, listener: AnyListener): this {
    coreOf(this).events.add(event, listener, 'once');
    return this;
  }

  off(event: 'error', listener: ErrorListener<this>): this;
  off<E extends keyof PeerEvents>(event: E, listener: Listener<PeerEvents[E]>): this;
  off(event: keyof PeerEvents, listener: AnyListener): this {
    coreOf(this).events.remove(event, listener);
    return this;
  }

  /** Resolves when the connection is open. Rejects if the peer closes first. */
  ready(): Promise<void> {
    return coreOf(this).ready();
  }

  /** Resolves when the connection is open with nothing unsent. Rejects if the peer closes first. */
  drain(): Promise<void> {
    return coreOf(this).sendQueue.drain(0, scopeOf(this).delivery);
  }

  /** Ends the peer for good: pending calls reject at once, and what was written is flushed. */
  async close(code: number = CLOSE_NORMAL, reason: string = ''): Promise<void> {
    assert(isSendableCloseCode(code), `${code} is not a close code`);
    return coreOf(this).close(+code, `${reason}`);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}

/** What a `Peer` object stands for. The one that `onOpen` gets shares its core with the first. */
export interface Handle {
  readonly core: PeerCore;
  /** Without one, calls have the core's `defaultScope`. */
  readonly scope?: SendScope | undefined;
  remote?: object;
}

/**
 * A symbol, so that no name that a user gives a peer can collide with ours. It holds a function
 * rather than a `#private` field or an object: inside a proxy such as Vue's, the first could not be
 * read, and the second would be wrapped in a proxy too.
 */
const HANDLE = Symbol('wirepeer.handle');

export function bindHandle<P extends object>(peer: P, handle: Handle): P {
  return Object.defineProperty(peer, HANDLE, { value: () => handle, configurable: true });
}

/** Makes an instance of a peer class for a core that `connect` or a server has built. */
export function peerFor<P extends object>(
  Class: { prototype: P },
  core: PeerCore,
  scope?: SendScope,
): P {
  return bindHandle(Object.create(Class.prototype) as P, { core, scope });
}

export function handleOf(peer: object): Handle {
  return (peer as { [HANDLE]: () => Handle })[HANDLE]();
}

export function coreOf(peer: object): PeerCore {
  return handleOf(peer).core;
}

export function scopeOf(peer: object): SendScope {
  const { scope, core } = handleOf(peer);
  return scope ?? core.defaultScope;
}

/**
 * Names that other code reads on any object, and often calls: `await`, `JSON.stringify`, test
 * runners' matchers, React, Vue and Immutable. They must not look like methods.
 */
const PROBED_NAMES = /^(then|toJSON|asymmetricMatch|\$\$typeof|__v_\w+|@@.+)$/;

const DESCRIPTION = '[object RemoteMethods]';

type Request = (method: string, ...args: unknown[]) => unknown;

/** The object behind `peer.remote`: each of its members calls the method of that name. */
export function createRemote(request: Request): object {
  return new Proxy(
    {},
    {
      get(_, name) {
        if (name === Symbol.toPrimitive) return () => DESCRIPTION;
        if (typeof name === 'symbol' || PROBED_NAMES.test(name)) return undefined;
        // With no params, or with a locale or an encoding, these are a conversion to text.
        const converts = name === 'toString' || name === 'valueOf' || name === 'toLocaleString';
        if (!converts) return createMember(request, name);
        return (...args: unknown[]) =>
          typeof args[0] !== 'object' ? DESCRIPTION : request(name, ...args);
      },
    },
  );
}

/**
 * Only the other end knows whether `path` is a method or a group, so a member is both. It keeps what
 * every function has, such as `apply` and `length`, or a debouncer could not wrap it.
 */
function createMember(request: Request, path: string): object {
  return new Proxy((...args: unknown[]) => request(path, ...args), {
    get(call, name): unknown {
      if (typeof name === 'symbol' || name in call) return Reflect.get(call, name);
      return PROBED_NAMES.test(name) ? undefined : createMember(request, `${path}.${name}`);
    },
  });
}
