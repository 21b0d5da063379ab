// How an upload travels. Its call is wrapped in `rpc.upload`, which an end without uploads refuses.
// When the handler reads it, the receiver opens a stream back to the sender. docs/protocol.md has
// the frames.

import type { CallContext, ReceivedCall } from '../dispatch/call.js';
import type { FrameDispatcher } from '../dispatch/dispatcher.js';
import { hasSocket } from '../dispatch/options.js';
import type { PeerCore } from '../peer/core.js';
import { TimeoutError } from '../peer/errors.js';
import type { CallHandle, Outbox } from '../peer/outbox.js';
import type { Peer } from '../peer/peer.js';
import type { PeerSettings, Session } from '../peer/session.js';
import { plainNumber } from '../protocol/codec/decoder.js';
import { ErrorCode, ProtocolError, RpcError } from '../protocol/errors.js';
import { limitError } from '../protocol/limits.js';
import {
  type CallMessage,
  isMethodName,
  isReserved,
  paramListOf,
  STREAM,
} from '../protocol/messages.js';
import { excerpt } from '../protocol/remote-errors.js';
import { type Cancel, Deferred, ignore, promiseTry } from '../util/async.js';
import { MIB } from '../util/bytes.js';
import { stateFor } from '../util/collections.js';
import { tryOrUndefined } from '../util/errors.js';
import { asyncIterator, discardIterable, finished } from '../util/iterators.js';
import { isObject, isPositiveInteger } from '../util/objects.js';
import { startTimer } from '../util/timers.js';
import { badUpload, type Claim, Upload } from './upload.js';

export const UPLOAD = 'rpc.upload';
export const READ = 'rpc.upload.read';
const PROGRESS = 'rpc.upload.progress';

/** Other messages wait behind a whole chunk, which takes half a second at 1 Mbit/s. */
const CHUNK_BYTES = 0x10000;
/** Larger chunks cost less, so they grow to what the handler takes in this many ms, up to a limit. */
const CHUNK_TIME = 10;
const MAX_CHUNK_BYTES = 0x40000;
/** Room for the JSON around a chunk. */
const ENVELOPE_BYTES = 256;
/** How much may be sent ahead of the handler. That is enough for 160 MB/s at a round trip of 50 ms. */
const WINDOW_BYTES = 8 * MIB;
/** The sender is told at most this often, in ms, how far the handler has got. */
const PROGRESS_INTERVAL = 50;

/**
 * An upload in a request that is leaving, and the id that it has there.
 *
 * @crossBuild A server may be given the `richValues` and the `Upload` of dist/browser.
 */
export interface Offer {
  readonly id: number;
  readonly upload: Upload;
}

/**
 * An upload in a request that has come. `read` is set once it is known where its bytes come from.
 *
 * @crossBuild
 */
export interface Arrival {
  readonly id: number;
  readonly claim: Claim;
  read?: () => AsyncIterator<Uint8Array>;
}

/** On a message, the `Arrival`s that `richValues` has found in it. */
export const ARRIVALS = /* @__PURE__ */ Symbol.for('wirepeer.uploads');

/** Makes the `Upload` that a handler gets. */
export function receivedUpload(arrival: Arrival): Upload {
  const upload = new Upload({ [Symbol.asyncIterator]: () => arrival.read!() }, arrival.claim);
  // Middleware may well log the params.
  return Object.defineProperty(upload, 'toJSON', { value: () => arrival.claim });
}

