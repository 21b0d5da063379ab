import type { Encoder } from '../../protocol/codec/encoder.js';
import { assert } from '../../util/assert.js';
import type { Frame } from '../../util/utf8.js';
import { assertCallOptions } from '../call-options.js';
import type { PeerSettings } from '../settings.js';
import type { OutboundFrame } from './offline-queue.js';
import type { OutboundCall } from './outbound-call.js';
import type { PendingRequests } from './pending-requests.js';
import type { SendQueue } from './send-queue.js';
import type { SendScope } from './send-scope.js';

/**
 * The one path out for calls. Requests, notifications, batches, streams and subscriptions all pass
 * here, to be checked, given ids, encoded, recorded as pending and handed to the send queue.
 *
 * `send` and `sendTogether` throw if a call is malformed, and then nothing is sent. They return whether the
 * frame was written or queued. If it was not, its requests have already been rejected.
 */
export class CallSender {
  readonly #encoder: Encoder;
  readonly #requests: PendingRequests;
  readonly #sendQueue: SendQueue;
  readonly #keepsRequests: boolean;
  #lastOrder = 0;

  constructor(settings: PeerSettings, requests: PendingRequests, sendQueue: SendQueue) {
    this.#encoder = settings.encoder;
    this.#keepsRequests = settings.keepsRequests ?? false;
    this.#requests = requests;
    this.#sendQueue = sendQueue;
  }

  send(call: OutboundCall, scope: SendScope): boolean {
    const data = this.#encode(call);
    // Nothing withdraws a notification, or asks whether it has left, so its frame is not followed.
    if (!call.message.isRequest) return this.#sendQueue.send(data, scope.delivery);
    return this.#sendFrame(data, [call], scope);
  }

  /** Sends several calls in one frame, which `join` makes of their texts. */
  sendTogether(
    calls: OutboundCall[],
    scope: SendScope,
    join: (texts: string[]) => string,
  ): boolean {
    // A generated id must not equal one that the caller chose for another entry.
    const chosenIds = new Set<unknown>(calls.map(({ message }) => message.id));
    const texts = calls.map((call) => this.#encoder.toText(this.#encode(call, chosenIds)));
    const ids = calls.filter(({ message }) => message.isRequest).map(({ message }) => message.id);
    assert(new Set(ids).size === ids.length, 'The requests of a batch need distinct ids');
    return this.#sendFrame(join(texts), calls, scope);
  }

  /** Sends a request whose reply nobody waits for, so it has no timeout and is never cancelled. */
  sendAndForget(call: OutboundCall, { delivery }: SendScope): void {
    const data = this.#encode(call);
    this.#requests.ignoreReply(call);
    this.#sendQueue.send(data, delivery);
  }

  #encode(call: OutboundCall, chosenIds?: Set<unknown>): Frame {
    const { message, options } = call;
    assertCallOptions(options);
    if (message.isRequest) this.#requests.assignId(message, options.id, chosenIds);
    if (!this.#keepsRequests) return this.#encoder.call(message);
    call.order = ++this.#lastOrder;
    return (call.data = this.#encoder.call(message));
  }

  #sendFrame(data: Frame, calls: OutboundCall[], { delivery }: SendScope): boolean {
    const frame: OutboundFrame = { delivery, sent: false, isFollowed: true };
    for (const call of calls) {
      call.frame = frame;
      if (call.message.isRequest) this.#requests.add(call);
    }
    if (this.#sendQueue.send(data, delivery, frame)) return true;
    const refusal = this.#sendQueue.refusal(delivery);
    for (const call of calls) this.#requests.rejectDisconnected(call, refusal);
    return false;
  }
}
