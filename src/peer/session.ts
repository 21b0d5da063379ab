import { BackPressure, type BackPressureHost } from '../dispatch/back-pressure.js';
import type { Reply } from '../dispatch/call.js';
import {
  type DispatchSettings,
  FrameDispatcher,
  type PendingRequests,
} from '../dispatch/dispatcher.js';
import type { HandlerRegistry, ReportError } from '../dispatch/handlers.js';
import type { Inbox, InboxHost } from '../dispatch/inbox.js';
import { CallScheduler } from '../dispatch/scheduler.js';
import type { Attachment } from '../protocol/codec/encoder.js';
import { ProtocolError, type RpcError, type Violation } from '../protocol/errors.js';
import { overLimit } from '../protocol/limits.js';
import { createRequest, type OutboundMessage, PING } from '../protocol/messages.js';
import { type CloseInfo, overloaded } from '../transport/close-codes.js';
import {
  ROUND_TRIP_TIMEOUT,
  type Transport,
  type TransportListener,
  type TransportSettings,
} from '../transport/transport.js';
import { IS_BROWSER_BUILD } from '../util/build.js';
import { decodeText, type Frame } from '../util/bytes.js';
import type { JsonObject } from '../util/objects.js';
import { ConnectionClosedError } from './errors.js';
import type { Emitter, PeerEvents } from './events.js';
import type { Interceptor } from './interceptors.js';
import type {
  CallsOfFrame,
  Outbox,
  OutboxSession,
  OutboxSettings,
  Scope,
  SentFrame,
} from './outbox.js';

/** Less than this is not counted as unsent in a server's `maxTotalBytes`. One pack may be as much. */
const NOTABLE_BYTES = 0x5000;

/** A peer's options, checked and completed with defaults. All the peers of a server share one. */
export interface PeerSettings extends DispatchSettings, TransportSettings, OutboxSettings {
  readonly interceptors: readonly Interceptor[];
  /** The longest time, in ms, between keepalives to a sender that is being slowed. */
  readonly keepAliveInterval: number;
}

/**
 * - `new`: it has no connection yet, or one that is still opening or making its handshakes.
 * - `initializing`: a client's `onOpen` is running. Only what is tied to the session is written.
 * - `open`: everything is written.
 * - `draining`: its server is closing. What runs in it may finish, and new calls go to the next.
 * - `suspended`: its connection was cut, and resume may bring another.
 * - `ended`: the other end has forgotten it, or the peer has closed.
 */
export type SessionState = 'new' | 'initializing' | 'open' | 'draining' | 'suspended' | 'ended';

/** A socket, with what a client, a server or `new Peer` does for it. It drives its session. */
export interface Connection extends TransportListener {
  readonly transport: Transport;
  readonly session: Session | undefined;
  /** Sends something that shows the other end's heartbeat that we are alive. */
  keepAlive(): void;
  /** Calls `done` once all that was sent has arrived. Returns `false` if it has no way to ask. */
  roundTrip(done: () => void): boolean;
}

/** What resume keeps of a session, so that it can go on over another connection. */
export interface Replay {
  /** Bytes that were sent and are not acknowledged yet, as far as they count as back-pressure. */
  readonly backlog: number;
  /** Takes each frame before it is written. `calls` is given if it may go to another session. */
  record(frame: Frame, calls?: CallsOfFrame): void;
  /** Takes each frame that arrives. Returns `false` if it was an ack, and so is not for the peer. */
  receive(frame: Frame): boolean;
  /** Returns `false` if it has ended the session rather than keep this much more for it. */
  canKeep?(queuedBytes: number): boolean;
  suspend(): void;
  /** Returns the frames that were recorded with `calls`, and are known not to have been read. */
  end(): SentFrame[];
}

/** The `PeerCore` that a session belongs to. */
export interface SessionOwner {
  readonly peer: unknown;
  readonly settings: PeerSettings;
  readonly handlers: HandlerRegistry;
  readonly outbox: Outbox;
  readonly events: Emitter<PeerEvents>;
  onSessionStart(session: Session): void;
  onOpen(resumed: boolean): void;
  onDisconnect(closeInfo: CloseInfo): void;
  /** The session takes no more calls. One that is draining says so again when it ends. */
  onSessionEnd(session: Session, closeInfo: CloseInfo): void;
}

/**
 * One conversation with one other end: the calls that have come in it, and those of ours that were
 * sent in it. Without resume it lasts as long as one connection. Each change of its state is a
 * method here, and docs/architecture.md has them as a table.
 */
export class Session implements InboxHost, PendingRequests, OutboxSession, BackPressureHost {
  readonly owner: SessionOwner;
  readonly #dispatcher: FrameDispatcher;
  #state: SessionState = 'new';
  #closeInfo?: CloseInfo;
  #connection?: Connection | undefined;
  #replay?: Replay | undefined;
  #backPressure?: BackPressure;
  /**
   * Set from a reconnect until the send buffer is back under its limit. Meanwhile the limit is
   * doubled, because a full queue is written on top of all that resume has just sent again.
   */
  #isCatchingUp = false;
  #framesWritten = 0;

