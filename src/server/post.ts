import { answerFrame } from '../batches/inbound.js';
import { FrameDispatcher } from '../dispatch/dispatcher.js';
import type { InboxHost } from '../dispatch/inbox.js';
import type { CallScheduler } from '../dispatch/scheduler.js';
import { blankPeer, PeerCore } from '../peer/core.js';
import { ConnectionClosedError } from '../peer/errors.js';
import type { Report } from '../peer/events.js';
import { Peer } from '../peer/peer.js';
import { parseFrame } from '../protocol/codec/decoder.js';
import { limitViolation } from '../protocol/limits.js';
import type { ResponseMessage } from '../protocol/messages.js';
import { CLOSE_ABNORMAL, CLOSE_NORMAL, type CloseInfo } from '../transport/close-codes.js';
import { Deferred, ignore } from '../util/async.js';
import { decodeText, PartialBytes } from '../util/bytes.js';
import { assert } from '../util/checks.js';
import type { AuthOutcome, AuthResult, HttpRejection } from './authenticator.js';
import type { Inlet } from './intake.js';
import type { ServerSettings } from './options.js';
import type { PostBudget } from './post-budget.js';
import { refuseRequest } from './shutdown.js';

export interface HttpReply {
  readonly status: number;
  /** Absent for 204. */
  readonly body?: { readonly type: string; readonly text: string };
}

const NO_CALLBACKS: CloseInfo = {
  code: CLOSE_NORMAL,
  reason: 'A caller over HTTP cannot be called back',
};

export function rejectionReply({ status, reason }: HttpRejection): HttpReply {
  return { status, body: { type: 'text/plain', text: reason } };
}

/** One POST: a body in, a status and a text out, through the same dispatcher as a socket's frames. */
export class HttpExchange implements Inlet {
  readonly #settings: ServerSettings;
  readonly #report: Report;
  readonly #dispatcher: FrameDispatcher;
  readonly #budget: PostBudget;
  readonly #finished = new Deferred();
  /** Why a notification was refused, if one was. */
  #overload?: string;
  /** Resolves when there is room for the rest of the body. */
  #room?: Deferred;
  #hasEnded = false;

