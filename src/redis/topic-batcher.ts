// Sends a node's operations on topics to the Lua script, in batches.

import { createHash } from 'node:crypto';
import { nanoid } from 'nanoid';
import type { LogLimits } from '../server/cluster/backplane.js';
import { MIB } from '../util/bytes.js';
import { Queue } from '../util/collections.js';
import { toError } from '../util/errors.js';
import { nextTurn, startTimer } from '../util/timers.js';
import type { Link } from './link.js';
import { type Failure, failureOfReply, isErrorReply, isMigrating, isOffline } from './replies.js';
import { TopicBudget, type Trim, type Usage } from './topic-budget.js';
import type { TopicLayout } from './topic-layout.js';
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
/** While a slot's keys are being moved, its script is tried this often, this many ms apart. */
const MIGRATION_TRIES = 50;
const MIGRATION_DELAY = 20;

export interface Operation {
  readonly name: 'append' | 'renew' | 'read';
  readonly topic: string;
  readonly bytes: number;
  /** Called just before the operation is sent. */
  args(): [string, string, string];
  onReply(head: string, result: unknown): void;
  onFailure(failure: Failure): void;
}

/** What the script is told of an operation. */
type Step = Pick<Operation, 'args'> & { readonly name: string; readonly topic?: string };
/** How an operation ended: its head and result, or why it failed. */
type Outcome = [head: string, result?: unknown] | Failure;

const USAGE: Step = { name: 'usage', args: () => ['', '', ''] };

/**
 * Sends operations to the script, with one batch in flight. With two, the second could overtake a
 * first that has to be sent again because Redis did not have the script.
 *
 * Reads have a queue of their own, and each batch may read as much as it writes. Behind a long queue
 * of appends, a reader would get one page for each pass of that queue, and fall off the log.
 */
export class TopicBatcher {
  readonly #layout: TopicLayout;
  readonly #limits: LogLimits;
  /** Throws during an outage. */
  readonly #readyLink: () => Link;
  /** With only one partition, the script keeps to the limits by itself. */
  readonly #budget: TopicBudget | undefined;
  /** The most that one batch writes, and the most that it reads, but for one last item. */
  readonly #batchBytes: number;
  /** Appends and renewals. A renewal finds where a reader starts, so it must keep its place. */
  readonly #writes = new Queue<Operation>();
  /** It needs no cap: a topic that is being read has at most two reads under way. */
  readonly #reads = new Queue<Operation>();
  /** The partitions whose move has outlasted the tries. Waiting again would hold up all topics. */
  readonly #halfMoved = new Set<number>();
  #queuedBytes = 0;
  /** Set while there are operations, and resolves once all are settled. */
  flushed: Promise<void> | undefined;

  constructor(layout: TopicLayout, limits: LogLimits, readyLink: () => Link) {
    this.#layout = layout;
    this.#limits = limits;
    this.#readyLink = readyLink;
    this.#batchBytes = Math.min(MAX_BATCH_BYTES, limits.maxTotalBytes / 16);
    if (layout.isSharded) this.#budget = new TopicBudget(limits, (...args) => this.#visit(...args));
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

  /** Runs the script once for each partition that the batch has a topic in. */
  async #send(batch: Operation[]): Promise<void> {
    const groups = new Map<number, Operation[]>();
    for (const operation of batch) {
      const partition = this.#layout.partitionOf(JSON.stringify(operation.topic));
      if (!groups.get(partition)?.push(operation)) groups.set(partition, [operation]);
    }
    const replyBytes = this.#batchBytes / groups.size;
    const outcomes = await Promise.all(
      [...groups].map(([partition, group]) => this.#run(partition, group, replyBytes)),
    );
    if (this.#budget) await this.#budget.enforce();
    const flat = outcomes.flat();
    [...groups.values()].flat().forEach((operation, index) => settle(operation, flat[index]!));
  }

  async #visit(partition: number, trim?: Trim): Promise<void> {
    const args = (): ReturnType<Step['args']> => [
      trim!.measure,
      `${Math.floor(trim!.bytes)}`,
      `${Math.floor(trim!.until)}`,
    ];
    await this.#run(partition, trim ? [{ name: 'trim', args }] : [], 0);
  }

  /** Resolves to the outcome of each step. It never rejects. */
  async #run(partition: number, steps: Step[], replyBytes: number): Promise<Outcome[]> {
    let link: Link | undefined;
    try {
      link = this.#readyLink();
      const sent = this.#budget ? [...steps, USAGE] : steps;
      const call = (): string[] => this.#argumentsFor(partition, sent, replyBytes);
      const maxTries = this.#halfMoved.has(partition) ? 1 : MIGRATION_TRIES;
      const replies = (await evaluate(link, call, maxTries)) as [string, string, unknown?][];
      this.#halfMoved.delete(partition);
      const usage = this.#budget && replies.pop()![2];
      if (usage) this.#budget.record(partition, toUsage(usage as number[]));
      return replies.map(([status, text, result]) =>
        status === 'ok' ? [text, result] : failureOfReply(new Error(text), status === 'unsure'),
      );
    } catch (cause) {
      if (isMigrating(cause)) this.#halfMoved.add(partition);
      // The script catches its own errors, so an error from Redis means that it did not start.
      const failure: Failure = isErrorReply(cause)
        ? failureOfReply(cause)
        : { cause, kind: 'outage', isUnsure: link !== undefined && !isOffline(cause) };
      return steps.map(() => failure);
    }
  }

