import type { Extension } from '../../core/extension.js';
import { CLOSE_ABNORMAL } from '../../transport/close-codes.js';
import type {
  ResumeCallbacks,
  ServerTransport,
  SessionStore,
  SessionStoreSettings,
} from '../../transport/session.js';
import type { SocketTransport } from '../../transport/transport.js';
import { ignore } from '../../util/promise.js';
import { startTimer } from '../../util/timers.js';
import { parseResumeRequest, stripResumeFlag } from './handshake.js';
import { ServerSession, type SessionTable } from './server-session.js';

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
