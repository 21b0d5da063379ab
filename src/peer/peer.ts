import { receiveBatch } from '../batches/inbound.js';
import { createBatchChain, sendBatch } from '../batches/outbound.js';
import type { Features } from '../dispatch/dispatcher.js';
import type { BatchBuilder, RequestBuilder } from '../protocol/builders.js';
import {
  type Params,
  STREAM,
  STREAM_CREDIT,
  STREAM_ITEM,
  STREAM_START,
} from '../protocol/messages.js';
import type { Schema } from '../protocol/schema.js';
import type { StreamOptions } from '../streams/consumer.js';
import type { StreamFinder } from '../streams/finder.js';
import {
  readStream,
  receiveCredit,
  receiveItem,
  receiveStart,
  serveStream,
} from '../streams/streams.js';
import { type SubscribeOptions, subscriptionsOf } from '../subscriptions/subscriptions.js';
import type { Socket } from '../transport/socket.js';
import { warnOfUnknownOptions } from '../util/checks.js';
import { createValidator } from '../validation/validator.js';
import { BasePeer } from './base-peer.js';
import { CALL_OPTIONS, type CallOptions, NO_OPTIONS, type RequestOptions } from './call-options.js';
import type {
  Args,
  Batch,
  CallName,
  Result,
  StreamName,
  StreamOf,
  Untyped,
  WrongName,
} from './contract.js';
import { coreOf, handleOf, scopeOf } from './core.js';
import type { PeerOptions } from './options.js';

/**
 * All that `wirepeer/lite` leaves out of dispatching.
 *
 * @param finder That of the server, if these are for one.
 */
export function allFeatures(finder?: StreamFinder): Features {
  return {
    createValidator,
    receiveBatch,
    requests: { [STREAM]: (dispatcher, request) => serveStream(dispatcher, request, finder) },
    controlMessages: {
      [STREAM_START]: receiveStart,
      [STREAM_ITEM]: receiveItem,
      [STREAM_CREDIT]: receiveCredit,
    },
  };
}

/**
 * One end of a JSON-RPC connection: it calls the other end, and serves its calls.
 * `Remote` is the other end's contract, `Data` the type of `peer.data`, and `Local` our own contract.
 *
 * @example
 * const peer = new Peer<ServerApi>(new WebSocket(url), { methods: { confirm: () => true } });
 * await peer.request('add', [1, 2]);
 */
export class Peer<
  in out Remote = Untyped,
  out Data = unknown,
  in out Local = Untyped,
> extends BasePeer<Remote, Data, Local> {
  /** Adopts a standard or `ws` WebSocket, open or still connecting. */
  constructor(socket: Socket, options: PeerOptions<Remote, Data, Local> = {}) {
    super(socket, options, allFeatures());
  }

  /**
   * Starts a batch.
   *
   * @example const [sum] = await peer.batch().request('add', [1, 2]).notify('tick').send();
   */
  batch(): Batch<Remote> {
    return createBatchChain((builder, options) => this.send(builder, options)) as Batch<Remote>;
  }

  /** Sends a builder's message, giving ids to requests that have none. */
  override send<S extends Schema | undefined = undefined>(
    builder: RequestBuilder,
    options?: RequestOptions<S>,
  ): Promise<Result<Untyped, string, S>>;
  override send(
    builder: BatchBuilder,
    options?: CallOptions,
  ): Promise<PromiseSettledResult<unknown>[]>;
  override async send(
    builder: RequestBuilder | BatchBuilder,
    options = NO_OPTIONS,
  ): Promise<unknown> {
    if (!('addRequest' in builder)) return super.send(builder, options);
    warnOfUnknownOptions('A batch', options, CALL_OPTIONS);
    return sendBatch(coreOf(this), builder.toOutbound(), options, scopeOf(handleOf(this)));
  }

  /**
   * Reads the items of a handler that returns an async iterable. The stream starts at once, and
   * runs no further ahead of the reader than its window. If its items are `tracked`, it outlives its connection.
   *
   * @example for await (const n of peer.stream('count', { to: 3 })) console.log(n);
   */
  stream<M extends StreamName<Remote> | WrongName, Cursor extends string | undefined = never>(
    method: M & string,
    ...args: Args<Remote, M, [options?: StreamOptions<Cursor>]>
  ): StreamOf<Remote, M, Cursor>;
  stream(
    method: string,
    params?: unknown,
    options?: StreamOptions,
  ): AsyncIterableIterator<unknown> {
    options ??= NO_OPTIONS;
    warnOfUnknownOptions('stream()', options, ['signal', 'window', 'cursor', 'attributes']);
    return readStream(coreOf(this), method, params, options, scopeOf(handleOf(this)));
  }

  /**
   * Subscribes at once, and reads the `result` of each `{ subscription, result }` notification.
   *
   * @example
   * const heads = peer.subscribe('eth_subscribe', ['newHeads'], { unsubscribe: 'eth_unsubscribe' });
   * for await (const head of heads) console.log(head);
   */
  subscribe<Event = unknown>(
    method: CallName<Remote>,
    params: Params | undefined,
    options: SubscribeOptions,
  ): AsyncIterableIterator<Event> {
    warnOfUnknownOptions('subscribe()', options, ['unsubscribe', 'signal', 'onGap']);
    const scope = scopeOf(handleOf(this));
    const events = subscriptionsOf(coreOf(this)).open(method, params, options, scope);
    return events.iterator as AsyncIterableIterator<Event>;
  }
}
