import { BackPressure } from '../dispatch/back-pressure.js';
import type { Reply } from '../dispatch/call.js';
import { InboundDispatcher } from '../dispatch/dispatcher.js';
import type { DispatchHooks } from '../dispatch/extension.js';
import { HandlerRegistry } from '../dispatch/handlers.js';
import { CallScheduler, type SchedulerHooks } from '../dispatch/scheduler.js';
import type { Attachment } from '../protocol/codec/encoder.js';
import { ProtocolError, type RpcError } from '../protocol/errors.js';
import { CLOSE_TRY_AGAIN_LATER, type CloseInfo } from '../transport/close-codes.js';
import type { TaggedFrame, Transport, TransportListener } from '../transport/transport.js';
import { Deferred } from '../util/async.js';
import { decodeText, type Frame } from '../util/bytes.js';
import { microtask } from '../util/timers.js';
import { ConnectionClosedError } from './errors.js';
import { Emitter, type PeerEvents, type PeerState, type Report } from './events.js';
import type { ExtensionHost, ExtensionState } from './extension.js';
import { CallSender, type OutboundCall, PendingRequests } from './outbox.js';
import { ANY_CONNECTION, type Delivery, SendQueue, type SendScope } from './send-queue.js';
import type { PeerSettings } from './settings.js';

/** What a server adds to the peers that it makes. */
export interface PeerCoreHooks {
  /** Takes the errors for which the peer has no listener. */
  readonly report: Report;
  onClosed?(core: PeerCore): void;
  /** Lets the server's other connections run. */
  readonly nextTurn?: SchedulerHooks['nextTurn'];
  /** As `DispatchHooks.onUselessMessage`. Returns why to close, if it is one too many. */
  checkFlood?(core: PeerCore, length: number): CloseInfo | undefined;
}

/**
 * The internals of a `Peer`. It joins a transport to the parts that each own one piece of state,
 * and takes them all through the connection's states. docs/architecture.md has the diagram.
 */
export class PeerCore implements TransportListener, DispatchHooks, ExtensionHost, SchedulerHooks {
  /** The `Peer` that handlers get as `context.peer`. */
  peer: unknown;
  id?: string;
  data: unknown;
  state: PeerState = 'connecting';

  readonly settings: PeerSettings;
  readonly events: Emitter<PeerEvents>;
  readonly registry: HandlerRegistry;
  readonly sendQueue: SendQueue;
  readonly requests: PendingRequests;
  readonly sender: CallSender;
  readonly onError: Report;
  readonly #transport: Transport;
  readonly #hooks: PeerCoreHooks | undefined;
  /** Both are replaced when a session is lost, so that its handlers cannot reply in the next. */
  #dispatcher!: InboundDispatcher;
  #reply!: Reply;
  #backPressure?: BackPressure;
  #opened?: Deferred;
  /** The scope of the `onOpen` hook, while that runs. */
  #onOpenScope?: SendScope | undefined;
  #isOnOpenOnStack = false;
  #extensionStates?: Map<object, ExtensionState>;

