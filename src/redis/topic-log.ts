// The `TopicLog` of the Redis backplane.

import type {
  EncodedValue,
  LogLimits,
  Position,
  StoredItem,
  TopicLog,
  TopicWatcher,
} from '../server/cluster/backplane.js';
import { ignore } from '../util/async.js';
import { byteLength } from '../util/bytes.js';
import { toError } from '../util/errors.js';
import type { Link } from './link.js';
import { failureOfReply, isRefusal, toLogError } from './replies.js';
import { type Operation, TopicBatcher } from './topic-batcher.js';
import type { TopicLayout } from './topic-layout.js';

/** What the log needs of its node's connection. Channels have their full names. */
export interface LogConnection {
  readonly layout: TopicLayout;
  isReady(): boolean;
  /** Throws during an outage. */
  readyLink(): Link;
  subscribe(channel: string): Promise<void>;
  unsubscribe(channel: string): Promise<void>;
}

type ItemReply = [cursor: string, age: number, types: string, text: string];

/**
 * Topics in Redis Streams, over the connection's own clients. No command blocks: a message on a
 * topic's channel says that it has grown, and the node then reads from where it was.
 */
export class RedisTopicLog implements TopicLog {
  readonly #connection: LogConnection;
  readonly #batcher: TopicBatcher;
  /** By channel. */
  readonly #watchers = new Map<string, TopicWatcher>();

  constructor(connection: LogConnection, limits: LogLimits) {
    this.#connection = connection;
    this.#batcher = new TopicBatcher(connection.layout, limits, () => connection.readyLink());
  }

  get isReady(): boolean {
    return this.#connection.isReady();
  }

  /** Resolves once every operation so far is settled. */
  async flushed(): Promise<void> {
    await this.#batcher.flushed;
  }

  append(topic: string, { text, types }: EncodedValue): Promise<string> {
    const bytes = byteLength(text) + byteLength(types);
    return this.#run(
      { name: 'append', topic, bytes, args: () => [text, types, ''] },
      (head) => head,
    );
  }

  renew(topic: string, lease: number, since?: number): Promise<string | undefined> {
    // A duration, because the clock of Redis is not ours.
    const ago = (): string =>
      since === undefined ? '' : `${Math.ceil(performance.now() - since)}`;
    return this.#run(
      { name: 'renew', topic, bytes: 0, args: () => [`${Math.ceil(lease)}`, ago(), ''] },
      (_, cursor) => cursor as string | undefined,
    );
  }

  read(topic: string, after: Position, count: number): Promise<StoredItem[] | undefined> {
    let previous = after.cursor;
    return this.#run(
      {
        name: 'read',
        topic,
        bytes: 0,
        args: () => [after.cursor, `${after.sequence}`, `${count}`],
      },
      (_, items) =>
        (items as ItemReply[] | undefined)?.map(([cursor, age, types, text]) => {
          const item = { cursor, previous, age, types, text };
          previous = cursor;
          return item;
        }),
    );
  }

  watch(topic: string, watcher: TopicWatcher): () => void {
    const channel = this.#channelOf(topic);
    this.#watchers.set(channel, watcher);
    this.#connection.subscribe(channel).then(
      // An item may have come before the subscription.
      () => watcher.onChange(),
      // After an outage the connection subscribes again by itself, and calls `onReconnect`.
      (error: unknown) => {
        if (!isRefusal(error)) return;
        watcher.onRefusal(toLogError(false, topic, failureOfReply(toError(error))));
      },
    );
    return () => {
      this.#watchers.delete(channel);
      this.#connection.unsubscribe(channel).catch(ignore);
    };
  }

  hasChannel(channel: string): boolean {
    return channel.startsWith(this.#connection.layout.start);
  }

  /** Without a cursor, it says that messages on the channel may have been lost. */
  onMessage(channel: string, cursor?: string): void {
    this.#watchers.get(channel)?.onChange(cursor);
  }

  onReconnect(): void {
    for (const watcher of this.#watchers.values()) watcher.onChange();
  }

  #channelOf(topic: string): string {
    const { layout } = this.#connection;
    const name = JSON.stringify(topic);
    return layout.channelStart(layout.partitionOf(name)) + name;
  }

  #run<T>(
    operation: Omit<Operation, 'onReply' | 'onFailure'>,
    parse: (head: string, result: unknown) => T,
  ): Promise<T> {
    const { name, topic } = operation;
    return new Promise((resolve, reject) => {
      this.#batcher.add({
        ...operation,
        onReply: (head, result) => {
          this.#watchers.get(this.#channelOf(topic))?.onHead(head);
          resolve(parse(head, result));
        },
        onFailure: (failure) => reject(toLogError(name === 'append', topic, failure)),
      });
    });
  }
}