  constructor(owner: SessionOwner) {
    const scheduler = new CallScheduler(owner.settings, () => this.backPressure.update());
    this.owner = owner;
    this.#dispatcher = new FrameDispatcher(owner.settings, this, scheduler, this);
  }

  get state(): SessionState {
    return this.#state;
  }

  get isDraining(): boolean {
    return this.#state === 'draining';
  }

  /** Why it ended, once it has. */
  get closeInfo(): CloseInfo | undefined {
    return this.#closeInfo;
  }

  get connection(): Connection | undefined {
    return this.#connection;
  }

  get replay(): Replay | undefined {
    return this.#replay;
  }

  get framesWritten(): number {
    return this.#framesWritten;
  }

  /** Notifications may still be waiting in it after the session has ended. */
  get inbox(): Inbox {
    return this.#dispatcher.inbox;
  }

  /** Made on first use, which on most connections is never. */
  get backPressure(): BackPressure {
    this.#backPressure ??= new BackPressure(this, this.inbox.scheduler, this.owner.settings);
    if (this.#closeInfo) this.#backPressure.end();
    return this.#backPressure;
  }

  /** The scope of calls that may be sent in this session only. */
  tiedScope(): Scope {
    return { userChanges: this.owner.outbox.scope.userChanges, session: this };
  }

  // The changes of state. Those that run the user's code do so last, so that it sees the new state.

  /** Takes a connection, in place of any other. Nothing is written on it until the next change. */
  connect(connection: Connection): void {
    this.#connection = connection;
  }

  /** From now on the session can outlive its connection. */
  setReplay(replay: Replay): void {
    this.#replay = replay;
  }

  /** new → initializing */
  initialize(): void {
    this.#state = 'initializing';
    this.#isCatchingUp = true;
    this.owner.outbox.flush();
  }

  /** new, initializing or suspended → open. An open one too, when its client comes back early. */
  open(resumed: boolean): void {
    // What a feature sends from here goes ahead of the queue.
    if (!resumed) this.owner.onSessionStart(this);
    if (!this.#connection?.transport.writable) return;
    this.#state = 'open';
    this.#isCatchingUp = true;
    this.owner.outbox.onOpen(this);
    // A write may have failed.
    if (!this.writable) return;
    this.#backPressure?.update();
    this.owner.onOpen(resumed);
  }

  /** open → draining */
  drain(closeInfo: CloseInfo): void {
    const { outbox } = this.owner;
    this.#state = 'draining';
    outbox.onDraining(this);
    this.owner.onSessionEnd(this, closeInfo);
    // The answer comes after the refusals of all that we had sent.
    ping(this, defaultPing(), () => outbox.endHold(this));
  }

  /** open → suspended, or to ended if it holds more than resume may keep. */
  suspend(closeInfo: CloseInfo): void {
    this.#state = 'suspended';
    this.#connection = undefined;
    this.#replay!.suspend();
    if (!this.#closeInfo) this.owner.onDisconnect(closeInfo);
  }

  /** Any state → ended. Its connection is left to whoever made that. */
  end(closeInfo: CloseInfo): void {
    if (this.#closeInfo) return;
    this.#state = 'ended';
    this.#closeInfo = closeInfo;
    this.#backPressure?.end();
    const undelivered = this.#replay?.end() ?? [];
    this.owner.onSessionEnd(this, closeInfo);
    this.#connection = this.#replay = undefined;
    this.owner.outbox.onSessionEnd(this, undelivered);
    this.inbox.end(new ConnectionClosedError(closeInfo));
    if (closeInfo.cause instanceof ProtocolError) this.onViolation(closeInfo.cause);
  }

  /** Ends the session over an error, and its connection with it. A client then dials again. */
  fail(closeInfo: CloseInfo): void {
    if (this.#connection) void this.#connection.transport.close(closeInfo);
    else this.end(closeInfo);
  }

  // The way in.

  /** Takes a frame from the connection. Returns as `FrameDispatcher.receive` does. */
  receive(frame: Frame): number {
    // Writing an ack may fail, and cut the connection. The frame has been counted by then, so it
    // will not be sent again: it must be dispatched unless the session has ended too.
    if (this.#replay?.receive(frame) === false || this.#closeInfo) return 0;
    this.#emitFrame('in', frame);
    if (typeof frame === 'string') return this.#dispatcher.receive(frame, this.#reply);
    const [text, attachment] = this.#split(frame);
    return this.#dispatcher.receive(text, this.#reply, attachment);
  }

  get peer(): unknown {
    return this.owner.peer;
  }

  get handlers(): HandlerRegistry {
    return this.owner.handlers;
  }

  get report(): ReportError {
    return this.owner.events.report;
  }

  onViolation(violation: ProtocolError): void {
    this.owner.events.emit('protocolError', violation);
  }

  onOverload({ message }: RpcError): void {
    this.fail(overloaded(message));
  }

  get maxResponses(): number {
    return this.owner.outbox.maxResponses;
  }

  expects(id: unknown): boolean {
    return !!this.owner.outbox.listenerOf(id, this);
  }

  receiveResponse(response: JsonObject, violation: Violation): boolean {
    return this.owner.outbox.receive(response, violation, this);
  }

  get expectsInput(): boolean {
    // With resume, `buffered` includes what is unacknowledged, and acks are input too.
    return this.owner.outbox.size > 0 || this.buffered > 0;
  }

  setPaused(paused: boolean): boolean {
    // Until a handshake is over its answer has to be read, and `open` asks again.
    return !this.#isUp || this.#connection!.transport.setPaused(paused);
  }

  keepAlive(): void {
    if (this.writable) this.#connection!.keepAlive();
  }

  // The way out.

  /** Sends a frame that means nothing in any other session, such as a reply or a stream's item. */
  send(frame: Frame): void {
    this.owner.outbox.sendFrame(frame, this);
  }

  /** Sends a notification under a reserved name. `params` is JSON text. */
  sendControl(method: string, params: string): void {
    this.send(this.owner.settings.encoder.control(method, params));
  }

  get writable(): boolean {
    return this.#isUp && this.#connection!.transport.writable;
  }

  /** Bytes that were written and have not left yet or, with resume, are not acknowledged. */
  get buffered(): number {
    const unsent = this.#connection?.transport.buffered ?? 0;
    return this.#replay ? Math.max(unsent, this.#replay.backlog) : unsent;
  }

  /**
   * Fails the session, and returns `false`, if too much is unsent. It is asked before a write, so
   * that one message may be larger than the limit.
   */
  hasRoom(isFromQueue?: boolean): boolean {
    const { limits } = this.owner.settings;
    const { buffered } = this;
    if (buffered <= limits.maxBufferedBytes) {
      if (!isFromQueue) this.#isCatchingUp = false;
      if (IS_BROWSER_BUILD || buffered < NOTABLE_BYTES) return true;
      // The server may close the connection over it.
      this.inbox.scheduler.account?.onUnsent();
      return this.writable;
    }
    this.flush();
    if (this.buffered <= limits.maxBufferedBytes * (this.#isCatchingUp ? 2 : 1))
      return this.writable;
    this.fail(overloaded(overLimit('maxBufferedBytes', limits)));
    return false;
  }

  /**
   * Asked before a frame is queued, with the size that the queue would then have. `false` means
   * that the session has ended rather than keep so much for a client that is away.
   */
  canKeep(queuedBytes: number): boolean {
    return this.#replay?.canKeep?.(queuedBytes) ?? true;
  }

  /** Only the outbox calls this, on an open socket. Returns `false` if the peer has closed over it. */
  write(frame: Frame, calls?: CallsOfFrame): boolean {
    this.#framesWritten++;
    this.#replay?.record(frame, calls);
    this.#connection!.transport.send(frame);
    if (this.#closeInfo && this.owner.outbox.isClosed) return false;
    if (!IS_BROWSER_BUILD && frame.length >= NOTABLE_BYTES)
      this.inbox.scheduler.account?.onUnsent();
    this.#backPressure?.onExpectInput();
    this.#emitFrame('out', frame);
    return true;
  }

  flush(): void {
    this.#connection?.transport.flush();
  }

  get #isUp(): boolean {
    return this.#state === 'open' || this.#state === 'initializing' || this.isDraining;
  }

  readonly #reply: Reply = (frame) => {
    if (frame) this.owner.outbox.sendFrame(frame, this);
  };

  #emitFrame(direction: 'in' | 'out', frame: Frame): void {
    const { events } = this.owner;
    if (!events.has('frame')) return;
    const text = typeof frame === 'string' ? frame : this.#split(frame)[0];
    events.emit('frame', { direction, text });
  }

  #split(frame: Uint8Array): [text: string, attachment?: Attachment] {
    return this.owner.settings.values?.split(frame) ?? [decodeText(frame)];
  }
}

/** Some servers ignore a request that has no params. */
export const defaultPing = (): OutboundMessage => createRequest(PING, []);

/** Sends a ping. For a heartbeat any frame will do, so without `onAnswer` no reply is awaited. */
export function ping(session: Session, message: OutboundMessage, onAnswer?: () => void): void {
  const { outbox } = session.owner;
  try {
    if (!onAnswer) return outbox.requestAndForget(message, session);
    const listener = { resolve: onAnswer, reject: onAnswer };
    outbox.request(message, { timeout: ROUND_TRIP_TIMEOUT }, listener, session.tiedScope());
  } catch (error) {
    onAnswer?.();
    session.report(error);
  }
}
