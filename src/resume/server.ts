// The server's half of resume: the sessions that a client may come back to.

import { nanoid } from 'nanoid';
import type { Connection, Replay, Session } from '../peer/session.js';
import { ErrorCode } from '../protocol/errors.js';
import { CLOSE_ABNORMAL } from '../transport/close-codes.js';
import type { Cancel } from '../util/async.js';
import type { Frame } from '../util/bytes.js';
import { PackedQueue } from '../util/packed-queue.js';
import { startTimer } from '../util/timers.js';
import type { ResumeRequest, ResumeResponse } from './handshake.js';
import { ReplayBuffer } from './replay-buffer.js';

/** With this, acks are about one frame in five hundred, and little is kept that has arrived. */
const ACK_BYTES = 0x8000;
/** 192 bits. */
const TOKEN_LENGTH = 32;

const FLAG_LOST = 'The client came back without rpc.resume in its URL';

export interface ResumeLimits {
  readonly window: number;
  readonly maxBytes: number;
  readonly maxTotalBytes: number;
}

/** Whose a session is. server/identity.ts implements it. */
export interface SessionUser {
  /** What the client is told. */
  readonly fingerprint: string | undefined;
  equals(other: this): boolean;
}

/** Finds the session that a returning client asks for, and bounds what is kept for all of them. */
export class SessionStore {
  /** Absent if the server's `resume` option is off. */
  readonly #limits: ResumeLimits | undefined;
  readonly #byToken = new Map<unknown, ServerReplay>();
  /** What is kept for each suspended session, in the order that they were cut. */
  readonly #suspended = new Map<ServerReplay, number>();
  #keptTotal = 0;
  #warnedOfLostFlag = false;

  constructor(limits: ResumeLimits | undefined) {
    this.#limits = limits;
  }

  get size(): number {
    return this.#byToken.size;
  }

