import type { InboundCall } from '../dispatch/call.js';
import type { Dispatch, ReceivedCall } from '../dispatch/extension.js';
import type { CallScheduler } from '../dispatch/scheduler.js';
import { ConnectionClosedError } from '../peer/errors.js';
import type { ExtensionHost, ExtensionState, StatefulExtension } from '../peer/extension.js';
import { intercept, type Interceptor } from '../peer/interceptors.js';
import type { SendScope } from '../peer/send-queue.js';
import { plainNumber } from '../protocol/codec/decoder.js';
import { ErrorCode, ProtocolError } from '../protocol/errors.js';
import {
  type CallMessage,
  createRequest,
  isMethodName,
  STREAM,
  STREAM_START,
} from '../protocol/messages.js';
import { isCursor, MAX_CURSOR_LENGTH } from '../protocol/tracked.js';
import type { CloseInfo } from '../transport/close-codes.js';
import { Deferred, ignore, promiseTry } from '../util/async.js';
import { assert } from '../util/checks.js';
import {
  asyncIterator,
  type AsyncQueue,
  isAsyncIterable,
  openIterator,
} from '../util/iterators.js';
import { isPositiveInteger } from '../util/objects.js';
import { type ConsumerHost, StreamConsumer, type StreamOptions, withCursor } from './consumer.js';
import { ItemBudget } from './item-budget.js';
import { EventLoopYielder, ItemSender } from './item-sender.js';
import { type ProducerHost, StreamProducer, type StreamRequest } from './producer.js';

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

export type OpenStream = (method: string, params: unknown, options: StreamOptions) => AsyncQueue;

/**
 * Reads the iterable that the interceptors return. They may wrap or drop the streams that `next`
 * opened without closing them, so those are closed here when the reader is done.
 */
export function interceptStream(
  chain: readonly Interceptor[],
  method: string,
  params: unknown,
  options: StreamOptions,
  open: OpenStream,
): AsyncIterableIterator<unknown> {
  let opened: AsyncQueue[] = [];
  let isDone = false;
  const left = new Deferred<undefined>();
  const closeOpened = (): void => opened.forEach(({ iterator }) => void iterator.return!());
  const finish = (): IteratorResult<unknown> => {
    isDone = true;
    left.resolve(undefined);
    closeOpened();
    return { done: true, value: undefined };
  };

  const source = promiseTry(() =>
    intercept(chain, 'stream', createRequest(method, params), options, (message, changed) => {
      assert(!isDone, 'The reader has left the stream');
      const { attributes } = message;
      const items = open(message.method, message.params, { ...changed, attributes });
      opened = [...opened.filter(({ ended }) => !ended), items];
      return items.iterator;
    }),
  ).then((iterable) => {
    assert(isAsyncIterable(iterable), "A stream's interceptor must return an async iterable");
    return openIterator(iterable);
  });
  source.catch(closeOpened);
  // A `next()` that waits for the interceptors ends when the reader leaves, as it does without them.
  const sourceUnlessLeft = Promise.race([source, left.promise]);
  sourceUnlessLeft.catch(ignore);

  return asyncIterator(
    async () => {
      try {
        const step = isDone ? undefined : await (await sourceUnlessLeft)?.next();
        return step && !step.done ? step : finish();
      } catch (error) {
        finish();
        throw error;
      }
    },
    () => {
      source.then((iterator) => iterator.close()).catch(ignore);
      return Promise.resolve(finish());
    },
  );
}

/** `peer.stream()`, and handlers that return an async iterable. docs/protocol.md has the frames. */
export const streamsExtension: StatefulExtension<Streams> = {
  createState: (host) => new Streams(host),

  reservedRequests: { 'rpc.stream': receiveStreamRequest },

  // A frame for a stream that has ended is ignored: it may have crossed our cancel on the wire.
  controlMessages: {
    'rpc.stream.start': (dispatch, { targetId, value }) =>
      consumerOf(dispatch, targetId)?.onStart(value),
    'rpc.stream.item': (dispatch, item) => consumerOf(dispatch, item.targetId)?.onItem(item),
    'rpc.stream.credit': (dispatch, { targetId, value }) => {
      const producer = dispatch.findCall(targetId)?.resultWriter;
      const credit = plainNumber(value);
      if (producer instanceof StreamProducer && isPositiveInteger(credit))
        producer.addCredit(credit);
    },
  },
};

function consumerOf(dispatch: Dispatch, id: string): StreamConsumer | undefined {
  return dispatch.hooks.stateOf?.(streamsExtension).consumers.get(id);
}

/** Unwraps the call inside an `rpc.stream`, so that middleware and handlers see its real name. */
function receiveStreamRequest(dispatch: Dispatch, request: ReceivedCall): void {
  const { message, id, reply } = request;
  const refuse = (violation: ProtocolError): void => reply(dispatch.reject(violation, id));
  const streams = dispatch.hooks.stateOf?.(streamsExtension);
  if (!streams) return refuse(new ProtocolError('stream', 'Streams need a WebSocket'));

  const [method, params, credit, position] = Array.isArray(message.params)
    ? (message.params as unknown[])
    : [];
  const window = plainNumber(credit);
  const cursor = position ?? undefined;
  if (!isMethodName(method) || !isPositiveInteger(window)) {
    const usage = `${STREAM} takes [method, params, window]`;
    return refuse(new ProtocolError('stream', usage, ErrorCode.InvalidParams));
  }
  if (cursor !== undefined && !isCursor(cursor)) {
    const problem = `A cursor is a string of at most ${MAX_CURSOR_LENGTH} characters`;
    return refuse(new ProtocolError('stream', problem, ErrorCode.InvalidParams));
  }
  const violation = dispatch.settings.validator.checkParams(params ?? undefined);
  if (violation) return refuse(violation);
  const inner = { ...message, method, params } as CallMessage;
  dispatch.startCall({ ...request, message: inner }, (call) =>
    streams.accept(call, dispatch.scheduler, { window, cursor }),
  );
}
