import { declineLogin, LoginGate, type LoginOutcome } from '../login/server.js';
import type { PeerCore } from '../peer/core.js';
import type { Report } from '../peer/events.js';
import { type Connection, defaultPing, ping, type Session } from '../peer/session.js';
import { PING } from '../protocol/messages.js';
import { parseResumeRequest, type ResumeRequest } from '../resume/handshake.js';
import type { SessionStore } from '../resume/server.js';
import {
  CLOSE_ABNORMAL,
  CLOSE_POLICY_VIOLATION,
  type CloseInfo,
  isAbnormalClose,
} from '../transport/close-codes.js';
import type { ReadGate } from '../transport/fair-reader.js';
import {
  HEARTBEAT_TIMEOUT,
  HeartbeatMonitor,
  type HeartbeatSchedule,
} from '../transport/heartbeat.js';
import { NodeWsTransport } from '../transport/node-ws.js';
import type { Transport } from '../transport/transport.js';
import { type Cancel, isThenable } from '../util/async.js';
import type { Frame } from '../util/bytes.js';
import { assert } from '../util/checks.js';
import { stateFor } from '../util/collections.js';
import { startTimer, TokenBucket } from '../util/timers.js';
import type { AuthOutcome, AuthResult } from './authenticator.js';
import { ANYONE, type Identity } from './identity.js';
import type { Inlet } from './intake.js';
import type { Account, AccountConnection } from './memory.js';
import type { ServerSettings } from './options.js';

/** How long, in ms, a client whose URL has the resume flag has to send its token. */
const TOKEN_TIMEOUT = 10_000;

const EXPIRY: CloseInfo = { code: CLOSE_ABNORMAL, reason: 'The credentials have expired' };

/** Enough for two full batches of invalid entries, and few enough to cost some 30 ms in all. */
const FLOOD_BURST = 2000;
const FLOOD_PER_SECOND = 200;
/** A long frame costs more to refuse, so it counts once more for each this many characters. */
const LENGTH_PER_MESSAGE = 0x10000;

const FLOOD: CloseInfo = {
  code: CLOSE_POLICY_VIOLATION,
  reason: `Over the limit of invalid messages and stray replies (${FLOOD_BURST}, then ${FLOOD_PER_SECOND} a second)`,
};

/** How many more messages that are invalid, or that answer nothing, a client may send. */
const floodAllowance = stateFor<Session, TokenBucket>(
  () => new TokenBucket(FLOOD_PER_SECOND, FLOOD_BURST),
);

/** The `Connections` of a server, as one of them uses it. */
export interface ConnectionHost {
  readonly settings: ServerSettings;
  readonly sessions: SessionStore;
  readonly report: Report;
  /** Makes a peer, and lists it. */
  addPeer(data: unknown): PeerCore;
  /** Emits `connection`. */
  announce(core: PeerCore): void;
  /** Why a client that could not resume may not have a new peer either, if so. */
  refusalOfNewPeer(): CloseInfo | undefined;
  onPhase(connection: ServerConnection, phase: Phase): void;
  onRelease(connection: ServerConnection): void;
}

/**
 * - `login`: the server has `login`, and the socket has not passed it.
 * - `awaitingToken`: its URL has the resume flag, so its first frame names its session.
 * - `fresh`: it has a new peer, and its first frame may ask for resume.
 * - `open`: its frames go to its session.
 */
export type Phase = 'login' | 'awaitingToken' | 'fresh' | 'open';

/** One socket that a server has accepted: who is at its other end, and which session it carries. */
export class ServerConnection implements Connection, ReadGate, Inlet, AccountConnection {
  readonly transport: Transport;
  readonly #host: ConnectionHost;
  readonly #heartbeat = new HeartbeatMonitor();
  /** Whether its URL has the resume flag. */
  readonly #isResuming: boolean;
  #phase: Phase = 'login';
  /** What the last login gave, or else `authenticate`. */
  #auth: AuthResult;
  #gate?: LoginGate;
  #hasHadMessage = false;
  #session?: Session | undefined;
  #account?: Account;
  /** Whether the transport asks the gate before it passes a message on. */
  #isGated = false;
  #stopTokenTimer?: Cancel;
  #stopExpiry?: Cancel;

  constructor(
    host: ConnectionHost,
    transport: Transport,
    admitted: AuthResult,
    isResuming: boolean,
  ) {
    this.#host = host;
    this.transport = transport;
    this.#auth = admitted;
    this.#isResuming = isResuming;
  }