/** Lets the peers that have these settings send and receive uploads. */
export function withUploads(settings: PeerSettings): PeerSettings {
  const { features, handlers, encoder } = settings;
  // `wirepeer/lite` has no streams to carry them.
  if (!features.requests?.[STREAM]) return settings;
  const senders = new Map<unknown, Sender>();
  /** All of a server's peers share the table, and each may name only its own. */
  const senderOf = (id: unknown, peer: unknown): Sender | undefined => {
    const sender = senders.get(plainNumber(id));
    return sender?.session?.peer === peer ? sender : undefined;
  };

  handlers.set(READ, (params: unknown, { peer }: CallContext) => {
    const [id, maxChunkBytes] = [params].flat().map(plainNumber);
    const sender = senderOf(id, peer);
    if (!sender) throw new RpcError(ErrorCode.InvalidParams, 'There is no such upload');
    if (isPositiveInteger(maxChunkBytes))
      return sender.read(Math.min(maxChunkBytes, MAX_CHUNK_BYTES));
    throw new RpcError(ErrorCode.InvalidParams, `${READ} takes [id, maxChunkBytes]`);
  });
  const receiveProgress = ({ host }: FrameDispatcher, { message }: ReceivedCall): void => {
    const [id, bytes] = [message.params].flat() as unknown[];
    senderOf(id, host.peer)?.onProgress(plainNumber(bytes));
  };
  return {
    ...settings,
    features: {
      ...features,
      requests: { ...features.requests, [UPLOAD]: receiveCall },
      controlMessages: { ...features.controlMessages, [PROGRESS]: receiveProgress },
    },
    uploadHooks: {
      serve(outbox, call, found) {
        if (found.length === 0) return undefined;
        const offers = found as Offer[];
        for (const { id, upload } of offers) senders.set(id, new Sender(upload, outbox, call));
        return () => {
          for (const { id } of offers) {
            senders.get(id)!.close();
            senders.delete(id);
          }
        };
      },
      discard(message) {
        const offers: Offer[] = [];
        tryOrUndefined(() => encoder.call(message, offers));
        for (const { upload } of offers) discardIterable(upload);
      },
      explain,
    },
  };
}

/** An end without `richValues` refuses the call's name, and a release that has them its `rpc.types`. */
function explain(error: unknown): Error | undefined {
  if (!isObject(error) || !isObject(error.data)) return undefined;
  const { rule, reason } = error.data;
  const isUnknownKind = typeof reason === 'string' && reason.endsWith('unknown kind');
  if (rule !== 'reserved' && !(rule === 'values' && isUnknownKind)) return undefined;
  const needs = 'it needs wirepeer 0.2.0 or later with values: richValues, and not wirepeer/lite';
  return new ProtocolError('stream', `The other end takes no uploads: ${needs}`);
}

/** Gives one upload's bytes to the other end, for as long as its call is pending. */
class Sender {
  readonly #upload: Upload;
  readonly #outbox: Outbox;
  readonly #call: CallHandle;
  #source?: AsyncIterableIterator<Uint8Array>;
  /** What is left of the source's last piece. */
  #rest: Uint8Array = new Uint8Array();
  #sent = 0;
  /** The last progress, and when it came. */
  #taken = 0;
  #takenAt = -Infinity;
  #chunkBytes = CHUNK_BYTES;
  #isClosed = false;
  /** Fails the read that is waiting for the source. */
  #interrupt?: (error: RpcError) => void;

  constructor(upload: Upload, outbox: Outbox, call: CallHandle) {
    this.#upload = upload;
    this.#outbox = outbox;
    this.#call = call;
  }

  get session(): Session | undefined {
    return this.#call.session as Session | undefined;
  }