  #argumentsFor(partition: number, steps: Step[], replyBytes: number): string[] {
    const { isSharded } = this.#layout;
    const start = this.#layout.keyStart(partition);
    const names = steps.map(({ topic }) => (topic === undefined ? '' : JSON.stringify(topic)));
    // Only for the keys that it is told of does Redis check that they have not been moved elsewhere.
    const topics = isSharded ? [...new Set(names)].filter(Boolean) : [];
    const keys = [
      'idle',
      'oldest',
      'sizes',
      ...topics.flatMap((it) => [`head:${it}`, `items:${it}`]),
    ];
    const { maxItems, maxAge, maxTotalBytes, maxTopicBytes } = this.#limits;
    const maxOverheadBytes =
      this.#budget?.maxOverheadOf(partition) ?? this.#limits.maxOverheadBytes;
    const numbers = [maxItems, maxAge, maxTotalBytes, maxTopicBytes, maxOverheadBytes, replyBytes];
    return [
      ...[`${keys.length}`, ...keys.map((key) => start + key)],
      ...[start, this.#layout.channelStart(partition), nanoid(8)],
      ...numbers.map((number) => `${Math.ceil(Math.min(number, UNLIMITED))}`),
      isSharded ? 'SPUBLISH' : 'PUBLISH',
      ...steps.flatMap((step, index) => [step.name, names[index]!, ...step.args()]),
    ];
  }
}

/** `call` gives the count of the keys, the keys and the arguments, afresh for each try. */
async function evaluate(link: Link, call: () => string[], maxTries: number): Promise<unknown> {
  let script = ['EVALSHA', SCRIPT_SHA];
  for (let tries = 1; ;) {
    const args = call();
    try {
      return await link.command([...script, ...args], args[1]!);
    } catch (error) {
      const lacksScript = script[0] === 'EVALSHA' && toError(error).message.startsWith('NOSCRIPT');
      if (lacksScript) script = ['EVAL', TOPIC_SCRIPT];
      else if (!isMigrating(error) || ++tries > maxTries) throw error;
      else await new Promise<void>((resolve) => startTimer(MIGRATION_DELAY, resolve));
    }
  }
}

function settle(operation: Operation, outcome: Outcome): void {
  if (!Array.isArray(outcome)) return operation.onFailure(outcome);
  try {
    operation.onReply(outcome[0], outcome[1]);
  } catch (cause) {
    // Something other than the script has written to the keys.
    operation.onFailure({ cause, kind: 'refusal', isUnsure: true });
  }
}

function toUsage([now, growth, total, overhead, ...times]: number[]): Usage {
  const [item, topic] = times.map((time) => (time < 0 ? Infinity : time));
  return {
    now: now!,
    growth: growth!,
    bytes: { total: total!, overhead: overhead! },
    oldest: { total: item!, overhead: topic! },
  };
}
