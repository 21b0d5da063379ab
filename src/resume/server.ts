import { nanoid } from 'nanoid';
import type { Extension } from '../peer/extension.js';
import { ErrorCode } from '../protocol/errors.js';
import {
  CLOSE_ABNORMAL,
  CLOSE_GOING_AWAY,
  type CloseInfo,
  isAbnormalClose,
} from '../transport/close-codes.js';
import { keepAliveMessage } from '../transport/heartbeat.js';
import type {
  ResumeCallbacks,
  ServerTransport,
  SessionStore,
  SessionStoreSettings,
} from '../transport/session.js';
import type {
  SocketListener,
  SocketTransport,
  Transport,
  TransportListener,
} from '../transport/transport.js';
import { type Cancel, ignore } from '../util/async.js';
import type { Frame } from '../util/bytes.js';
import { PackedQueue } from '../util/packed-queue.js';
import { startTimer } from '../util/timers.js';
import {
  parseResumeRequest,
  type ResumeRequest,
  type ResumeResponse,
  stripResumeFlag,
} from './handshake.js';
import { ReplayBuffer } from './replay-buffer.js';

/** What all the sessions of a server share. */
export interface SessionTable {
  readonly settings: SessionStoreSettings;
  readonly byToken: Map<unknown, ServerSession>;
  /**
   * Records what is kept for a disconnected session, or with `undefined` that it no longer is one.
   * This may end the oldest sessions, and among them this one.
   */
  setKeptBytes(session: ServerSession, bytes: number | undefined): void;
  /** A client sent `token` on a socket that already has a new peer. */
  onLateToken(socket: SocketTransport, token: unknown, identity: unknown): void;
}

/** With this, acks are about one frame in five hundred, and little is kept that has arrived. */
const ACK_BYTES = 0x8000;
/** 192 bits. */
const TOKEN_LENGTH = 32;

/**
 * The transport of a server's peer. It behaves as its socket does, unless the client's first frame
 * asks for resume. Then it outlives a lost socket, and takes the client's next one in its place.
 */
export class ServerSession implements Transport, SocketListener {
  readonly #table: SessionTable;
  readonly #identity: unknown;
  #listener!: TransportListener;
  #socket: SocketTransport | undefined;
  #sawFirstFrame = false;
  #resumable?:
    { response: Omit<ResumeResponse, 'received'>; buffer: ReplayBuffer<PackedQueue> } | undefined;
  /** Set while we wait for the client to come back. */
  #stopExpiry?: Cancel | undefined;

  constructor(socket: SocketTransport, table: SessionTable, identity: unknown) {
    this.#socket = socket;
    this.#table = table;
    this.#identity = identity;
  }

  get listener(): TransportListener {
    return this.#listener;
  }

  get writable(): boolean {
    return !!this.#socket?.writable;
  }

  get buffered(): number {
    const unsent = this.#socket?.buffered ?? 0;
    return this.#resumable ? Math.max(unsent, this.#resumable.buffer.backlog) : unsent;
  }

  attach(listener: TransportListener): void {
    this.#listener = listener;
    this.#socket!.attach(this);
  }

  send(frame: Frame): void {
    this.#resumable?.buffer.record(frame);
    this.#socket!.send(frame);
  }

  flush(): void {
    this.#socket?.flush();
  }