  constructor(transport: Transport, settings: PeerSettings, data: unknown, hooks?: PeerCoreHooks) {
    this.#transport = transport;
    this.#hooks = hooks;
    this.settings = settings;
    this.data = data;
    this.events = new Emitter(hooks?.report, this);
    this.onError = this.events.report;
    this.registry = new HandlerRegistry(settings, this.onError);
    this.sendQueue = new SendQueue(transport, settings, (frame) => this.#onWrite(frame));
    this.requests = new PendingRequests(settings, this.sendQueue, this);
    this.sender = new CallSender(settings, this.requests, this.sendQueue);
    this.#replaceDispatcher();
  }

  get nextTurn(): SchedulerHooks['nextTurn'] {
    return this.#hooks?.nextTurn;
  }

  /** That of the current session. Its notifications may still be waiting after the peer has closed. */
  get dispatcher(): InboundDispatcher {
    return this.#dispatcher;
  }

  /** An extension's state for this peer, which is made on first use. */
  stateOf<State extends object>(extension: { createState(host: ExtensionHost): State }): State {
    const states = (this.#extensionStates ??= new Map<object, ExtensionState>());
    let state = states.get(extension);
    if (!state) states.set(extension, (state = extension.createState(this)));
    return state as State;
  }

  /** The scope of calls made through any handle but that of `onOpen`. */
  get defaultScope(): SendScope {
    // Until the hook first awaits, any call must be its own, even one through the outer handle. If
    // the socket has just failed, such a call waits for the next connection like any other.
    const isHooks = this.#isOnOpenOnStack && this.#transport.writable;
    return (isHooks && this.#onOpenScope) || ANY_CONNECTION;
  }

  /** Starts the transport's events. */
  start(peer: unknown): void {
    this.peer = peer;
    this.#transport.attach(this);
  }

  /** Sends a notification that is already encoded, as a broadcast is, once for all its peers. */
  sendEncoded(frame: Frame): boolean {
    return this.sendQueue.send(frame, 'anyConnection');
  }

  /** Runs the `onOpen` hook with a scope whose calls go ahead of the queue. */
  runOnOpen(hook: (scope: SendScope) => unknown): unknown {
    this.#onOpenScope = { delivery: 'thisConnection' };
    this.#isOnOpenOnStack = true;
    try {
      return hook(this.#onOpenScope);
    } finally {
      this.#isOnOpenOnStack = false;
    }
  }

  ready(): Promise<void> {
    if (this.state === 'open') return Promise.resolve();
    if (this.state !== 'closed') return (this.#opened ??= new Deferred()).promise;
    return Promise.reject(new ConnectionClosedError(this.sendQueue.closeInfo!));
  }

  close(code: number, reason: string): Promise<void> {
    // When it is we who close, the calls that still wait are not wanted.
    this.#dispatcher.scheduler.clear();
    const released = this.#transport.close(code, reason);
    this.onClose({ code, reason });
    return released;
  }

  // The events of the transport.

  onInitialize(): void {
    this.sendQueue.unpause('initializing');
  }

  onOpen(resumed: boolean): void {
    this.#endOnOpenScope('anyConnection');
    if (!resumed) for (const state of this.#states()) state.onSessionStart?.();
    if (!this.sendQueue.unpause('open')) return;
    this.state = 'open';
    this.#backPressure?.update();
    this.#opened?.resolve();
    this.#opened = undefined;
    this.events.emit('open', { resumed });
  }

  onMessage(frame: Frame): void {
    // Read first: a `frame` listener may end the session, and the frame belongs to the old one.
    const dispatcher = this.#dispatcher;
    const reply = this.#reply;
    this.#emitFrame('in', frame);
    if (typeof frame === 'string') return dispatcher.receive(frame, reply);
    const [text, attachment] = this.#split(frame);
    dispatcher.receive(text, reply, attachment);
  }

  onDisconnect(closeInfo: CloseInfo, retry?: { attempt: number; delay: number }): void {
    this.state = 'reconnecting';
    this.sendQueue.pause(closeInfo);
    if (!retry) return;
    this.events.emit('reconnecting', { ...retry, cause: new ConnectionClosedError(closeInfo) });
  }

  onSessionLost(closeInfo: CloseInfo, undelivered: TaggedFrame[] = []): void {
    const dispatcher = this.#dispatcher;
    this.state = 'reconnecting';
    this.#replaceDispatcher();
    this.#backPressure?.stop();
    this.#endOnOpenScope('expired');
    this.sendQueue.onSessionLost(closeInfo);
    for (const state of this.#states()) state.onSessionLost?.(undelivered);
    this.requests.onSessionLost(closeInfo);
    this.#abortHandlers(dispatcher, closeInfo);
  }

  onClose(closeInfo: CloseInfo): void {
    if (this.state === 'closed') return;
    this.state = 'closed';
    this.#backPressure?.stop();
    this.#backPressure = undefined;
    this.sendQueue.close(closeInfo);
    this.requests.close(closeInfo);
    for (const state of this.#states()) state.onClose?.(closeInfo);
    this.#opened?.reject(new ConnectionClosedError(closeInfo));
    this.#hooks?.onClosed?.(this);
    this.#abortHandlers(this.#dispatcher, closeInfo);
    // In a microtask, so that `peer.close()` followed by `peer.once('close', …)` works.
    const { code, reason } = closeInfo;
    microtask(() => this.events.emit('close', { code, reason }));
  }

  // The events of the dispatcher and of the pending requests.

  onNotification(params: unknown, size: number): void {
    if (!this.#extensionStates) return;
    for (const state of this.#states()) state.onNotification?.(params, size);
  }

  onErrorWithoutId(error: RpcError): boolean {
    return [...this.#states()].some((state) => state.onErrorWithoutId?.(error));
  }

  onShutdownRefusal(call: OutboundCall): boolean {
    return [...this.#states()].some((state) => state.onShutdownRefusal?.(call));
  }

  onViolation(violation: ProtocolError): void {
    this.events.emit('protocolError', violation);
  }

  onOverload({ message }: RpcError): void {
    this.#transport.fail({ code: CLOSE_TRY_AGAIN_LATER, reason: message });
  }

  onUselessMessage(length: number): void {
    const closeInfo = this.#hooks?.checkFlood?.(this, length);
    if (closeInfo) void this.close(closeInfo.code, closeInfo.reason);
  }

  onWaitingChange(): void {
    if (this.state !== 'closed') this.#getBackPressure().update();
  }

  // What extensions may ask for.

  addUnreadBytes(bytes: number): boolean {
    if (this.state === 'closed') return true;
    // Only a server pauses for unread items. A client would stall its other calls by it.
    return this.#getBackPressure().addUnreadBytes(bytes, this.#hooks !== undefined);
  }

  onExpectInput(): void {
    this.#backPressure?.onExpectInput();
  }

  roundTrip(done: () => void): boolean {
    return this.#transport.roundTrip?.(done) ?? false;
  }

  #getBackPressure(): BackPressure {
    return (this.#backPressure ??= new BackPressure(
      this.#transport,
      this.settings.limits,
      this.settings.keepAliveInterval,
      {
        scheduler: () => this.#dispatcher.scheduler,
        onStuck: () => [...this.#states()].forEach((state) => state.onStuck?.()),
        expectsInput: () =>
          this.requests.size > 0 || [...this.#states()].some((state) => state.expectsInput),
      },
    ));
  }

  #onWrite(frame: Frame): void {
    this.onExpectInput();
    this.#emitFrame('out', frame);
  }

  #states(): Iterable<ExtensionState> {
    return this.#extensionStates?.values() ?? [];
  }

  /** The hook may keep its handle, whose later calls then have this delivery. */
  #endOnOpenScope(delivery: Delivery): void {
    if (this.#onOpenScope) this.#onOpenScope.delivery = delivery;
    this.#onOpenScope = undefined;
  }

  /** Must come last in a change of state: it runs user code, which has to see the new state. */
  #abortHandlers(dispatcher: InboundDispatcher, closeInfo: CloseInfo): void {
    dispatcher.runner.end(new ConnectionClosedError(closeInfo));
    if (closeInfo.cause instanceof ProtocolError) this.onViolation(closeInfo.cause);
  }

  #replaceDispatcher(): void {
    const scheduler = new CallScheduler(this.settings, this);
    const dispatcher = new InboundDispatcher(this.settings, this.registry, this, scheduler);
    this.#dispatcher = dispatcher;
    this.#reply = (frame) => {
      if (frame && this.#dispatcher === dispatcher) this.sendQueue.send(frame, 'thisConnection');
    };
  }

  #emitFrame(direction: 'in' | 'out', frame: Frame): void {
    if (!this.events.has('frame')) return;
    const text = typeof frame === 'string' ? frame : this.#split(frame)[0];
    this.events.emit('frame', { direction, text });
  }

  #split(frame: Uint8Array): [text: string, attachment?: Attachment] {
    return this.settings.values?.split(frame) ?? [decodeText(frame)];
  }
}
