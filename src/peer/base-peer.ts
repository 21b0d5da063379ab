import { nanoid } from 'nanoid/non-secure';
import type { CallContext, CallHandler, CallMiddleware } from '../dispatch/call.js';
import type { Features } from '../dispatch/dispatcher.js';
import type { RequestBuilder } from '../protocol/builders.js';
import { createNotification, createRequest, PING } from '../protocol/messages.js';
import type { Schema } from '../protocol/schema.js';
import { chosenClose, CLOSE_NORMAL, type CloseInfo } from '../transport/close-codes.js';
import { createTransport } from '../transport/create-transport.js';
import type { Socket } from '../transport/socket.js';
import type { Transport } from '../transport/transport.js';
import type { Frame } from '../util/bytes.js';
import { assert, warnOfUnknownOptions } from '../util/checks.js';
import { microtask } from '../util/timers.js';
import { NO_OPTIONS, type RequestOptions } from './call-options.js';
import type {
  AnyGroups,
  Args,
  CallName,
  LocalHandler,
  LocalListener,
  MethodName,
  RemoteMethods,
  Result,
  StreamHint,
  Untyped,
  WrongName,
} from './contract.js';
import { coreOf, handleOf, PeerCore, type PeerOwner, scopeOf } from './core.js';
import type { AnyListener, ErrorListener, Listener, PeerEvents, PeerState } from './events.js';
import { type AnyPeerOptions, peerOptionNames, peerSettings } from './options.js';
import { createRemote } from './remote.js';
import type { Connection, PeerSettings, Session } from './session.js';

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
  constructor(socket: Socket, options: AnyPeerOptions, features: Features) {
    warnOfUnknownOptions('new Peer()', options, peerOptionNames());
    new AdoptedSocket(this, socket, peerSettings(options, 'socket', features), options.data);
    const core = coreOf(this);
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
  get remote(): StreamHint<Remote> & RemoteMethods<Remote> & AnyGroups<Remote> {
    return (handleOf(this).remote ??= createRemote((method, ...args) =>
      (this as BasePeer).request(method, ...(args as [])),
    )) as StreamHint<Remote> & RemoteMethods<Remote> & AnyGroups<Remote>;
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
      const handle = handleOf(this);
      return handle.core.call(createRequest(method, params), options, scopeOf(handle));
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
    const handle = handleOf(this);
    return handle.core.notify(createNotification(method, params), scopeOf(handle));
  }

  /** Sends a builder's message, giving a request an id if it has none. */
  async send<S extends Schema | undefined = undefined>(
    builder: RequestBuilder,
    options: RequestOptions<S> = NO_OPTIONS,
  ): Promise<Result<Untyped, string, S>> {
    assert('attribute' in builder, 'send() takes a RequestBuilder or a BatchBuilder');
    const handle = handleOf(this);
    const result = await handle.core.call(builder.toOutbound(), options, scopeOf(handle));
    return result as Result<Untyped, string, S>;
  }

  /** Serves requests and notifications of this name. Returns a function that stops it. */
  register<M extends MethodName<Local>>(
    name: M,
    handler: LocalHandler<Local, M, CallContext<this>>,
  ): () => void {
    return coreOf(this).handlers.register(name, handler as CallHandler);
  }

  /** Listens for notifications of this name, beside any others. Returns a function that stops it. */
  onNotification<M extends CallName<Local>>(
    name: M,
    listener: LocalListener<Local, M, CallContext<this>>,
  ): () => void {
    return coreOf(this).handlers.listen(name, listener as CallHandler);
  }

  /**
   * Adds middleware around every inbound request, notification and stream. Returns a function
   * that removes it.
   *
   * @example peer.use((context, next) => (allowed(context) ? next() : Promise.reject(forbidden)));
   */
  use(middleware: CallMiddleware<CallContext<this>>): () => void {
    return coreOf(this).handlers.use(middleware as CallMiddleware);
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
    return coreOf(this).outbox.drain(scopeOf(handleOf(this)));
  }

  /** Ends the peer for good: pending calls reject at once, and what was written is flushed. */
  async close(code: number = CLOSE_NORMAL, reason: string = ''): Promise<void> {
    return coreOf(this).close(chosenClose(code, reason));
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}

/** The connection of a peer that was given its socket. The two end together. */
class AdoptedSocket implements Connection, PeerOwner {
  readonly transport: Transport;
  readonly session: Session;
  readonly #core: PeerCore;

  constructor(peer: object, socket: Socket, settings: PeerSettings, data: unknown) {
    this.transport = createTransport(socket, settings);
    this.#core = new PeerCore(peer, settings, data, this);
    this.session = this.#core.session;
    this.session.connect(this);
    this.transport.attach(this);
  }

  onOpen(): void {
    this.session.open(false);
  }

  onMessage(frame: Frame): void {
    this.session.receive(frame);
  }

  onClose(closeInfo: CloseInfo): void {
    this.#core.end(closeInfo);
  }

  onPeerClose(_: PeerCore, closeInfo: CloseInfo): Promise<void> {
    return this.transport.close(closeInfo);
  }

  keepAlive(): void {
    if (!this.transport.isPipe) this.session.sendControl(PING, '[]');
  }

  /** The other end may be a server that takes neither kind of ping. */
  roundTrip(): boolean {
    return false;
  }
}
