// How an upload travels. Its call is wrapped in `rpc.upload`, which an end without uploads refuses.
// When the handler reads it, the receiver opens a stream back to the sender. docs/protocol.md has
// the frames.

import type { CallContext, ReceivedCall } from '../dispatch/call.js';
import type { FrameDispatcher } from '../dispatch/dispatcher.js';
import { hasSocket } from '../dispatch/options.js';
import type { PeerCore } from '../peer/core.js';
import type { CallHandle, Outbox } from '../peer/outbox.js';
import type { Peer } from '../peer/peer.js';
import type { PeerSettings, Session } from '../peer/session.js';
import { plainNumber } from '../protocol/codec/decoder.js';
import { ErrorCode, ProtocolError, RpcError } from '../protocol/errors.js';
import { limitError } from '../protocol/limits.js';
import { type CallMessage, isMethodName, isReserved, STREAM } from '../protocol/messages.js';
import { type Cancel, Deferred, ignore, promiseTry } from '../util/async.js';
import { toError } from '../util/errors.js';
import { asyncIterator, discardIterable } from '../util/iterators.js';
import { isObject } from '../util/objects.js';
import { startTimer } from '../util/timers.js';
import { badUpload, type Claim, Upload } from './upload.js';

export const UPLOAD = 'rpc.upload';
const READ = 'rpc.upload.read';
const PROGRESS = 'rpc.upload.progress';

/** Other messages wait behind a whole chunk, which takes half a second at 1 Mbit/s. */
const CHUNK_BYTES = 0x10000;
/** How many chunks may be on their way. That is enough for 80 MB/s at a round trip of 50 ms. */
const WINDOW = 64;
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
  const { features, handlers } = settings;
  const senders = new Map<unknown, Sender>();
  /** All of a server's peers share the table, and each may name only its own. */
  const senderOf = (id: unknown, peer: unknown): Sender | undefined => {
    const sender = senders.get(plainNumber(id));
    return sender?.session?.peer === peer ? sender : undefined;
  };

  handlers.set(READ, (params: unknown, { peer }: CallContext) => {
    const sender = senderOf([params].flat()[0], peer);
    if (!sender) throw new RpcError(ErrorCode.InvalidParams, 'There is no such upload');
    return sender.read();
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
    sendUploads(outbox, call, found) {
      const offers = found as Offer[];
      for (const { id, upload } of offers) senders.set(id, new Sender(upload, outbox, call));
      return (error) => {
        explainRefusal(error);
        for (const { id } of offers) {
          senders.get(id)!.close();
          senders.delete(id);
        }
      };
    },
  };
}

