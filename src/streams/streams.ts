// `peer.stream()`, and handlers that return an async iterable. A stream is one request, with items
// before its reply. This file joins the two ends to a peer. docs/protocol.md has the frames.

import type { ReceivedCall } from '../dispatch/call.js';
import { type FrameDispatcher, targetId } from '../dispatch/dispatcher.js';
import { hasSocket } from '../dispatch/options.js';
import type { PeerCore } from '../peer/core.js';
import { intercept, type Interceptor } from '../peer/interceptors.js';
import type { Scope } from '../peer/outbox.js';
import type { Session } from '../peer/session.js';
import { plainNumber } from '../protocol/codec/decoder.js';
import { ErrorCode, ProtocolError, type Violation } from '../protocol/errors.js';
import {
  type CallMessage,
  createRequest,
  isMethodName,
  paramListOf,
  STREAM,
  STREAM_START,
} from '../protocol/messages.js';
import { isCursor, MAX_CURSOR_LENGTH } from '../protocol/tracked.js';
import { Deferred, ignore, promiseTry } from '../util/async.js';
import { assert } from '../util/checks.js';
import {
  asyncIterator,
  type AsyncQueue,
  finished,
  isAsyncIterable,
  openIterator,
} from '../util/iterators.js';
import { isPositiveInteger } from '../util/objects.js';
import { StreamConsumer, type StreamOptions } from './consumer.js';
import type { StreamFinder } from './finder.js';
import { StreamProducer } from './producer.js';

/** Opens a stream at the other end. */
export function readStream(
  core: PeerCore,
  method: string,
  params: unknown,
  options: StreamOptions,
  scope: Scope,
): AsyncIterableIterator<unknown> {
  let latest: StreamConsumer | undefined;
  const open: OpenStream = (...call) => (latest = new StreamConsumer(core, ...call, scope)).items;
  const { interceptors } = core.settings;
  const iterator =
    interceptors.length === 0
      ? open(method, params, options).iterator
      : interceptStream(interceptors, method, params, options, open);
  const get = (): string | undefined => (latest ? latest.cursors.lastRead : options.cursor);
  return Object.defineProperty(iterator, 'cursor', { get, configurable: true });
}

type OpenStream = (method: string, params: unknown, options: StreamOptions) => AsyncQueue;

/**
 * Reads the iterable that the interceptors return. They may wrap or drop the streams that `next`
 * opened without closing them, so those are closed here when the reader is done.
 */
function interceptStream(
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
    return finished();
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

/** Unwraps the call inside an `rpc.stream`, so that middleware and handlers see its real name. */
export function serveStream(
  dispatcher: FrameDispatcher,
  request: ReceivedCall,
  finder: StreamFinder | undefined,
): void {
  const { message, id, reply } = request;
  const { settings, host, inbox } = dispatcher;
  const refuse = (violation: ProtocolError): void => reply(dispatcher.reject(violation, id));
  if (!hasSocket(settings.role))
    return refuse(new ProtocolError('stream', 'Streams need a WebSocket'));

  const [method, params, credit, position, again] = paramListOf(message);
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
  const violation = settings.validator.checkParams(params ?? undefined);
  if (violation) return refuse(violation);
  const session = host as Session;
  const isRepeat = again === true && cursor === undefined;
  // This shows the caller that this end has streams.
  session.sendControl(STREAM_START, `[${id}]`);
  inbox.receive(
    { ...request, message: { ...message, method, params } as CallMessage },
    (call) => new StreamProducer(session, call, { window, cursor, isRepeat }, finder),
  );
}

// A frame for a stream that has ended is ignored: it may have crossed our cancel on the wire.

export function receiveStart(dispatcher: FrameDispatcher, start: ReceivedCall): void {
  consumerOf(dispatcher, start)?.onStart(paramListOf(start.message)[1]);
}

export function receiveItem(
  dispatcher: FrameDispatcher,
  item: ReceivedCall,
  violation?: Violation,
): void {
  const params = paramListOf(item.message);
  const session = dispatcher.host as Session;
  consumerOf(dispatcher, item)?.onItem(params[1], params[2], item.size, session, violation);
}

export function receiveCredit({ inbox }: FrameDispatcher, received: ReceivedCall): void {
  const { message, frame, index } = received;
  const producer = inbox.find(frame.rawId(message, index, targetId))?.resultWriter;
  const credit = plainNumber(paramListOf(message)[1]);
  if (producer instanceof StreamProducer && isPositiveInteger(credit)) producer.addCredit(credit);
}

function consumerOf(
  { host, settings }: FrameDispatcher,
  { message }: ReceivedCall,
): StreamConsumer | undefined {
  if (!hasSocket(settings.role)) return undefined;
  const session = host as Session;
  const listener = session.owner.outbox.listenerOf(plainNumber(targetId(message)), session);
  return listener instanceof StreamConsumer ? listener : undefined;
}
