// The client's half of resume: the handshake on each socket, and what is kept between sockets.

import type { ClientConnection, Handshake, Resume } from '../client/connection.js';
import type { ReceivedCall } from '../dispatch/call.js';
import type { FrameDispatcher } from '../dispatch/dispatcher.js';
import type { CallsOfFrame, SentFrame } from '../peer/outbox.js';
import type { Replay, Session } from '../peer/session.js';
import { GOAWAY, REFUSED } from '../protocol/messages.js';
import { CLOSE_ABNORMAL, CLOSE_INTERNAL_ERROR } from '../transport/close-codes.js';
import type { Transport } from '../transport/transport.js';
import type { Cancel } from '../util/async.js';
import type { Frame } from '../util/bytes.js';
import { Queue } from '../util/collections.js';
import { startTimer } from '../util/timers.js';
import {
  addResumeFlag,
  encodeResumeRequest,
  parseResumeResponse,
  type ResumeResponse,
} from './handshake.js';
import { ReplayBuffer } from './replay-buffer.js';

/** How long, in ms, before a server that ignores `rpc.resume` is taken for one without resume. */
const HANDSHAKE_GRACE = 1000;

const NOT_RESUMED = 'The session could not be resumed';

/** @param redials Whether the client would dial another server, and so can take part in a handover. */
export function clientResume(redials: boolean): Resume {
  const features = redials ? [REFUSED, GOAWAY] : [REFUSED];
  return {
    canResume: ({ replay }) => replay instanceof ClientReplay && !replay.ledger.isFinished,
    flag: addResumeFlag,
    start: (connection) => new ResumeHandshake(connection, features),
  };
}

/** Takes an `rpc.goaway`: the server has begun to close. */
export function receiveGoAway({ host }: FrameDispatcher): void {
  const { replay, connection } = host as Session;
  if (replay) (connection as ClientConnection | undefined)?.onGoAway();
}

/** Takes an `rpc.refused`: a notification of ours that a closing server gives back. */
export function receiveRefused({ host }: FrameDispatcher, { message }: ReceivedCall): void {
  const session = host as Session;
  const [frame] = [message.params].flat() as unknown[];
  if (session.replay && typeof frame === 'string') session.owner.outbox.takeBack(frame, session);
}

/** The token of a session that the server has granted, and the frames that it has not acknowledged. */
class ClientReplay implements Replay {
  readonly grant: ResumeResponse;
  readonly ledger: ReplayBuffer<Queue<Frame>>;
  readonly #session: Session;
  /** One entry for each of the ledger's frames. */
  readonly #calls = new Queue<CallsOfFrame | undefined>();
  #stopExpiry?: Cancel | undefined;

  /** @param sentAhead The frames that have left straight after the request for this session. */
  constructor(session: Session, grant: ResumeResponse, sentAhead: SentFrame[]) {
    const sendAck = (ack: string): void => session.connection?.transport.send(ack);
    const { encoder } = session.owner.settings;
    this.grant = grant;
    this.#session = session;
    // If the answer came after its grace, what has been written since was not kept.
    const sent = session.framesWritten - sentAhead.length;
    this.ledger = new ReplayBuffer(new Queue<Frame>(), grant.ackBytes, encoder, sendAck, sent);
    for (const frame of sentAhead) this.record(...frame);
  }

  get backlog(): number {
    return this.ledger.backlog;
  }

  record(frame: Frame, calls?: CallsOfFrame): void {
    this.ledger.record(frame);
    this.#calls.push(calls);
  }

  receive(frame: Frame): boolean {
    const isForPeer = this.ledger.receive(frame);
    if (!isForPeer) this.#forgetAcknowledged();
    return isForPeer;
  }

  suspend(): void {
    this.ledger.cancelPendingAck();
    this.#stopExpiry ??= startTimer(this.grant.window ?? Infinity, () => {
      const closeInfo = { code: CLOSE_ABNORMAL, reason: 'The resume window has passed' };
      const { connection } = this.#session;
      this.#session.end(closeInfo);
      // An attempt that is under way may already have sent the token.
      connection?.transport.terminate(closeInfo);
    });
  }

  /** Sends again what the server has not had. Returns `false` if its count cannot be right. */
  resume(transport: Transport, received: number): boolean {
    if (!this.ledger.acknowledge(received)) return false;
    this.#forgetAcknowledged();
    this.#cancelExpiry();
    for (const frame of this.ledger.frames) transport.send(frame);
    return true;
  }

  end(): SentFrame[] {
    this.ledger.cancelPendingAck();
    this.#cancelExpiry();
    // Only after the server's last ack is it known that the rest will never be read.
    const frames = this.ledger.isFinished ? [...this.ledger.frames] : [];
    return frames.flatMap((frame): SentFrame[] => {
      const calls = this.#calls.shift();
      return calls ? [[frame, calls]] : [];
    });
  }

  #forgetAcknowledged(): void {
    while (this.#calls.size > this.ledger.frames.size) this.#calls.shift();
  }

  #cancelExpiry(): void {
    this.#stopExpiry?.();
    this.#stopExpiry = undefined;
  }
}

/** Asks the server for the session that was cut, or for a new one. */
class ResumeHandshake implements Handshake {
  readonly #connection: ClientConnection;
  #isAnswered = false;
  #stopGrace?: Cancel;

  constructor(connection: ClientConnection, features: string[]) {
    const { session, core, transport } = connection;
    const replay = session.replay as ClientReplay | undefined;
    const { encoder, limits } = core.settings;
    const token = replay?.grant.token ?? null;
    const received = replay?.ledger.receivedCount ?? 0;
    this.#connection = connection;
    transport.send(encodeResumeRequest(encoder, token, received, features, limits));
  }

  expectAnswer(): void {
    const connection = this.#connection;
    // With a session at stake there is no grace: only the answer tells us what to send again. Nor
    // is there with a server that tells users apart, whose answer says whether the queue may leave.
    if (connection.session.replay || connection.core.outbox.user) return;
    connection.stopDeadline();
    this.#stopGrace = startTimer(HANDSHAKE_GRACE, () => connection.onSession(false));
  }

  receive(frame: Frame): boolean {
    if (this.#isAnswered) return false;
    const connection = this.#connection;
    const { transport } = connection;
    const answer = parseResumeResponse(frame);
    const grant = answer === 'refused' ? undefined : answer;
    if (answer) this.stop();

    const replay = connection.session.replay as ClientReplay | undefined;
    if (replay && grant?.token === replay.grant.token) {
      if (replay.resume(transport, grant.received)) connection.onSession(true);
      else void transport.close({ code: CLOSE_INTERNAL_ERROR, reason: NOT_RESUMED });
      return true;
    }
    if (replay) {
      // A server that still had the session would have said so in its first frame.
      connection.session.end({ code: CLOSE_ABNORMAL, reason: NOT_RESUMED });
      // That ran user code, which may have closed the peer.
      if (connection.core.state === 'closed') return true;
      connection.session.connect(connection);
    }
    if (grant)
      connection.session.setReplay(
        new ClientReplay(connection.session, grant, connection.sentAhead),
      );
    if (answer) connection.onSession(false, grant?.user);
    return answer !== undefined;
  }

  stop(): void {
    this.#isAnswered = true;
    this.#stopGrace?.();
  }
}