/** Rewords the error of a response, if it says only that the other end has not understood the call. */
function explainRefusal(error: unknown): void {
  if (!isObject(error) || !isObject(error.data)) return;
  const { rule, reason } = error.data;
  if (rule === 'reserved' || (rule === 'values' && String(reason).endsWith('unknown kind'))) {
    error.message = 'The other end takes no uploads: it needs wirepeer 0.2.0, with richValues';
  }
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
  #taken = 0;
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

  read(): AsyncIterable<Uint8Array> {
    if (this.#interrupt) throw badUpload(this.#upload.name, 'has been read already');
    this.#interrupt = ignore;
    const next = (): Promise<IteratorResult<Uint8Array>> => {
      const chunk = new Deferred<IteratorResult<Uint8Array>>();
      this.#interrupt = chunk.reject;
      // The caller should hear of its own source's error, and not of the handler's that follows.
      this.#nextChunk().then(chunk.resolve, (error) => this.#outbox.cancel(this.#call, error));
      if (this.#isClosed) chunk.reject(this.#callEnded());
      return chunk.promise;
    };
    return asyncIterator<Uint8Array>(next, () => {
      this.close();
      return Promise.resolve({ done: true, value: undefined });
    });
  }

  onProgress(bytes: unknown): void {
    if (typeof bytes !== 'number' || !(bytes > this.#taken && bytes <= this.#sent)) return;
    const { onProgress, size } = this.#upload;
    this.#taken = bytes;
    this.#outbox.restartTimeout(this.#call);
    promiseTry(() => onProgress?.(bytes, size)).catch(this.session!.report);
  }

  close(): void {
    if (this.#isClosed) return;
    this.#isClosed = true;
    this.#interrupt?.(this.#callEnded());
    discardIterable(this.#source ?? this.#upload);
  }

  async #nextChunk(): Promise<IteratorResult<Uint8Array>> {
    while (this.#rest.length === 0 && !this.#isClosed) {
      const step = await (this.#source ??= this.#upload[Symbol.asyncIterator]()).next();
      if (step.done) return step;
      this.#rest = step.value;
    }
    const value = this.#rest.subarray(0, CHUNK_BYTES);
    this.#rest = this.#rest.subarray(CHUNK_BYTES);
    this.#sent += value.length;
    return { done: false, value };
  }

  #callEnded(): RpcError {
    return badUpload(this.#upload.name, 'has ended with its call');
  }
}

/** Unwraps the call inside an `rpc.upload`, so that middleware and handlers see its real name. */
function receiveCall(dispatcher: FrameDispatcher, received: ReceivedCall): void {
  const { settings, inbox, host } = dispatcher;
  const { message, id } = received;
  const [method, params] = Array.isArray(message.params) ? (message.params as unknown[]) : [];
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

  const callEnd = new AbortController();
  for (const arrival of (message as { [ARRIVALS]?: Arrival[] })[ARRIVALS] ?? []) {
    arrival.read = () => receive(host as Session, arrival, callEnd.signal);
  }
  const call: ReceivedCall = {
    ...received,
    message: { ...message, method, params } as CallMessage,
    reply(...response) {
      received.reply(...response);
      callEnd.abort();
    },
  };
  if (serveStream) serveStream(dispatcher, call);
  else inbox.receive(call);
}

/** Reads an upload's bytes from its sender, who is not trusted. `Upload` checks them against the size. */
function receive(
  session: Session,
  { id, claim: { name, size } }: Arrival,
  signal: AbortSignal,
): AsyncIterator<Uint8Array> {
  const core = session.owner as PeerCore;
  const { limits, timeout } = core.settings;
  let chunks: AsyncIterableIterator<unknown> | undefined;
  let taken = 0;
  let reported = { bytes: 0, at: -Infinity };

  function report(isLast: boolean): void {
    const at = performance.now();
    if (taken === reported.bytes || (!isLast && at - reported.at < PROGRESS_INTERVAL)) return;
    reported = { bytes: taken, at };
    session.sendControl(PROGRESS, `[${id},${taken}]`);
  }

  /** Waits for the next chunk, and no longer than `timeout` while the connection is up. */
  function nextChunk(): Promise<IteratorResult<unknown>> {
    // In a handover, only the old session knows the upload.
    chunks ??= core.runInScope(session.tiedScope(), () =>
      (core.peer as Peer).stream(READ, [id], { signal, window: WINDOW }),
    );
    const step = new Deferred<IteratorResult<unknown>>();
    let stopTimer: Cancel;
    const onSilence = (): void => {
      if (session.state === 'suspended') stopTimer = startTimer(timeout, onSilence);
      else step.reject(badUpload(name, `has sent nothing for ${timeout} ms`));
    };
    stopTimer = startTimer(timeout, onSilence);
    chunks.next().then(step.resolve, (error: unknown) => {
      const isSenders = error instanceof RpcError || error instanceof ProtocolError;
      step.reject(isSenders ? badUpload(name, `failed: ${toError(error).message}`) : error);
    });
    return step.promise.finally(() => stopTimer());
  }

  return asyncIterator<Uint8Array>(
    async () => {
      const assertFits = (bytes: number): void => {
        if (bytes > limits.maxUploadBytes) throw limitError('maxUploadBytes', limits);
      };
      assertFits(size ?? 0);
      const step = await nextChunk();
      if (!step.done) {
        const chunk = step.value;
        // Empty chunks would keep a handler waiting for ever.
        const isChunk =
          {}.toString.call(chunk) === '[object Uint8Array]' && (chunk as []).length > 0;
        if (!isChunk) throw badUpload(name, 'has sent something other than bytes');
        assertFits((taken += (chunk as Uint8Array).length));
      }
      report(!!step.done || taken === size);
      return step as IteratorResult<Uint8Array>;
    },
    async () => {
      report(true);
      await chunks?.return!();
      return { done: true, value: undefined };
    },
  );
}
