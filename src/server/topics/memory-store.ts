// The `Store` of a server that has no backplane.

import { nanoid } from 'nanoid';
import type { Cancel } from '../../util/async.js';
import { type Linked, LinkedList } from '../../util/collections.js';
import { quote } from '../../util/errors.js';
import type { EncodedValue, LogLimits, Position } from '../cluster/backplane.js';
import { type Entries, type Entry, EntryPool } from './entry-pool.js';
import {
  cursorExpired,
  type Feed,
  type Follower,
  startHousekeeping,
  type Store,
  wakeAll,
} from './store.js';

/** The heap that a topic takes besides its name and its entries. */
const TOPIC_OVERHEAD = 1024;
/** How often, in ms, what has expired is freed. Readers do not wait for this to see it as gone. */
const SWEEP_INTERVAL = 1000;

const overheadOf = (name: string): number => TOPIC_OVERHEAD + 2 * name.length;

class MemoryTopic implements Feed, Entries, Linked<MemoryTopic> {
  readonly name: string;
  readonly epoch = nanoid(12);
  readonly bySequence = new Map<number, Entry>();
  readonly waiting = new Set<Follower>();
  readonly #onUse: (topic: MemoryTopic) => void;
  head: Position = { cursor: `${this.epoch}.0`, sequence: 0 };
  bytes = 0;
  readers = 0;
  lastUsedAt = 0;
  older: MemoryTopic | undefined;
  newer: MemoryTopic | undefined;

  constructor(name: string, onUse: (topic: MemoryTopic) => void) {
    this.name = name;
    this.#onUse = onUse;
  }

  get oldestEntry(): Entry | undefined {
    return this.bySequence.get(this.head.sequence - this.bySequence.size + 1);
  }

  next({ cursor, sequence }: Position, follower: Follower): Entry | undefined {
    const entry = this.bySequence.get(sequence + 1);
    if (entry?.previous === cursor && entry.expiresAt > performance.now()) return entry;
    if (cursor !== this.head.cursor) throw cursorExpired();
    this.waiting.add(follower);
    return undefined;
  }

  leave(follower: Follower): void {
    this.waiting.delete(follower);
    this.readers--;
    this.#onUse(this);
  }
}

/** The topics of a single server. */
export class MemoryStore implements Store {
  readonly #limits: LogLimits;
  readonly #pool: EntryPool;
  readonly #topics = new Map<string, MemoryTopic>();
  /** The topics that have no reader, least recently used first. */
  readonly #idle = new LinkedList<MemoryTopic>();
  #overhead = 0;
  #stopSweeping?: Cancel | undefined;

  constructor(limits: LogLimits) {
    this.#limits = limits;
    this.#pool = new EntryPool(limits.maxAge);
  }

  append(name: string, { text, types }: EncodedValue): string {
    const { maxItems, maxTopicBytes } = this.#limits;
    const topic = this.#open(name);
    const sequence = topic.head.sequence + 1;
    const cursor = `${topic.epoch}.${sequence}`;
    this.#pool.add(topic, sequence, { cursor, previous: topic.head.cursor, text, types, age: 0 });
    topic.head = { cursor, sequence };
    while (topic.bySequence.size > maxItems || topic.bytes > maxTopicBytes) {
      this.#pool.remove(topic.oldestEntry);
    }
    this.#trim();
    wakeAll(topic.waiting);
    return cursor;
  }

  head(name: string): Position {
    return this.#open(name).head;
  }

  join(name: string): Feed {
    const topic = this.#open(name);
    topic.readers++;
    this.#idle.remove(topic);
    return topic;
  }

  close(): void {
    for (const topic of this.#topics.values()) this.#delete(topic);
  }

  /** Finds or creates a topic, and counts that as a use of it. */
  #open(name: string): MemoryTopic {
    this.#deleteExpired();
    const topic = this.#topics.get(name) ?? this.#create(name);
    this.#onUse(topic);
    return topic;
  }

  readonly #onUse = (topic: MemoryTopic): void => {
    topic.lastUsedAt = performance.now();
    this.#idle.remove(topic);
    if (topic.readers === 0) this.#idle.push(topic);
  };

  #create(name: string): MemoryTopic {
    while (this.#overhead + overheadOf(name) > this.#limits.maxOverheadBytes) {
      if (!this.#idle.oldest) {
        const cause = 'the topics that are being read fill their half of topics.maxTotalBytes';
        throw new RangeError(`There is no room for the topic ${quote(name)}: ${cause}`);
      }
      this.#delete(this.#idle.oldest);
    }
    const topic = new MemoryTopic(name, this.#onUse);
    this.#topics.set(name, topic);
    this.#overhead += overheadOf(name);
    this.#trim();
    this.#stopSweeping ??= startHousekeeping(SWEEP_INTERVAL, () => {
      this.#deleteExpired();
      this.#trim();
    });
    return topic;
  }

  #delete(topic: MemoryTopic): void {
    this.#pool.clear(topic);
    this.#idle.remove(topic);
    this.#topics.delete(topic.name);
    this.#overhead -= overheadOf(topic.name);
    if (this.#topics.size > 0) return;
    this.#stopSweeping?.();
    this.#stopSweeping = undefined;
  }

  #deleteExpired(): void {
    const cutoff = performance.now() - this.#limits.maxAge;
    const idle = this.#idle;
    while (idle.oldest && idle.oldest.lastUsedAt <= cutoff) this.#delete(idle.oldest);
  }

  #trim(): void {
    this.#pool.trim(this.#limits.maxTotalBytes - this.#overhead);
  }
}
