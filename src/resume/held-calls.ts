import type { ExtensionHost, ExtensionState } from '../peer/extension.js';
import type { OutboundCall } from '../peer/outbox.js';
import type { OutboundFrame, SentFrame } from '../peer/send-queue.js';
import type { TaggedFrame } from '../transport/transport.js';
import type { Cancel } from '../util/async.js';
import { startTimer } from '../util/timers.js';

/**
 * How long, in ms, calls are held on a connection that stays open. Then they are sent on it again,
 * in case the refusal was only passed on by a gateway, whose own connection will never close.
 */
const MAX_HOLD = 30_000;

/**
 * Carries a client's calls from a server that is shutting down to the next. It sends again only what
 * is known not to have run: what was refused, and what the server's last ack left out.
 */
export class HeldCalls implements ExtensionState {
  readonly #host: ExtensionHost;
  /** The `order` of the first request that was refused. A server runs none after such a one. */
  #firstRefused = Infinity;
  /** The frames that were made for refused requests, and are not in the send queue yet. */
  readonly #held = new WeakSet<OutboundFrame>();
  #stopTimer?: Cancel | undefined;

  constructor(host: ExtensionHost) {
    this.#host = host;
  }

  onShutdownRefusal(call: OutboundCall): boolean {
    this.#host.sendQueue.hold();
    this.#stopTimer ??= startTimer(MAX_HOLD, () => this.#release());
    if (!isRepeatable(call)) return false;
    this.#firstRefused = Math.min(this.#firstRefused, call.order);
    this.#hold(call);
    return true;
  }

  onSessionLost(undelivered: readonly TaggedFrame[]): void {
    const unread: SentFrame[] = [];
    for (const [data, tag] of undelivered) {
      const frame = tag as OutboundFrame;
      if (frame.cancelled) continue;
      // Notifications share a tag, and the queue needs a key for each frame.
      unread.push({ data, frame: frame.isFollowed ? frame : { ...frame } });
      frame.sent = false;
    }
    for (const call of this.#host.requests.calls) {
      const isAfterRefusal = call.order > this.#firstRefused && call.frame.sent;
      if (isAfterRefusal && isRepeatable(call)) this.#hold(call);
    }
    this.#host.sendQueue.putBack([...this.#takeHeld(), ...unread]);
  }

  onClose(): void {
    this.#stopTimer?.();
  }

  /** It gets a frame of its own, since the rest of its batch may have run. */
  #hold(call: OutboundCall): void {
    call.frame = { delivery: 'anyConnection', sent: false, isFollowed: true };
    this.#held.add(call.frame);
  }

  /** Ends the hold. Returns the held requests that are still pending, in the order of their calls. */
  #takeHeld(): SentFrame[] {
    this.#stopTimer?.();
    this.#stopTimer = undefined;
    this.#firstRefused = Infinity;
    return this.#host.requests.calls
      .filter(({ frame }) => this.#held.delete(frame))
      .sort((a, b) => a.order - b.order)
      .map(({ data, frame }) => ({ data: data!, frame }));
  }

  #release(): void {
    const { sendQueue, state } = this.#host;
    sendQueue.putBack(this.#takeHeld());
    if (state === 'open') sendQueue.unpause('open');
  }
}

function isRepeatable({ data, frame }: OutboundCall): boolean {
  return data !== undefined && frame.delivery === 'anyConnection';
}