  read(maxChunkBytes: number): AsyncIterable<Uint8Array> {
    if (this.#interrupt) throw badUpload(this.#upload.name, 'has been read already');
    this.#interrupt = ignore;
    const next = (): Promise<IteratorResult<Uint8Array>> => {
      const chunk = new Deferred<IteratorResult<Uint8Array>>();
      this.#interrupt = chunk.reject;
      // The caller should hear of its own source's error, and not of the handler's that follows.
      this.#nextChunk(Math.min(maxChunkBytes, this.#chunkBytes)).then(chunk.resolve, (error) =>
        this.#outbox.cancel(this.#call, error),
      );
      if (this.#isClosed) chunk.reject(callEnded(this.#upload.name));
      return chunk.promise;
    };
    return asyncIterator<Uint8Array>(next, () => {
      this.close();
      return Promise.resolve(finished());
    });
  }

  onProgress(bytes: unknown): void {
    if (typeof bytes !== 'number' || !(bytes > this.#taken && bytes <= this.#sent)) return;
    const { onProgress, size } = this.#upload;
    const now = performance.now();
    // Reports that were held up arrive together, which says nothing of the pace.
    const pace = (bytes - this.#taken) / Math.max(now - this.#takenAt, PROGRESS_INTERVAL);
    this.#chunkBytes = Math.max(CHUNK_BYTES, Math.floor(pace * CHUNK_TIME));
    this.#taken = bytes;
    this.#takenAt = now;
    this.#outbox.restartTimeout(this.#call);
    promiseTry(() => onProgress?.(bytes, size)).catch(this.session!.report);
  }

  close(): void {
    if (this.#isClosed) return;
    this.#isClosed = true;
    this.#interrupt?.(callEnded(this.#upload.name));
    discardIterable(this.#source ?? this.#upload);
  }

  async #nextChunk(maxBytes: number): Promise<IteratorResult<Uint8Array>> {
    while (this.#rest.length === 0 && !this.#isClosed) {
      const step = await (this.#source ??= this.#upload[Symbol.asyncIterator]()).next();
      if (step.done) return step;
      this.#rest = step.value;
    }
    const value = this.#rest.subarray(0, maxBytes);
    this.#rest = this.#rest.subarray(maxBytes);
    this.#sent += value.length;
    return { done: false, value };
  }
}

/** Unwraps the call inside an `rpc.upload`, so that middleware and handlers see its real name. */
function receiveCall(dispatcher: FrameDispatcher, received: ReceivedCall): void {
  const { settings, inbox, host } = dispatcher;
  const { message, id } = received;
  const [method, params] = paramListOf(message);
  const serveStream = method === STREAM ? settings.features.requests![STREAM] : undefined;
  const refuse = (violation: ProtocolError): void =>
    received.reply(dispatcher.reject(violation, id));
  if (!hasSocket(settings.role))
    return refuse(new ProtocolError('stream', 'Uploads need a WebSocket'));
  if (!isMethodName(method) || (isReserved(method) && !serveStream)) {
    const usage = `${UPLOAD} takes [method, params]`;
    return refuse(new ProtocolError('stream', usage, ErrorCode.InvalidParams));
  }
  const violation = settings.validator.checkParams(params);
  if (violation) return refuse(violation);

  const arrivals = (message as { [ARRIVALS]?: Arrival[] })[ARRIVALS] ?? [];
  const receivers = arrivals.map((arrival) => {
    const receiver = new Receiver(host as Session, arrival);
    arrival.read = () =>
      asyncIterator(
        () => receiver.next(),
        () => Promise.resolve(receiver.close()),
      );
    return receiver;
  });
  const call: ReceivedCall = {
    ...received,
    message: { ...message, method, params } as CallMessage,
    reply(...response) {
      // First, so that the last of the progress comes before the result.
      for (const receiver of receivers) receiver.close();
      received.reply(...response);
    },
  };
  if (serveStream) serveStream(dispatcher, call);
  else inbox.receive(call);
}

/** The uploads that a session is reading. */
const readersOf = /* @__PURE__ */ stateFor<Session, Set<Receiver>>(() => new Set());

/** Reads one upload from its sender, who is not trusted. `Upload` checks the bytes against the size. */
class Receiver {
  readonly #session: Session;
  readonly #id: number;
  readonly #claim: Claim;
  #chunks?: AsyncIterableIterator<unknown>;
  #taken = 0;
  #reported = 0;
  /** Set for as long as the next report has to wait. */
  #stopReportTimer?: Cancel | undefined;
  #isClosed = false;

  constructor(session: Session, { id, claim }: Arrival) {
    this.#session = session;
    this.#id = id;
    this.#claim = claim;
  }

  async next(): Promise<IteratorResult<Uint8Array>> {
    const { name, size = 0 } = this.#claim;
    this.#assertFits(size);
    const step = this.#isClosed ? undefined : await this.#nextItem();
    // Closing ends the stream quietly, which must not pass for the end of the bytes.
    if (!step || this.#isClosed) throw callEnded(name);
    if (step.done) return this.close();
    const chunk = step.value as Uint8Array;
    // Empty chunks would keep a handler waiting for ever.
    if ({}.toString.call(chunk) !== '[object Uint8Array]' || chunk.length === 0) {
      throw badUpload(name, 'has sent something other than bytes');
    }
    this.#assertFits(this.#taken + chunk.length);
    this.#taken += chunk.length;
    if (!this.#stopReportTimer) this.#report();
    return { done: false, value: chunk };
  }

  close(): IteratorResult<Uint8Array> {
    if (!this.#isClosed) {
      this.#isClosed = true;
      this.#report();
      readersOf(this.#session).delete(this);
      if (this.#chunks) discardIterable(this.#chunks);
    }
    return finished();
  }

  #assertFits(bytes: number): void {
    const { limits } = this.#session.owner.settings;
    if (bytes > limits.maxUploadBytes) throw limitError('maxUploadBytes', limits);
  }

  /** Tells the sender how far the handler has got, if that is news. */
  #report(): void {
    this.#stopReportTimer?.();
    this.#stopReportTimer = undefined;
    if (this.#taken === this.#reported) return;
    this.#reported = this.#taken;
    if (!this.#isClosed)
      this.#stopReportTimer = startTimer(PROGRESS_INTERVAL, () => this.#report());
    this.#session.sendControl(PROGRESS, `[${this.#id},${this.#taken}]`);
  }

  #open(): AsyncIterableIterator<unknown> {
    const session = this.#session;
    const core = session.owner as PeerCore;
    const { maxMessageBytes, maxBufferedBytes } = core.settings.limits;
    // A chunk must fit in a message even as base64.
    const fits = Math.floor((maxMessageBytes - ENVELOPE_BYTES) * 0.75);
    const chunkBytes = Math.max(1, Math.min(MAX_CHUNK_BYTES, fits));
    // A server stops reading a socket that has too much unread, and then other calls wait too. So
    // the more uploads are being read, the less the next may send ahead.
    const share = Math.min(WINDOW_BYTES, maxBufferedBytes / 8) / readersOf(session).add(this).size;
    const window = Math.ceil(share / chunkBytes);
    // In a handover, only the old session knows the upload.
    return core.runInScope(session.tiedScope(), () =>
      (core.peer as Peer).stream(READ, [this.#id, chunkBytes], { window }),
    );
  }

  /** Waits for the stream's next item, until `timeout` has passed on one unbroken connection. */
  #nextItem(): Promise<IteratorResult<unknown>> {
    const session = this.#session;
    const { timeout } = session.owner.settings;
    const step = new Deferred<IteratorResult<unknown>>();
    const fail = (problem: string): void => step.reject(badUpload(this.#claim.name, problem));
    const onSilence = (): void => fail(`has sent nothing for ${timeout} ms`);
    (this.#chunks ??= this.#open()).next().then(step.resolve, (error: unknown) => {
      if (error instanceof TimeoutError) onSilence();
      else if (error instanceof RpcError || error instanceof ProtocolError) {
        fail(`failed: ${excerpt(error.message)}`);
      } else step.reject(error);
    });
    let stopTimer: Cancel;
    const watch = (): void => {
      const { connection } = session;
      stopTimer = startTimer(timeout, () =>
        connection && connection === session.connection ? onSilence() : watch(),
      );
    };
    watch();
    return step.promise.finally(() => stopTimer());
  }
}

function callEnded(name: string): RpcError {
  return badUpload(name, 'has ended with its call');
}
