import type { PeerSettings } from '../../peer/session.js';
import type { Tracked } from '../../protocol/tracked.js';
import type { StreamFinder } from '../../streams/finder.js';
import { type Awaitable, promiseTry } from '../../util/async.js';
import { MIB } from '../../util/bytes.js';
import {
  assert,
  assertOptionalFunctions,
  warnOfUnknownOptions,
  withPositiveDefaults,
} from '../../util/checks.js';
import { quote } from '../../util/errors.js';
import { asyncIterator } from '../../util/iterators.js';
import type { LogLimits } from '../cluster/backplane.js';
import type { MessageBus } from '../cluster/message-bus.js';
import { encodeValue } from '../cluster/values.js';
import { sizeOf } from './entry-pool.js';
import { LogStore } from './log-store.js';
import { MemoryStore } from './memory-store.js';
import {
  Reader,
  type ReaderHost,
  type ReadFromNow,
  type ReadOptions,
  SnapshotReader,
} from './reader.js';
import type { Store } from './store.js';
import { DecodedItems } from './values.js';

/** An ordered log of recent items, which a reader can rejoin where it left off, on any node. */
export interface Topic<Value> {
  /** Adds a copy of `value`. Resolves to its cursor once it is stored, and rejects otherwise. */
  publish(value: Value): Promise<string>;
  /**
   * Gives the items after the cursor `after`, or from now, as `{ cursor, value }`, and then waits for
   * more. If any may be gone, it throws an `RpcError` with `ErrorCode.CursorExpired`. Readers share
   * the values, so do not change them. `signal` ends the iteration.
   *
   * @example feed: (_, { cursor, signal }) => server.topic('board').read({ after: cursor, signal })
   */
  read<Item extends Tracked<Value> | Value = Tracked<Value>>(options?: {
    after?: string | undefined;
    signal?: AbortSignal | undefined;
    /** Gives the whole state, as an item, when there is no cursor and in place of `CursorExpired`. */
    snapshot?: (() => Awaitable<Value>) | undefined;
    // `Item` is only tested, so the compiler cannot infer it from where the result goes.
  }): AsyncIterableIterator<Tracked<[Item] extends [Tracked<infer Named>] ? Named : Value>>;
}

/** A name may come from a client, and becomes part of several Redis keys. */
const MAX_NAME_LENGTH = 256;

/** A server's topics. It costs nothing, here or in the backplane, until one is used. */
export class Topics {
  readonly #settings: PeerSettings;
  readonly #limits: LogLimits;
  readonly #bus: MessageBus;
  readonly #report: (error: unknown) => void;
  readonly #host: ReaderHost;
  #store?: Store;
  #isClosed = false;

  constructor(
    settings: PeerSettings & { topics: TopicSettings; streams: StreamFinder },
    bus: MessageBus,
    report: (error: unknown) => void,
  ) {
    this.#settings = settings;
    this.#limits = logLimits(settings.topics);
    this.#bus = bus;
    this.#report = report;
    const decoded = new DecodedItems(settings, this.#limits.maxTopicBytes);
    this.#host = {
      readers: new Set(),
      streams: settings.streams,
      store: () => this.#openStore(),
      decode: (entry) => decoded.get(entry),
    };
  }

  topic<Value>(name: string): Topic<Value> {
    assert(
      typeof name === 'string' && name.length <= MAX_NAME_LENGTH,
      `A topic's name must be a string of at most ${MAX_NAME_LENGTH} characters`,
    );
    return {
      publish: (value) => promiseTry(() => this.#publish(name, value)),
      read: (options = {}) => this.#read(name, options) as AsyncIterableIterator<never>,
    };
  }

  /** Ends every reader. What has been published is still sent, while the backplane closes. */
  close(): void {
    this.#isClosed = true;
    for (const reader of this.#host.readers) reader.end();
    this.#store?.close();
  }

  #publish(name: string, value: unknown): ReturnType<Store['append']> {
    const encoded = encodeValue(this.#settings, value, () => `An item of the topic ${quote(name)}`);
    const [size, limit] = [sizeOf(encoded), this.#limits.maxTopicBytes];
    if (size > limit) {
      throw new RangeError(
        `An item of ${size} bytes is too large for the topic ${quote(name)}, which keeps ` +
          `${limit}: a quarter of topics.maxTotalBytes`,
      );
    }
    return this.#openStore().append(name, encoded);
  }

  #read(
    name: string,
    options: ReadOptions & { snapshot?: () => unknown },
  ): AsyncIterableIterator<unknown> {
    assert(
      typeof options === 'object' && options,
      'read() takes an object, such as { after: cursor }',
    );
    assert(
      options.signal === undefined || typeof options.signal?.addEventListener === 'function',
      'signal must be an AbortSignal',
    );
    warnOfUnknownOptions('read()', options, ['after', 'signal', 'snapshot']);
    const { after, signal, snapshot } = options;
    assertOptionalFunctions({ snapshot });
    const fromCursor = (): Reader => new Reader(this.#host, name, { ...options });
    const fromNow: ReadFromNow = (onStart) => new Reader(this.#host, name, { signal }, onStart);
    const reader = snapshot
      ? new SnapshotReader(after === undefined ? undefined : fromCursor(), fromNow, snapshot)
      : fromCursor();
    return asyncIterator(
      () => reader.next(),
      () => reader.return(),
    );
  }

  #openStore(): Store {
    if (this.#isClosed) throw new Error('The server is closed');
    return (this.#store ??= this.#bus.isAlone
      ? new MemoryStore(this.#limits)
      : new LogStore(this.#bus.openLog(this.#limits), this.#limits, this.#report));
  }
}

export interface TopicOptions {
  /** How many items each topic keeps. Default 10,000. */
  maxItems?: number | undefined;
  /** How long an item is kept, in ms. Default 300,000. */
  maxAge?: number | undefined;
  /**
   * How much all topics keep together. Past it the oldest items go. One topic may take a quarter of
   * it, and so may one item. Default 64 MiB.
   */
  maxTotalBytes?: number | undefined;
}

export type TopicSettings = Required<TopicOptions>;

/** Below this, the bookkeeping of a single topic would leave no room for its items. */
const MIN_TOTAL_BYTES = 0x10000;

export function topicSettings(given?: TopicOptions): TopicSettings {
  const defaults = { maxItems: 10_000, maxAge: 300_000, maxTotalBytes: 64 * MIB };
  const settings = withPositiveDefaults('topics', defaults, given);
  if (settings.maxItems < 1) throw new RangeError('topics.maxItems must be at least 1');
  if (settings.maxTotalBytes < MIN_TOTAL_BYTES) {
    throw new RangeError(`topics.maxTotalBytes must be at least ${MIN_TOTAL_BYTES}`);
  }
  return settings;
}

/** The two shares add up to less than the total, so that a new item never has to evict itself. */
function logLimits({ maxItems, maxAge, maxTotalBytes }: TopicSettings): LogLimits {
  return {
    maxItems: Math.floor(maxItems),
    maxAge,
    maxTotalBytes,
    maxTopicBytes: Math.floor(maxTotalBytes / 4),
    maxOverheadBytes: Math.floor(maxTotalBytes / 2),
  };
}