  canQueue(queuedBytes: number): boolean {
    if (!this.#stopExpiry) return true;
    const { maxBytes } = this.#table.settings.resume!;
    const keptBytes = this.#resumable!.buffer.bytes + queuedBytes;
    if (keptBytes <= maxBytes) this.#table.setKeptBytes(this, keptBytes);
    else this.#end({ code: CLOSE_ABNORMAL, reason: `Over resume.maxBytes (${maxBytes})` });
    return this.#resumable !== undefined;
  }

  setPaused(paused: boolean): boolean {
    // Without a socket nothing is read, and the peer asks again when the next one opens.
    return !this.#socket || !!this.#socket.setPaused?.(paused);
  }

  keepAlive(): void {
    const socket = this.#socket;
    if (!socket?.writable) return;
    if (socket.pong && !socket.hasStandardEnd) socket.pong();
    else this.send(keepAliveMessage(this.#table.settings.encoder));
  }

  roundTrip(done: () => void): boolean {
    return this.#socket?.roundTrip?.(done) ?? false;
  }

  fail(closeInfo: CloseInfo): void {
    if (this.#socket) this.#socket.fail(closeInfo);
    else this.#end(closeInfo);
  }

  close(code: number, reason: string): Promise<void> {
    if (code === CLOSE_GOING_AWAY && this.writable) this.#resumable?.buffer.sendLastAck();
    this.#forget();
    return this.#socket?.close(code, reason) ?? Promise.resolve();
  }

  belongsTo(identity: unknown): boolean {
    return this.#table.settings.isSameIdentity(this.#identity, identity);
  }

  /** Ends a session whose client has started another, and so will not come back to this one. */
  abandon(reason: string): void {
    this.#dropOldSocket();
    this.#end({ code: CLOSE_ABNORMAL, reason });
  }

  /** Moves to a new socket, if it is the same user's and we have every frame that it missed. */
  resume(
    socket: SocketTransport,
    request: ResumeRequest,
    identity: unknown,
    beforeOpen: () => void,
  ): boolean {
    const { buffer } = this.#resumable!;
    if (!this.belongsTo(identity) || !buffer.acknowledge(request.received)) return false;
    this.#dropOldSocket();
    this.#stopWaiting();
    this.#socket = socket;
    buffer.cancelPendingAck();
    socket.setListener(this);
    this.#respond(request);
    for (const frame of buffer.frames) socket.send(frame);
    beforeOpen();
    if (this.writable) this.#listener.onOpen(true);
    return true;
  }

  onOpen(): void {
    this.#listener.onOpen(false);
  }

  onMessage(frame: Frame): void {
    if (!this.#sawFirstFrame) {
      this.#sawFirstFrame = true;
      const request = parseResumeRequest(frame);
      if (request) return this.#makeResumable(request);
    }
    if (!this.#resumable || this.#resumable.buffer.receive(frame)) this.#listener.onMessage(frame);
  }

  onClose(closeInfo: CloseInfo): void {
    if (!this.#resumable || !isAbnormalClose(closeInfo)) return this.#end(closeInfo);
    const { buffer } = this.#resumable;
    const expired = { code: CLOSE_ABNORMAL, reason: 'The resume window has passed' };
    this.#stopExpiry = startTimer(this.#table.settings.resume!.window, () => this.#end(expired));
    this.#socket = undefined;
    buffer.cancelPendingAck();
    if (!this.canQueue(0)) return;
    buffer.frames.packAll();
    this.#listener.onDisconnect(closeInfo);
  }

  #makeResumable(request: ResumeRequest): void {
    const { resume, encoder } = this.#table.settings;
    if (!resume) {
      const off = { code: ErrorCode.MethodNotFound, message: 'Resume is off' };
      return this.#socket!.send(encoder.error(request.id, off));
    }
    const token = nanoid(TOKEN_LENGTH);
    // Frames that have arrived but are not acknowledged must not use up most of `maxBytes`.
    const ackBytes = Math.min(ACK_BYTES, Math.ceil(resume.maxBytes / 4));
    const sendAck = (ack: string): void => this.#socket?.send(ack);
    const buffer = new ReplayBuffer(new PackedQueue(), ackBytes, encoder, sendAck);
    this.#resumable = { response: { token, window: resume.window, ackBytes }, buffer };
    this.#table.byToken.set(token, this);
    const socket = this.#socket!;
    this.#respond(request);
    this.#table.onLateToken(socket, request.token, this.#identity);
  }

  /** The socket may be half open. We stop listening first, or its end would count as a new loss. */
  #dropOldSocket(): void {
    this.#socket?.setListener();
    this.#socket?.terminate({ code: CLOSE_ABNORMAL, reason: 'Replaced' });
    this.#socket = undefined;
  }

  #respond({ id }: ResumeRequest): void {
    const { response, buffer } = this.#resumable!;
    const result = { ...response, received: buffer.received };
    this.#socket!.send(this.#table.settings.encoder.result(id, result));
  }

  #end(closeInfo: CloseInfo): void {
    this.#forget();
    this.#listener.onClose(closeInfo);
  }

  #forget(): void {
    this.#table.byToken.delete(this.#resumable?.response.token);
    this.#resumable?.buffer.cancelPendingAck();
    this.#resumable = undefined;
    this.#stopWaiting();
  }

  #stopWaiting(): void {
    this.#stopExpiry?.();
    this.#stopExpiry = undefined;
    this.#table.setKeptBytes(this, undefined);
  }
}