  get session(): Session | undefined {
    return this.#session;
  }

  /** Without `login` or the resume flag, the connection has a peer when this returns. */
  start(): void {
    const { logIn } = this.#auth;
    const { settings, report } = this.#host;
    this.transport.attach(this);
    this.#isGated = this.transport instanceof NodeWsTransport && this.transport.setGate(this);
    if (!logIn) return this.#onKnown(this.#auth);
    this.#enter('login');
    this.#gate = new LoginGate({
      transport: this.transport,
      encoder: settings.encoder,
      report,
      check: async (...args) => this.#judge(await logIn(...args)),
      deliver: (frame) => this.#receive(frame),
    });
  }

  /** Call it once in each period of the heartbeat. */
  tick(schedule: HeartbeatSchedule): void {
    const { transport, session } = this;
    const action = this.#heartbeat.tick(transport.counters, schedule);
    if (action === 'dead') transport.terminate(HEARTBEAT_TIMEOUT);
    else if (action === 'keepalive' && session?.connection === this) session.keepAlive();
    else if (action !== 'ping') return;
    else if (transport.controlFrames) transport.controlFrames.ping();
    // A socket that has no session yet has a deadline of its own.
    else if (session?.connection === this) ping(session, defaultPing());
  }

  // The events of the socket.

  /** Only a socket that was still connecting when it was accepted has a session by now. */
  onOpen(): void {
    this.#session?.open(false);
  }

  onMessage(frame: Frame): void {
    if (this.#gate) return this.#gate.receive(frame);
    const isFirst = !this.#hasHadMessage;
    this.#hasHadMessage = true;
    if (isFirst && declineLogin(frame, this.transport, this.#host.settings.encoder)) return;
    this.#receive(frame);
  }

  onClose(closeInfo: CloseInfo): void {
    const session = this.#session;
    this.#gate?.stop();
    this.#stopExpiry?.();
    this.#stopTokenTimer?.();
    // Its reader would otherwise go on asking for room, which nothing would release.
    if (this.#isGated) (this.transport as NodeWsTransport).setGate(undefined);
    this.#host.settings.intake.release(this);
    // Its client may have come back on another connection.
    if (session?.connection !== this) return;
    const core = session.owner as PeerCore;
    const isCut = session.replay && isAbnormalClose(closeInfo) && core.state !== 'closed';
    if (isCut) session.suspend(closeInfo);
    else core.end(closeInfo);
  }

  onRelease(): void {
    this.#host.onRelease(this);
  }

  // What the session asks for.

  keepAlive(): void {
    const { controlFrames, isPipe } = this.transport;
    if (controlFrames && !controlFrames.hasStandardEnd) controlFrames.pong();
    else if (!isPipe) this.#session?.sendControl(PING, '[]');
  }

  roundTrip(done: () => void): boolean {
    return this.transport.controlFrames?.roundTrip(done) ?? false;
  }

  // Its part of `maxTotalBytes`.

  mayDeliver(frame: Frame): boolean {
    return this.#account?.mayDeliver(frame) ?? true;
  }

  mayRead(heldBytes: number, messageBytes: number): boolean {
    const { intake } = this.#host.settings;
    if (intake.hold(this, heldBytes, messageBytes) || this.#account?.hasOverdraft) return true;
    // Room is kept only for a message that could then be parsed, or it would be kept for long.
    if (this.#account?.mayTake(messageBytes < Infinity ? messageBytes : heldBytes) ?? true)
      intake.reserve(this, messageBytes);
    return false;
  }

  get isPaused(): boolean {
    return this.transport.counters.paused;
  }

  resumeReading(): void {
    if (this.#isGated) (this.transport as NodeWsTransport).resumeReading();
  }

  evict(): void {
    void this.transport.close(this.#host.settings.budget.overLimit);
  }

  #carry(session: Session): void {
    this.#session = session;
    this.#account = session.inbox.scheduler.account as Account;
    this.#account.connect(this);
  }

  get #identity(): Identity {
    return this.#auth.identity ?? ANYONE;
  }

  #enter(phase: Phase): void {
    this.#phase = phase;
    this.#host.onPhase(this, phase);
  }

  /** Decides on the result of a first login, or of a renewal. */
  #judge(outcome: AuthOutcome): LoginOutcome {
    if ('status' in outcome) return outcome;
    const { identity = ANYONE } = outcome;
    const isFirst = this.#phase === 'login';
    if (!isFirst && !identity.equals(this.#identity)) {
      return { status: 401, reason: 'The credentials are those of another user' };
    }
    // The same token again must not last longer because the clock has been set back meanwhile.
    const { deadline = Infinity } =
      outcome.expiresAt === this.#auth.expiresAt ? this.#auth : outcome;
    const accept = (): void => {
      if (isFirst) return this.#onKnown(outcome);
      this.#setAuth({ ...outcome, deadline });
      if (this.#session) (this.#session.owner as PeerCore).data = outcome.data;
    };
    return { deadline, user: identity.fingerprint, accept };
  }

  #setAuth(auth: AuthResult): void {
    const { deadline = Infinity } = auth;
    this.#auth = auth;
    this.#stopExpiry?.();
    if (deadline === Infinity) return;
    // With no close frame, so that a client comes back with new credentials, and resumes.
    this.#stopExpiry = startTimer(deadline - performance.now(), () =>
      this.transport.terminate(EXPIRY),
    );
  }

  #onKnown(auth: AuthResult): void {
    this.#setAuth(auth);
    if (!this.#isResuming) return this.#openPeer();
    this.#enter('awaitingToken');
    this.#stopTokenTimer = startTimer(TOKEN_TIMEOUT, () =>
      this.transport.terminate({ code: CLOSE_ABNORMAL, reason: 'No token came' }),
    );
  }

  #openPeer(): void {
    const core = this.#host.addPeer(this.#auth.data);
    this.#enter('fresh');
    const { session } = core;
    this.#carry(session);
    session.connect(this);
    if (this.transport.writable) session.open(false);
    // In the same tick as the upgrade, so that `connection` listeners run before the first frame.
    this.#host.announce(core);
  }

  #receive(frame: Frame): void {
    if (this.#phase !== 'open' && this.#takeFirstFrame(frame)) return;
    const session = this.#session!;
    // A socket that cannot be paused can only be closed.
    if (
      !this.#isGated &&
      this.#host.settings.budget.isExceeded() &&
      !this.#account!.mayTake(frame.length)
    ) {
      return this.evict();
    }
    const useless = session.receive(frame);
    if (useless === 0) return;
    const cost = Math.min(FLOOD_BURST, useless + frame.length / LENGTH_PER_MESSAGE);
    if (floodAllowance(session).take(cost) > 0) void (session.owner as PeerCore).close(FLOOD);
  }

  /** Returns `false` if the frame is an ordinary one, for the session. */
  #takeFirstFrame(frame: Frame): boolean {
    const { sessions } = this.#host;
    const request = parseResumeRequest(frame);
    if (this.#phase === 'awaitingToken') this.#resumeOrOpen(request);
    // With the flag, the token's session would have had its chance.
    else if (request) sessions.abandon(request, this.#identity);
    if (this.#phase !== 'fresh' || this.#session!.closeInfo) return true;
    this.#enter('open');
    if (request) sessions.grant(this.#session!, request, this.#identity);
    return request !== undefined;
  }

  #resumeOrOpen(request: ResumeRequest | undefined): void {
    this.#stopTokenTimer!();
    this.#enter('open');
    const replay = request && this.#host.sessions.find(request, this.#identity);
    if (replay) {
      this.#carry(replay.session);
      replay.moveTo(this, request);
      return this.#onResume(replay.session);
    }
    // It passed `maxConnections` as a returning client, and its session is gone.
    const refusal = this.#host.refusalOfNewPeer();
    if (refusal) void this.transport.close(refusal);
    else this.#openPeer();
  }

  /** Gives a resumed peer its `data`. A login's result replaces it, whereas `authenticate`'s does not. */
  #onResume(session: Session): void {
    const { settings, report } = this.#host;
    const core = session.owner as PeerCore;
    const merge = settings.resume?.merge;
    const fresh = this.#auth.data;
    try {
      const data = merge ? merge(core.data, fresh) : settings.login ? fresh : core.data;
      assert(!merge || !isThenable(data), 'resume.merge must not be async');
      core.data = data;
    } catch (error) {
      // The old data might hold rights that have been taken away.
      core.data = fresh;
      report(error, undefined, core.peer);
    }
    if (session.connection === this) session.open(true);
  }
}
