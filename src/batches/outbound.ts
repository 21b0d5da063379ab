import type { CallOptions } from '../peer/call-options.js';
import { ConnectionClosedError } from '../peer/errors.js';
import type { ExtensionHost, StatefulExtension } from '../peer/extension.js';
import { intercept, type Interceptor } from '../peer/interceptors.js';
import { OutboundCall } from '../peer/outbox.js';
import type { SendScope } from '../peer/send-queue.js';
import type { RpcError } from '../protocol/errors.js';
import { createNotification, createRequest, type OutboundMessage } from '../protocol/messages.js';
import { Deferred, promiseTry } from '../util/async.js';
import { assert } from '../util/checks.js';
import { nextTurn } from '../util/timers.js';
import { dispatchBatch, joinBatch } from './inbound.js';

type Outcomes = PromiseSettledResult<unknown>[];

/** A batch with requests that are still pending. */
interface PendingBatch {
  readonly requests: OutboundCall[];
  unsettled: number;
}

/** Sends one peer's batches. */
export class OutboundBatches {
  readonly #host: ExtensionHost;
  readonly #pending = new Set<PendingBatch>();

  constructor(host: ExtensionHost) {
    this.#host = host;
  }

  /**
   * Sends the messages in one frame. Rejects if the batch gets no answer at all. Otherwise each
   * request has an outcome of its own.
   */
  async send(
    messages: OutboundMessage[],
    options: CallOptions,
    scope: SendScope,
  ): Promise<Outcomes> {
    const { settings, sendQueue, onError } = this.#host;
    const { timeout, signal } = options;
    const entries = messages.map((message): Entry => [message, { timeout, signal }]);
    const calls: OutboundCall[] = [];
    const send = (leaving: Entry[]): Promise<unknown>[] => this.#sendFrame(leaving, scope, calls);
    const { interceptors } = settings;
    const all = await Promise.allSettled(
      interceptors.length === 0 ? send(entries) : interceptEntries(interceptors, entries, send),
    );

    const outcomes = all.filter((_, index) => messages[index]!.isRequest);
    const reasons = (outcomes.length > 0 ? outcomes : all).flatMap((outcome) =>
      outcome.status === 'rejected' ? [outcome.reason as unknown] : [],
    );
    const isAnswered = calls.some((call) => call.answered);
    if (!isAnswered && reasons.length === (outcomes.length || all.length)) throw reasons[0];
    all.forEach((outcome, index) => {
      if (messages[index]!.isRequest) return;
      // A notification has no outcome in which its interceptor's failure could show.
      if (outcome.status === 'rejected') onError(outcome.reason);
      else if (outcome.value === false && outcomes.length === 0) {
        throw new ConnectionClosedError(sendQueue.refusal(scope.delivery));
      }
    });
    return outcomes;
  }

  /**
   * Gives each request's result, and for each notification whether the frame was written or queued.
   * It adds the entries' calls to `made`.
   */
  #sendFrame(entries: Entry[], scope: SendScope, made: OutboundCall[]): Promise<unknown>[] {
    const batch: PendingBatch = { requests: [], unsettled: 0 };
    const results: (Promise<unknown> | undefined)[] = [];
    const calls = entries.map(([message, options], index) => {
      if (!message.isRequest) return new OutboundCall(message, options);
      const result = new Deferred<unknown>();
      const resolve = this.#counting(batch, result.resolve);
      const reject = this.#counting(batch, result.reject);
      const call = new OutboundCall(message, options, resolve, reject);
      batch.unsettled = batch.requests.push(call);
      made.push(call);
      results[index] = result.promise;
      return call;
    });
    const wasSent = this.#host.sender.sendTogether(calls, scope, joinBatch);
    if (batch.unsettled > 0) this.#pending.add(batch);
    return calls.map((_, index) => results[index] ?? Promise.resolve(wasSent));
  }

  /**
   * A server that refuses a batch as a whole answers with one error that has no id. It can be
   * pinned on a batch only when no other request is pending.
   */
  onErrorWithoutId(error: RpcError): boolean {
    const { requests } = this.#host;
    const [batch] = this.#pending;
    if (!batch?.requests[0]!.frame.sent || batch.unsettled !== requests.size) return false;
    for (const call of batch.requests) requests.reject(call, error);
    return true;
  }

  /** Wraps `settle`, so that the batch leaves `#pending` along with its last request. */
  #counting(batch: PendingBatch, settle: (outcome: unknown) => void): (outcome: unknown) => void {
    return (outcome) => {
      if (--batch.unsettled === 0) this.#pending.delete(batch);
      settle(outcome);
    };
  }
}

/** The chain that `peer.batch()` returns, without the contract's types. */
export function createBatchChain(
  send: (messages: OutboundMessage[], options?: CallOptions) => Promise<Outcomes>,
): object {
  const messages: OutboundMessage[] = [];
  const chain = {
    request(method: string, params?: unknown): object {
      messages.push(createRequest(method, params));
      return chain;
    },
    notify(method: string, params?: unknown): object {
      messages.push(createNotification(method, params));
      return chain;
    },
    async send(options?: CallOptions): Promise<Outcomes> {
      assert(messages.length > 0, 'A batch cannot be empty');
      // Copies, since sending gives each request an id, and a chain may be sent again.
      return send(
        messages.map((message) => ({ ...message })),
        options,
      );
    },
  };
  return chain;
}

export type Entry = [message: OutboundMessage, options: CallOptions];

/**
 * Runs the interceptors around each entry of a batch, and gives the promise of each.
 *
 * Entries leave together, in their order, once each has come through or been settled on the way.
 * They wait for that no longer than a turn of the event loop: an interceptor may be holding one
 * entry back until another has been answered. A late entry, or a retry, goes in a later batch.
 */
export function interceptEntries(
  chain: readonly Interceptor[],
  entries: Entry[],
  send: (entries: Entry[]) => Promise<unknown>[],
): Promise<unknown>[] {
  const notThrough = new Set(entries.keys());
  let ready: { index: number; entry: Entry; outcome: Deferred<unknown> }[] = [];

  function flush(): void {
    const leaving = ready.sort((a, b) => a.index - b.index);
    ready = [];
    if (leaving.length === 0) return;
    try {
      const results = send(leaving.map(({ entry }) => entry));
      leaving.forEach(({ outcome }, place) => outcome.resolve(results[place]));
    } catch (error) {
      for (const { outcome } of leaving) outcome.reject(error);
    }
  }

  function onThrough(index: number): void {
    notThrough.delete(index);
    if (notThrough.size === 0) flush();
  }

  return entries.map(([message, options], index) => {
    const kind = message.isRequest ? 'request' : 'notification';
    return promiseTry(() =>
      intercept(chain, kind, message, options, (...entry) => {
        const outcome = new Deferred<unknown>();
        ready.push({ index, entry, outcome });
        onThrough(index);
        if (ready.length === 1) nextTurn(flush);
        return outcome.promise;
      }),
    ).finally(() => onThrough(index));
  });
}

/** Several messages in one array: `peer.batch()`, and the batches that the other end sends. */
export const batchesExtension: StatefulExtension<OutboundBatches> = {
  dispatchBatch,
  createState: (host) => new OutboundBatches(host),
};