/** How long, in ms, a client whose URL has the resume flag has to send its token. */
const TOKEN_TIMEOUT = 10_000;

const FLAG_LOST = 'The client came back without rpc.resume in its URL';

/** The server's half of resume, which a server adds to the extensions. */
export const serverResumeExtension: Extension = {
  createSessionStore: (settings) => new ResumableSessionStore(settings),
};

/** Finds the session that a returning client asks for, and bounds what is kept for all of them. */
class ResumableSessionStore implements SessionStore, SessionTable {
  readonly settings: SessionStoreSettings;
  readonly byToken = new Map<unknown, ServerSession>();
  /** What is kept for each disconnected session, in the order that they were disconnected. */
  readonly #disconnected = new Map<ServerSession, number>();
  #keptTotal = 0;
  /** Sockets that have yet to send their token. */
  #awaitingToken = 0;
  /** The sockets whose URL had the resume flag. */
  readonly #flagged = new WeakSet<SocketTransport>();
  #warnedOfLostFlag = false;

  constructor(settings: SessionStoreSettings) {
    this.settings = settings;
  }

  get reservedPlaces(): number {
    return this.byToken.size - this.#awaitingToken;
  }

  stripResumeFlag(url: string): string | undefined {
    return stripResumeFlag(url);
  }

  open(socket: SocketTransport, identity: unknown): ServerTransport {
    return new ServerSession(socket, this, identity);
  }

  setKeptBytes(session: ServerSession, bytes: number | undefined): void {
    this.#keptTotal += (bytes ?? 0) - (this.#disconnected.get(session) ?? 0);
    if (bytes === undefined) return void this.#disconnected.delete(session);
    this.#disconnected.set(session, bytes);
    const { maxTotalBytes } = this.settings.resume!;
    if (this.#keptTotal <= maxTotalBytes) return;
    const reason = `Over resume.maxTotalBytes (${maxTotalBytes})`;
    for (const oldest of this.#disconnected.keys()) {
      if (this.#keptTotal <= maxTotalBytes) break;
      oldest.fail({ code: CLOSE_ABNORMAL, reason });
    }
  }

  onLateToken(socket: SocketTransport, token: unknown, identity: unknown): void {
    const stale = this.byToken.get(token);
    // With the flag, the session has had its chance in `resume`, and refused this client.
    if (this.#flagged.has(socket) || !stale?.belongsTo(identity)) return;
    stale.abandon(FLAG_LOST);
    if (this.#warnedOfLostFlag) return;
    this.#warnedOfLostFlag = true;
    console.warn(
      `wirepeer: ${FLAG_LOST}, so its session could not be resumed. ` +
        'A proxy has probably dropped the query string: make it pass the query on.',
    );
  }

  resume(socket: SocketTransport, identity: unknown, callbacks: ResumeCallbacks): void {
    this.#flagged.add(socket);
    this.#awaitingToken++;
    const stopTimer = startTimer(TOKEN_TIMEOUT, () =>
      socket.terminate({ code: CLOSE_ABNORMAL, reason: 'No token came' }),
    );
    const stopWaiting = (): void => {
      this.#awaitingToken--;
      stopTimer();
      socket.setListener();
    };
    socket.attach({
      onOpen: ignore,
      onClose: stopWaiting,
      onMessage: (frame) => {
        stopWaiting();
        const request = parseResumeRequest(frame);
        const session = request && this.byToken.get(request.token);
        const onResume = (): void => callbacks.onResume(session!);
        if (!session?.resume(socket, request!, identity, onResume)) callbacks.onFailure(frame);
      },
    });
  }
}
