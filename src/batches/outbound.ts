import type { CallOptions } from '../peer/call-options.js';
import type { PeerCore } from '../peer/core.js';
import { intercept, type Interceptor } from '../peer/interceptors.js';
import type { CallListener, Scope } from '../peer/outbox.js';
import { BatchBuilder } from '../protocol/builders.js';
import { createNotification, createRequest, type OutboundMessage } from '../protocol/messages.js';
import { Deferred, promiseTry } from '../util/async.js';
import { nextTurn } from '../util/timers.js';

type Outcomes = PromiseSettledResult<unknown>[];

/**
 * Sends the messages in one frame. Rejects if the batch gets no answer at all. Otherwise each
 * request has an outcome of its own.
 */
export async function sendBatch(
  { settings: { interceptors }, outbox, events }: PeerCore,
  messages: OutboundMessage[],
  { timeout, signal }: CallOptions,
  scope: Scope,
): Promise<Outcomes> {
  let isAnswered = false;
  const withdrawn: unknown[] = [];
  const listenerFor = (
    { isRequest }: OutboundMessage,
    outcome: Deferred<unknown>,
  ): CallListener => ({
    resolve(result) {
      isAnswered = true;
      outcome.resolve(result);
    },
    reject(reason, isAnswer = false) {
      isAnswered ||= isAnswer;
      if (isRequest) outcome.reject(reason);
      else withdrawn.push(reason);
    },
  });
  /** Gives each request's result, and for each notification whether it was written or queued. */
  const send = (leaving: Entry[]): Promise<unknown>[] => {
    const results = leaving.map(() => new Deferred<unknown>());
    const wasSent = outbox.batch(
      leaving.map((entry, index) => [...entry, listenerFor(entry[0], results[index]!)]),
      scope,
      signal,
    );
    leaving.forEach(([message], index) => message.isRequest || results[index]!.resolve(wasSent));
    return results.map(({ promise }) => promise);
  };

  const entries = messages.map((message): Entry => [message, { timeout, signal }]);
  const all = await Promise.allSettled(
    interceptors.length === 0 ? send(entries) : interceptEntries(interceptors, entries, send),
  );
  const outcomes = all.filter((_, index) => messages[index]!.isRequest);
  const reasons = (outcomes.length > 0 ? outcomes : all).flatMap((outcome) =>
    outcome.status === 'rejected' ? [outcome.reason as unknown] : [],
  );
  if (!isAnswered && reasons.length === (outcomes.length || all.length)) throw reasons[0];
  // Entries that an interceptor held back have left later, and been answered.
  for (const reason of withdrawn) events.report(reason);
  all.forEach((outcome, index) => {
    if (messages[index]!.isRequest) return;
    // A notification has no outcome in which its interceptor's failure could show.
    if (outcome.status === 'rejected') events.report(outcome.reason);
    else if (outcome.value === false && outcomes.length === 0) throw outbox.notSent(scope);
  });
  return outcomes;
}

/** The chain that `peer.batch()` returns, without the contract's types. */
export function createBatchChain(
  send: (builder: BatchBuilder, options?: CallOptions) => Promise<Outcomes>,
): object {
  const builder = new BatchBuilder();
  const chain = {
    request: (method: string, params?: unknown): object => add(createRequest(method, params)),
    notify: (method: string, params?: unknown): object => add(createNotification(method, params)),
    send: (options?: CallOptions) => send(builder, options),
  };
  const add = (message: OutboundMessage): object => (builder.addOutbound(message), chain);
  return chain;
}

type Entry = [message: OutboundMessage, options: CallOptions];

/**
 * Runs the interceptors around each entry of a batch, and gives the promise of each.
 *
 * Entries leave together, in their order, once each has come through or been settled on the way.
 * They wait for that no longer than a turn of the event loop: an interceptor may be holding one
 * entry back until another has been answered. A late entry, or a retry, goes in a later batch.
 */
function interceptEntries(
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
