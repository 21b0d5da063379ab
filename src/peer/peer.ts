import { batchesExtension, createBatchChain } from '../batches/outbound.js';
import type { BatchBuilder, RequestBuilder } from '../protocol/builders.js';
import type { OutboundMessage, Params } from '../protocol/messages.js';
import type { Schema } from '../protocol/schema.js';
import type { StreamOptions } from '../streams/consumer.js';
import { streamsExtension } from '../streams/streams.js';
import { type SubscribeOptions, subscriptionsExtension } from '../subscriptions/subscriptions.js';
import type { Socket } from '../transport/socket.js';
import { warnOfUnknownOptions } from '../util/checks.js';
import { BasePeer, coreOf, scopeOf } from './base-peer.js';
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
import { PEER_EXTENSIONS } from './features.js';
import type { PeerOptions } from './options.js';

function sendBatch(
  peer: object,
  messages: OutboundMessage[],
  options: CallOptions = NO_OPTIONS,
): Promise<PromiseSettledResult<unknown>[]> {
  warnOfUnknownOptions('A batch', options, CALL_OPTIONS);
  return coreOf(peer).stateOf(batchesExtension).send(messages, options, scopeOf(peer));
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
    super(socket, options, PEER_EXTENSIONS);
  }

  /**
   * Starts a batch.
   *
   * @example const [sum] = await peer.batch().request('add', [1, 2]).notify('tick').send();
   */
  batch(): Batch<Remote> {
    return createBatchChain((messages, options) =>
      sendBatch(this, messages, options),
    ) as Batch<Remote>;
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
    if ('addRequest' in builder) return sendBatch(this, builder.toOutbound(), options);
    return super.send(builder, options);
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
    return coreOf(this).stateOf(streamsExtension).read(method, params, options, scopeOf(this));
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
    const events = coreOf(this)
      .stateOf(subscriptionsExtension)
      .open(method, params, options, scopeOf(this));
    return events.iterator as AsyncIterableIterator<Event>;
  }
}
