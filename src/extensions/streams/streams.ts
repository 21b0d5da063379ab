import { ConnectionClosedError } from '../../core/errors.js';
import type { ExtensionHost, ExtensionState } from '../../core/extension.js';
import type { SendScope } from '../../core/outbound/send-scope.js';
import type { CallScheduler } from '../../protocol/dispatch/call-scheduler.js';
import type { InboundCall } from '../../protocol/dispatch/inbound-call.js';
import { STREAM_START } from '../../protocol/reserved-methods.js';
import type { CloseInfo } from '../../transport/close-codes.js';
import { type ConsumerHost, StreamConsumer } from './consumer.js';
import { interceptStream, type OpenStream } from './intercepted.js';
import { ItemBudget } from './item-budget.js';
import { ItemSender } from './item-sender.js';
import type { StreamOptions } from './options.js';
import { type ProducerHost, StreamProducer, type StreamRequest } from './producer.js';
import { withCursor } from './stream-cursors.js';
import { EventLoopYielder } from './yielder.js';

/** One peer's streams, in both directions. Each is one request, with items before its reply. */
export class Streams implements ProducerHost, ConsumerHost, ExtensionState {
  readonly consumers = new Map<string, StreamConsumer>();
  readonly suspended = new Set<StreamConsumer>();
  readonly host: ExtensionHost;
  readonly sender: ItemSender;
  readonly budget: ItemBudget;
  readonly yielder = new EventLoopYielder();
  blocked = 0;
  grownBytes = 0;

  constructor(host: ExtensionHost) {
    this.host = host;
    this.sender = new ItemSender(host);
    this.budget = new ItemBudget(host.settings.limits);
  }

  get expectsInput(): boolean {
    return this.blocked > 0;
  }

  /**
   * One stream's reader may be waiting for items that are behind those of another, which is only to
   * be read afterwards. Nothing would ever end that, so the stream that holds the most fails.
   */
  onStuck(): void {
    const consumers = [...this.consumers.values()].sort((a, b) => b.items.bytes - a.items.bytes);
    const isStarving = consumers.some(({ items }) => items.hasWaitingReader);
    if (isStarving && consumers[0]!.items.bytes > 0) consumers[0]!.failUnread();
  }

  onSessionLost(): void {
    for (const consumer of this.suspended) consumer.reopen();
  }

  onClose(closeInfo: CloseInfo): void {
    for (const consumer of this.suspended) {
      consumer.end({ error: new ConnectionClosedError(closeInfo, true) });
    }
  }

  /** Opens a stream at the other end. */
  read(
    method: string,
    params: unknown,
    options: StreamOptions,
    scope: SendScope,
  ): AsyncIterableIterator<unknown> {
    let latest: StreamConsumer | undefined;
    const open: OpenStream = (method, params, options) => {
      latest = new StreamConsumer(this, method, params, options, scope);
      latest.open();
      return latest.items;
    };
    const { interceptors } = this.host.settings;
    const iterator =
      interceptors.length === 0
        ? open(method, params, options).iterator
        : interceptStream(interceptors, method, params, options, open);
    return withCursor(iterator, () => (latest ? latest.cursors.read : options.cursor));
  }

  /** Makes `call` a stream. `rpc.stream.start` shows the caller that this end has streams. */
  accept(call: InboundCall, scheduler: CallScheduler, request: StreamRequest): void {
    call.resultWriter = new StreamProducer(this, scheduler, call, request);
    this.host.sendQueue.sendControl(STREAM_START, `[${call.id}]`);
  }
}