  /** @param hangUp Drops the HTTP connection, unless its response has already gone. */
  constructor(
    settings: ServerSettings,
    { data }: AuthResult,
    scheduler: CallScheduler,
    budget: PostBudget,
    report: Report,
    readonly hangUp: () => void,
  ) {
    // Its peer never has a session. It is there for `data`, and any call on it rejects.
    const core = new PeerCore(blankPeer(Peer), settings, data, {
      report,
      onPeerClose: () => undefined,
    });
    core.end(NO_CALLBACKS);
    const host: InboxHost = {
      peer: core.peer,
      handlers: core.handlers,
      report: core.events.report,
      onViolation: ignore,
      onOverload: ({ message }) => (this.#overload = message),
    };
    this.#settings = settings;
    this.#report = report;
    this.#dispatcher = new FrameDispatcher(settings, host, scheduler);
    this.#budget = budget;
  }

  /** Resolves after `end`, once the handlers have finished. A notification's may outlast the POST. */
  get finished(): Promise<void> {
    return this.#finished.promise;
  }

  /**
   * Reads the body as `maxTotalBytes` allows. Resolves to `undefined`, and keeps nothing, as soon as
   * it is known to be over `limits.maxMessageBytes`.
   *
   * @param declared Its `Content-Length`.
   * @param read Gives its next chunk, or `undefined` at its end.
   */
  async readBody(
    declared: string | null | undefined,
    read: () => Promise<Uint8Array | undefined>,
  ): Promise<Uint8Array | undefined> {
    const { intake, limits } = this.#settings;
    const size = Number(declared) || Infinity;
    if (size < Infinity && size > limits.maxMessageBytes) return undefined;
    const body = new PartialBytes();
    for (let chunk; (chunk = await read()) && !this.#hasEnded;) {
      if (body.length + chunk.length > limits.maxMessageBytes) return undefined;
      body.append(chunk);
      if (intake.hold(this, body.length, size) || body.length === size) continue;
      intake.reserve(this, size);
      await (this.#room = new Deferred()).promise;
    }
    if (!this.#hasEnded) intake.hold(this, body.length, 0);
    return body.take();
  }

  resumeReading(): void {
    this.#room?.resolve();
  }

  evict(): void {
    this.hangUp();
  }

  /** `body` is `undefined` if it was over `limits.maxMessageBytes`. */
  async answer(body: Uint8Array | undefined): Promise<HttpReply> {
    const text = body
      ? await this.#dispatch(body)
      : this.#dispatcher.reject(limitViolation('maxMessageBytes', this.#settings.limits));
    if (text) {
      const status = this.#overload ? 429 : this.#statusOf(text);
      return { status, body: { type: 'application/json', text } };
    }
    return this.#overload
      ? rejectionReply({ status: 429, reason: this.#overload })
      : { status: 204 };
  }

  /** Call it when the HTTP exchange is over. If the response was not `delivered`, handlers abort. */
  end(delivered: boolean): void {
    this.#hasEnded = true;
    this.#settings.intake.release(this);
    this.resumeReading();
    if (!delivered) this.abortHandlers();
    const { inbox } = this.#dispatcher;
    void inbox.whenRunningEnded().then(this.#finished.resolve);
    // A handler that ignores its signal still holds its params, so its share is kept until then.
    inbox.whenAllReturned(() => this.#budget.release(this));
  }

  /** Refuses the requests that have not started. */
  stopAccepting(): void {
    this.#dispatcher.inbox.shutDown((call) => refuseRequest(call, this.#settings.encoder));
  }

  abortHandlers(): void {
    const closeInfo = { code: CLOSE_ABNORMAL, reason: 'The HTTP connection has ended' };
    this.#dispatcher.inbox.end(new ConnectionClosedError(closeInfo));
  }

  #dispatch(body: Uint8Array): Promise<string | undefined> {
    const { inbox } = this.#dispatcher;
    const { scheduler } = inbox;
    return new Promise((resolve) => {
      if (inbox.ended) return resolve(undefined);
      this.#budget.run(this, body.length, () => {
        const before = scheduler.heldBytes;
        this.#settings.intake.release(this);
        resolve(answerFrame(this.#dispatcher, decodeText(body)));
        return scheduler.heldBytes - before;
      });
    });
  }

  /** Asks the `http.status` option, which takes the parsed response. */
  #statusOf(text: string): number {
    const { http, codec, limits } = this.#settings;
    if (!http?.status) return 200;
    try {
      const unlimited = { ...limits, maxBatch: Infinity, maxDepth: Infinity };
      const lines = parseFrame(text, codec, unlimited).map(({ value }) => value);
      const response = lines.length > 1 ? lines.flat() : lines[0];
      const status = http.status(response as ResponseMessage) ?? 200;
      assert(
        Number.isInteger(status) && status >= 200 && status < 600,
        'http.status must give a status',
      );
      return status;
    } catch (error) {
      this.#report(error);
      return 200;
    }
  }
}

// The headers of a POST and of its response.

export const NOT_JSON: HttpRejection = { status: 415, reason: 'The body must be application/json' };

export const BODY_WAS_READ = 'authenticate and origins must not read the body of a POST';

export const USE_WEBSOCKET = 'This is a JSON-RPC server. Connect to it with a WebSocket.\n';

export function isJson(contentType: string | null | undefined): boolean {
  return /^application\/json\s*(;|$)/i.test(contentType ?? '');
}

/** The headers that follow from a POST's admission. A page may read the answer if its origin passed. */
export function admissionHeaders(
  { login }: ServerSettings,
  origin: string | undefined,
  outcome: AuthOutcome,
): Record<string, string> {
  const rejection = 'status' in outcome ? outcome : undefined;
  const isReadable = origin !== undefined && (!rejection || rejection.originAllowed);
  return {
    ...(login && rejection?.status === 401 && { 'www-authenticate': 'Bearer' }),
    ...(isReadable && {
      'access-control-allow-origin': origin,
      'access-control-allow-credentials': 'true',
      vary: 'origin',
    }),
  };
}

/** @param requested The preflight's `Access-Control-Request-Headers`. */
export function preflightHeaders(requested: string | null | undefined): Record<string, string> {
  return {
    'access-control-allow-methods': 'POST',
    'access-control-allow-headers': requested ?? '',
  };
}
