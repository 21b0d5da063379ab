import type { Extension } from '../peer/extension.js';
import type { Encoder } from '../protocol/codec/encoder.js';
import { CLOSE_ABNORMAL, CLOSE_INTERNAL_ERROR } from '../transport/close-codes.js';
import type { ClientSession, ClientSessionListener } from '../transport/session.js';
import type { SocketTransport, TaggedFrame } from '../transport/transport.js';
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
import { HeldCalls } from './held-calls.js';
import { ReplayBuffer } from './replay-buffer.js';

/** How long, in ms, before a server that ignores `rpc.resume` is taken for one without resume. */
const HANDSHAKE_GRACE = 1000;

const NOT_RESUMED = 'The session could not be resumed';

/** The client's half of resume, which `connect` adds to the extensions. */
export const clientResumeExtension: Extension = {
  createState: (host) => new HeldCalls(host),
  createClientSession: (encoder, listener) => new ResumableClientSession(encoder, listener),
};

/** Makes the handshake on each socket, and keeps the token and the replay buffer between them. */
class ResumableClientSession implements ClientSession {
  readonly #encoder: Encoder;
  readonly #listener: ClientSessionListener;
  /** `tags` has one entry for each of the buffer's frames. */
  #session?:
    | {
        response: ResumeResponse;
        buffer: ReplayBuffer<Queue<Frame>>;
        tags: Queue<object | undefined>;
      }
    | undefined;
  #socket?: SocketTransport | undefined;
  /** Set while the server has not answered. The peer may send meanwhile, once the grace is over. */
  #handshake?: { framesSentSince: number; stopGrace: Cancel } | undefined;
  #stopExpiry?: Cancel | undefined;

  constructor(encoder: Encoder, listener: ClientSessionListener) {
    this.#encoder = encoder;
    this.#listener = listener;
  }

  get isResumable(): boolean {
    return this.#session !== undefined;
  }

  get isFinished(): boolean {
    return !!this.#session?.buffer.isFinished;
  }

  get backlog(): number {
    return this.#session?.buffer.backlog ?? 0;
  }

  urlFor(url: string): string {
    return this.#session ? addResumeFlag(url) : url;
  }

  startHandshake(socket: SocketTransport): void {
    const session = this.#session;
    // With a session at stake there is no grace: only the answer tells us what to send again.
    const grace = session ? Infinity : HANDSHAKE_GRACE;
    const stopGrace = startTimer(grace, () => this.#listener.onHandshake(false));
    this.#socket = socket;
    this.#handshake = { framesSentSince: 0, stopGrace };
    const params: [string, number] | [] = session
      ? [session.response.token, session.buffer.received]
      : [];
    socket.send(encodeResumeRequest(this.#encoder, params));
  }

  record(frame: Frame, tag?: object): void {
    if (this.#handshake) return void this.#handshake.framesSentSince++;
    this.#session?.buffer.record(frame);
    this.#session?.tags.push(tag);
    this.#trimTags();
  }

  receive(frame: Frame): void {
    if (this.#handshake)
      return this.#receiveDuringHandshake(frame, this.#handshake.framesSentSince);
    if (!this.#session) return this.#listener.onMessage(frame);
    // Writing an ack may fail, and lose the socket. The frame has been counted by then, so the
    // server will not send it again: it must be delivered unless the session was lost too.
    if (this.#session.buffer.receive(frame) && this.isResumable) this.#listener.onMessage(frame);
  }

  suspend(): void {
    this.#dropSocket();
    this.#stopExpiry ??= startTimer(this.#session!.response.window ?? Infinity, () =>
      this.#listener.onExpired({ code: CLOSE_ABNORMAL, reason: 'The resume window has passed' }),
    );
  }

  end(): TaggedFrame[] {
    this.#trimTags();
    const session = this.#session;
    const frames = session?.buffer.isFinished ? [...session.buffer.frames] : [];
    this.#dropSocket();
    this.#dropSession();
    return frames.flatMap((frame): TaggedFrame[] => {
      const tag = session!.tags.shift();
      return tag ? [[frame, tag]] : [];
    });
  }

  #trimTags(): void {
    const session = this.#session;
    while (session && session.tags.size > session.buffer.frames.size) session.tags.shift();
  }

  #receiveDuringHandshake(frame: Frame, framesSent: number): void {
    const socket = this.#socket!;
    const answer = parseResumeResponse(frame);
    const response = answer === 'refused' ? undefined : answer;
    if (answer) this.#endHandshake();

    if (this.#session) {
      if (response?.token === this.#session.response.token) return this.#replay(socket, response);
      // A server that still had the session would have said so in its first frame.
      this.#dropSession();
      this.#listener.onSessionLost({ code: CLOSE_ABNORMAL, reason: NOT_RESUMED });
      // That ran user code, which may have closed the peer.
      if (this.#socket !== socket) return;
    }

    if (!answer) return this.#listener.onMessage(frame);
    if (response) {
      const sendAck = (ack: string): void => this.#socket?.send(ack);
      const { ackBytes } = response;
      const buffer = new ReplayBuffer(
        new Queue<Frame>(),
        ackBytes,
        this.#encoder,
        sendAck,
        framesSent,
      );
      this.#session = { response, buffer, tags: new Queue() };
    }
    this.#listener.onHandshake(false);
  }

  /** Sends again what the server has not had. */
  #replay(socket: SocketTransport, { received }: ResumeResponse): void {
    const { buffer } = this.#session!;
    if (!buffer.acknowledge(received)) {
      return socket.fail({ code: CLOSE_INTERNAL_ERROR, reason: NOT_RESUMED });
    }
    this.#cancelExpiry();
    for (const frame of buffer.frames) socket.send(frame);
    if (this.#socket === socket) this.#listener.onHandshake(true);
  }

  #endHandshake(): void {
    this.#handshake?.stopGrace();
    this.#handshake = undefined;
  }

  #dropSocket(): void {
    this.#endHandshake();
    this.#session?.buffer.cancelPendingAck();
    this.#socket = undefined;
  }

  #dropSession(): void {
    this.#cancelExpiry();
    this.#session = undefined;
  }

  #cancelExpiry(): void {
    this.#stopExpiry?.();
    this.#stopExpiry = undefined;
  }
}