  /** Answers the request of a client that has been given a new `session`. */
  grant(session: Session, request: ResumeRequest, user: SessionUser): void {
    if (!this.#limits) {
      const off = { code: ErrorCode.MethodNotFound, message: 'Resume is off' };
      const { encoder } = session.owner.settings;
      return session.connection!.transport.send(encoder.error(request.id, off));
    }
    const replay = new ServerReplay(this, this.#limits, session, request, user);
    this.#byToken.set(replay.token, replay);
    session.setReplay(replay);
    replay.answer(request);
  }

  /**
   * The session that a client asks for, if it is the same user's and we have every frame that it
   * has missed.
   */
  find(request: ResumeRequest, user: SessionUser): ServerReplay | undefined {
    const replay = this.#byToken.get(request.token);
    return replay?.user.equals(user) && replay.acknowledge(request) ? replay : undefined;
  }

  /** Ends a session whose client came back with no flag in its URL, and so has been given another. */
  abandon({ token }: ResumeRequest, user: SessionUser): void {
    const replay = this.#byToken.get(token);
    if (!replay?.user.equals(user)) return;
    const closeInfo = { code: CLOSE_ABNORMAL, reason: FLAG_LOST };
    replay.session.connection?.transport.terminate(closeInfo);
    replay.session.end(closeInfo);
    if (this.#warnedOfLostFlag) return;
    this.#warnedOfLostFlag = true;
    console.warn(
      `wirepeer: ${FLAG_LOST}, so its session could not be resumed. ` +
        'A proxy has probably dropped the query string: make it pass the query on.',
    );
  }

  /**
   * Records what is kept for a suspended session, or with `undefined` that it no longer is one. This
   * may end the oldest sessions, and among them this one.
   */
  setKeptBytes(replay: ServerReplay, bytes: number | undefined): void {
    this.#keptTotal += (bytes ?? 0) - (this.#suspended.get(replay) ?? 0);
    if (bytes === undefined) return void this.#suspended.delete(replay);
    this.#suspended.set(replay, bytes);
    const { maxTotalBytes } = this.#limits!;
    for (const { session } of this.#suspended.keys()) {
      if (this.#keptTotal <= maxTotalBytes) break;
      session.end({ code: CLOSE_ABNORMAL, reason: `Over resume.maxTotalBytes (${maxTotalBytes})` });
    }
  }

  forget(replay: ServerReplay): void {
    this.#byToken.delete(replay.token);
  }
}

/** What a server keeps of one session, so that it outlives a lost socket. */
export class ServerReplay implements Replay {
  readonly token = nanoid(TOKEN_LENGTH);
  readonly session: Session;
  readonly user: SessionUser;
  /** What the client said of itself when it asked for the session. */
  readonly request: ResumeRequest;
  /** Set when the server begins to close, if the client will then dial another at once. */
  isHandedOver = false;
  readonly #store: SessionStore;
  readonly #limits: ResumeLimits;
  readonly #buffer: ReplayBuffer<PackedQueue>;
  /** Set while we wait for the client to come back. */
  #stopExpiry?: Cancel | undefined;

  constructor(
    store: SessionStore,
    limits: ResumeLimits,
    session: Session,
    request: ResumeRequest,
    user: SessionUser,
  ) {
    const sendAck = (ack: string): void => session.connection?.transport.send(ack);
    const { encoder } = session.owner.settings;
    this.session = session;
    this.user = user;
    this.request = request;
    this.#store = store;
    this.#limits = limits;
    this.#buffer = new ReplayBuffer(new PackedQueue(), ackBytesFor(limits), encoder, sendAck);
  }

  get backlog(): number {
    return this.#buffer.backlog;
  }

  record(frame: Frame): void {
    this.#buffer.record(frame);
  }

  receive(frame: Frame): boolean {
    return this.#buffer.receive(frame);
  }

  canKeep(queuedBytes: number): boolean {
    if (!this.#stopExpiry) return true;
    const { maxBytes } = this.#limits;
    const keptBytes = this.#buffer.bytes + queuedBytes;
    if (keptBytes <= maxBytes) this.#store.setKeptBytes(this, keptBytes);
    else this.session.end({ code: CLOSE_ABNORMAL, reason: `Over resume.maxBytes (${maxBytes})` });
    return this.session.state !== 'ended';
  }

  suspend(): void {
    const expired = { code: CLOSE_ABNORMAL, reason: 'The resume window has passed' };
    this.#stopExpiry = startTimer(this.#limits.window, () => this.session.end(expired));
    this.#buffer.cancelPendingAck();
    if (this.canKeep(0)) this.#buffer.frames.packAll();
  }

  /** Returns `false` if we no longer have all that the client has missed. */
  acknowledge({ received }: ResumeRequest): boolean {
    return this.#buffer.acknowledge(received);
  }

  /** Answers on the client's new connection, and sends again what it has missed. */
  moveTo(connection: Connection, request: ResumeRequest): void {
    const old = this.session.connection;
    this.#stopWaiting();
    this.#buffer.cancelPendingAck();
    this.session.connect(connection);
    // It may be half open.
    old?.transport.terminate({ code: CLOSE_ABNORMAL, reason: 'Replaced' });
    this.answer(request);
    for (const frame of this.#buffer.frames) connection.transport.send(frame);
  }

  answer({ id }: ResumeRequest): void {
    const { token, user, session } = this;
    const result: ResumeResponse = {
      token,
      window: this.#limits.window,
      ackBytes: ackBytesFor(this.#limits),
      received: this.#buffer.receivedCount,
      ...(user.fingerprint && { user: user.fingerprint }),
    };
    session.connection!.transport.send(session.owner.settings.encoder.result(id, result));
  }

  /** Tells the client that we will read no more, so that it may send the rest to another server. */
  sendLastAck(): void {
    this.#buffer.sendLastAck();
  }

  end(): [] {
    this.#store.forget(this);
    this.#buffer.cancelPendingAck();
    this.#stopWaiting();
    return [];
  }

  #stopWaiting(): void {
    this.#stopExpiry?.();
    this.#stopExpiry = undefined;
    this.#store.setKeptBytes(this, undefined);
  }
}

/** Whether a peer's client may be on another server too, where it gets the broadcasts from now on. */
export function isHandedOver({ session }: { readonly session: Session }): boolean {
  return (session.replay as ServerReplay | undefined)?.isHandedOver === true;
}

/** Frames that have arrived but are not acknowledged must not use up most of `maxBytes`. */
function ackBytesFor({ maxBytes }: ResumeLimits): number {
  return Math.min(ACK_BYTES, Math.ceil(maxBytes / 4));
}
