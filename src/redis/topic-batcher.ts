// Sends a node's operations on topics to the Lua script, in batches.

import { createHash } from 'node:crypto';
import { nanoid } from 'nanoid';
import type { LogLimits } from '../server/cluster/backplane.js';
import { MIB } from '../util/bytes.js';
import { Queue } from '../util/collections.js';
import { toError } from '../util/errors.js';
import { nextTurn } from '../util/timers.js';
import type { Link } from './link.js';
import { type Failure, failureOfReply, isErrorReply } from './replies.js';
import { TOPIC_SCRIPT } from './topic-script.js';

const SCRIPT_SHA = createHash('sha1').update(TOPIC_SCRIPT).digest('hex');

/** Redis does nothing else during a batch, so each is kept to some milliseconds. */
const MAX_BATCH_OPERATIONS = 128;
const MAX_BATCH_BYTES = MIB;
/** Caps what waits for a slow or frozen Redis. */
const MAX_QUEUED_BYTES = 64 * MIB;
/** Added to each operation's size for its bookkeeping, so that tiny ones reach the cap too. */
const OPERATION_OVERHEAD = 1024;
/** Stands for `Infinity` in the script. As a time it is 139 years. */
const UNLIMITED = 2 ** 42;

export interface Operation {
  readonly name: 'append' | 'renew' | 'read';
  readonly topic: string;
  readonly bytes: number;
  /** Called just before the operation is sent. */
  args(): [string, string, string];
  onReply(head: string, result: unknown): void;
  onFailure(failure: Failure): void;
}

interface BatcherSettings {
  /** What the name of each key begins with. */
  readonly keyPrefix: string;
  readonly channelPrefix: string;
  readonly limits: LogLimits;
  /** Throws during an outage. */
  readyLink(): Link;
}

/**
 * Sends operations to the script, with one batch in flight. With two, the second could overtake a
 * first that has to be sent again because Redis did not have the script.
 *
 * Reads have a queue of their own, and each batch may read as much as it writes. Behind a long queue
 * of appends, a reader would get one page for each pass of that queue, and fall off the log.
 */
export class TopicBatcher {
  readonly #settings: BatcherSettings;
  /** The most that one batch writes, and the most that it reads, but for one last item. */
  readonly #batchBytes: number;
  /** Appends and renewals. A renewal finds where a reader starts, so it must keep its place. */
  readonly #writes = new Queue<Operation>();
  /** It needs no cap: a topic that is being read has at most two reads under way. */
  readonly #reads = new Queue<Operation>();
  #queuedBytes = 0;
  /** Set while there are operations, and resolves once all are settled. */
  flushed: Promise<void> | undefined;

  constructor(settings: BatcherSettings) {
    this.#settings = settings;
    this.#batchBytes = Math.min(MAX_BATCH_BYTES, settings.limits.maxTotalBytes / 16);
  }

  add(operation: Operation): void {
    if (operation.name === 'read') {
      this.#reads.push(operation);
    } else if (this.#queuedBytes > MAX_QUEUED_BYTES) {
      const cause = new Error('Redis is too far behind: 64 MiB are waiting to be sent');
      return operation.onFailure({ cause, kind: 'busy', isUnsure: false });
    } else {
      this.#writes.push(operation);
      this.#queuedBytes += operation.bytes + OPERATION_OVERHEAD;
    }
    // The wait lets the operations of one synchronous run share a batch.
    this.flushed ??= Promise.resolve().then(() => this.#drain());
  }

  async #drain(): Promise<void> {
    while (this.#writes.size + this.#reads.size > 0) {
      await this.#send(this.#takeBatch());
      // A reader asks for its next page some promises after the reply, and would miss the next batch.
      if (this.#writes.size > 0) await new Promise<void>((resolve) => nextTurn(resolve));
    }
    this.flushed = undefined;
  }

  /** The reads go last, so that they get the items of their own batch. */
  #takeBatch(): Operation[] {
    const batch: Operation[] = [];
    let bytes = 0;
    while (this.#writes.size && batch.length < MAX_BATCH_OPERATIONS && bytes < this.#batchBytes) {
      const operation = this.#writes.shift()!;
      batch.push(operation);
      bytes += operation.bytes + OPERATION_OVERHEAD;
    }
    this.#queuedBytes -= bytes;
    for (let reads = 0; this.#reads.size && reads < MAX_BATCH_OPERATIONS; reads++) {
      batch.push(this.#reads.shift()!);
    }
    return batch;
  }

  async #send(batch: Operation[]): Promise<void> {
    let link: Link | undefined;
    let replies: [status: string, headOrMessage: string, result?: unknown][];
    try {
      link = this.#settings.readyLink();
      replies = (await this.#evaluate(link, batch)) as typeof replies;
    } catch (cause) {
      // The script catches its own errors, so an error from Redis means that it did not start.
      const failure: Failure = isErrorReply(cause)
        ? failureOfReply(cause)
        : { cause, kind: 'outage', isUnsure: link !== undefined };
      for (const operation of batch) operation.onFailure(failure);
      return;
    }
    batch.forEach((operation, index) => {
      const [status, text, result] = replies[index]!;
      try {
        if (status === 'ok') return operation.onReply(text, result);
        operation.onFailure(failureOfReply(new Error(text), status === 'unsure'));
      } catch (cause) {
        // Something other than the script has written to the keys.
        operation.onFailure({ cause, kind: 'refusal', isUnsure: true });
      }
    });
  }

  async #evaluate(link: Link, batch: Operation[]): Promise<unknown> {
    try {
      return await link.command(['EVALSHA', SCRIPT_SHA, ...this.#argumentsFor(batch)]);
    } catch (error) {
      if (!toError(error).message.startsWith('NOSCRIPT')) throw error;
      return link.command(['EVAL', TOPIC_SCRIPT, ...this.#argumentsFor(batch)]);
    }
  }

  #argumentsFor(batch: Operation[]): string[] {
    const { keyPrefix, channelPrefix, limits } = this.#settings;
    const { maxItems, maxAge, maxTotalBytes, maxTopicBytes, maxOverheadBytes } = limits;
    const replyBytes = this.#batchBytes;
    const numbers = [maxItems, maxAge, maxTotalBytes, maxTopicBytes, maxOverheadBytes, replyBytes];
    return [
      ...['3', `${keyPrefix}idle`, `${keyPrefix}oldest`, `${keyPrefix}sizes`],
      ...[keyPrefix, channelPrefix, nanoid(8)],
      ...numbers.map((number) => `${Math.ceil(Math.min(number, UNLIMITED))}`),
      ...batch.flatMap((it) => [it.name, JSON.stringify(it.topic), ...it.args()]),
    ];
  }
}
