// Keeps a node connected to Redis: it replaces each link that fails, and subscribes again.

import type {
  BackplaneConnection,
  BackplaneListener,
  LogLimits,
  TopicLog,
} from '../server/cluster/backplane.js';
import { type Cancel, ignore } from '../util/async.js';
import { byteLength, MIB } from '../util/bytes.js';
import { toError } from '../util/errors.js';
import { backoffDelay, startTimer, waitAtMost } from '../util/timers.js';
import type { ClientSource } from './client-source.js';
import { ClusterLink } from './cluster-link.js';
import { clusterOf, ClusterSource } from './cluster-source.js';
import { type Link, type LinkListener, PROBE_INTERVAL, type Role } from './link.js';
import type { Publisher } from './publisher.js';
import { ClusterModeError, SingleLink } from './single-link.js';
import { clusterLayout, singleLayout, withBraces, withoutBraces } from './topic-layout.js';
import { type LogConnection, RedisTopicLog } from './topic-log.js';

/** The wait, in ms, before reconnecting. It is short because messages are lost meanwhile. */
const RETRY_DELAYS = { minDelay: 200, maxDelay: 1000, jitter: 1 };
/**
 * Caps the size of published messages that Redis has not yet acknowledged. Without it, a frozen
 * Redis would make memory grow until the watchdog disconnects.
 */
const MAX_IN_FLIGHT = 64 * MIB;
/** Added to each message's length for its bookkeeping, so that tiny messages reach the cap too. */
const MESSAGE_OVERHEAD = 512;

/**
 * One node's connection to Redis, over a series of links. During an outage `publish` rejects
 * instead of queueing.
 */
export class RedisConnection implements BackplaneConnection {
  /** The database's number. Redis itself shares its channels between all databases. */
  scope?: string;
  #source: ClientSource | ClusterSource;
  readonly #prefix: string;
  readonly #listener: BackplaneListener;
  /** The channels that this node should be subscribed to. They are restored after a reconnect. */
  readonly #wantedChannels = new Set<string>();
  #link?: Link | undefined;
  /** A spare link, open only while `#seekMaster` runs. */
  #scout?: Link | undefined;
  /** `replica` is like `up`, once it has been reported that Redis is a replica. */
  #state: 'opening' | 'up' | 'replica' | 'down' | 'closed' = 'opening';
  #cancelRetry?: Cancel;
  #lastFailure: unknown;
  #lastSubscribed?: Promise<void>;
  #inFlightSize = 0;
  #log?: RedisTopicLog;

  constructor(source: ClientSource | ClusterSource, prefix: string, listener: BackplaneListener) {
    this.#source = source;
    this.#prefix = `${prefix}:`;
    this.#listener = listener;
  }

  /** Makes the first connection. Unlike a later one, it is not retried: a failure rejects. */
  async open(): Promise<void> {
    try {
      await this.#connect(this.#newLink()).catch((error: unknown) => {
        if (!(error instanceof ClusterModeError)) throw error;
        this.#source = new ClusterSource(clusterOf(error.client));
        return this.#connect(this.#newLink());
      });
    } catch (cause) {
      await this.close();
      throw this.#outageError(cause);
    }
  }

  subscribe(channel: string): Promise<void> {
    return this.#subscribe(this.#nameOf(channel));
  }

  unsubscribe(channel: string): Promise<void> {
    return this.#unsubscribe(this.#nameOf(channel));
  }

  publish(channel: string, message: string): Promise<number> {
    return this.#publish(message, (to) => to.sendAndCount(this.#nameOf(channel), message));
  }

  send(channel: string, message: string): Promise<unknown> {
    return this.#publish(message, (to) => to.send(this.#nameOf(channel), message));
  }

  async channels(start: string): Promise<string[]> {
    const literal = this.#nameOf(start).replace(/[\\*?[\]]/g, '\\$&');
    const names = await this.#readyLink().channels(`${literal}*`);
    return names.map((name) => this.#channelOf(name));
  }

  openLog(limits: LogLimits): TopicLog {
    const prefix = this.#prefix;
    const connection: LogConnection = {
      layout: this.#isCluster ? clusterLayout(prefix) : singleLayout(prefix, this.scope!),
      isReady: () => this.#link?.isReady ?? false,
      readyLink: () => this.#readyLink(),
      subscribe: (name) => this.#subscribe(name),
      unsubscribe: (name) => this.#unsubscribe(name),
    };
    return (this.#log = new RedisTopicLog(connection, limits));
  }

  async close(): Promise<void> {
    const link = this.#link;
    this.#state = 'closed';
    this.#cancelRetry?.();
    this.#scout?.destroy();
    if (link?.isReady) {
      const flushed = link.publisher.flushed();
      await waitAtMost(PROBE_INTERVAL, Promise.all([flushed, this.#log?.flushed()]));
    }
    link?.destroy();
    const closed = 'close' in this.#source ? this.#source.close?.() : undefined;
    if (closed) await waitAtMost(PROBE_INTERVAL, closed.catch(ignore));
  }

  get #isCluster(): boolean {
    return this.#source instanceof ClusterSource;
  }

  /** What a channel is called in Redis. */
  #nameOf(channel: string): string {
    return this.#isCluster ? withoutBraces(this.#prefix + channel) : this.#prefix + channel;
  }

  #channelOf(name: string): string {
    return (this.#isCluster ? withBraces(name) : name).slice(this.#prefix.length);
  }

  /**
   * Resolves after the earlier ones, even those of other shards. A peer that has joined a room can
   * then be reached as its user too, whose subscription nobody waits for.
   */
  async #subscribe(name: string): Promise<void> {
    this.#wantedChannels.add(name);
    const subscribed = this.#readyLink().reconcile(name);
    this.#lastSubscribed = Promise.allSettled([this.#lastSubscribed, subscribed]).then(ignore);
    await Promise.all([subscribed, this.#lastSubscribed]);
  }

  async #unsubscribe(name: string): Promise<void> {
    this.#wantedChannels.delete(name);
    if (this.#link?.isReady) await this.#link.reconcile(name);
  }

  async #publish<T>(message: string, action: (publisher: Publisher) => Promise<T>): Promise<T> {
    const link = this.#readyLink();
    if (this.#inFlightSize > MAX_IN_FLIGHT) {
      throw new Error('Redis is too far behind: 64 MiB are published and unanswered');
    }
    const cost = byteLength(message) + MESSAGE_OVERHEAD;
    this.#inFlightSize += cost;
    try {
      return await action(link.publisher);
    } finally {
      this.#inFlightSize -= cost;
    }
  }

  /** Returns the connected link, or throws during an outage. */
  #readyLink(): Link {
    if (!this.#link?.isReady) throw this.#outageError(this.#lastFailure);
    return this.#link;
  }

  #newLink(): Link {
    const source = this.#source;
    const listener: LinkListener = {
      wanted: this.#wantedChannels,
      onMessage: (name, message) => {
        if (this.#log?.hasChannel(name)) this.#log.onMessage(name, message);
        else this.#listener.onMessage(this.#channelOf(name), message);
      },
      onFailure: (cause) => this.#handleFailure(link, cause),
      onRole: (role) => this.#handleRole(link as SingleLink, role),
      onLoss: (cause) => {
        const problem = `Some messages through ${source.name} may be lost. ${cause.message}`;
        if (this.#state !== 'closed') this.#listener.onError(new Error(problem, { cause }));
      },
      onRestored: (name) => {
        this.#log?.onMessage(name);
        this.#listener.onRestored?.();
      },
    };
    const link =
      source instanceof ClusterSource
        ? new ClusterLink(source, listener)
        : new SingleLink(source, listener);
    return (this.#link = link);
  }

  async #connect(link: Link): Promise<void> {
    await link.connect();
    this.scope = `${link.database}`;
    await Promise.all([...this.#wantedChannels].map((name) => link.reconcile(name)));
    if (this.#link !== link || this.#state === 'closed') return;
    this.#state = 'up';
    this.#log?.onReconnect();
  }

  /**
   * A replica passes nothing on to its master, so what this node publishes there reaches only that
   * replica's other nodes. The link is kept all the same, because those may be the whole cluster.
   */
  #handleRole(link: SingleLink, role: Role): void {
    if (this.#state !== 'up' && this.#state !== 'replica') return;
    const wasReplica = this.#state === 'replica';
    this.#state = role === 'replica' ? 'replica' : 'up';
    if (role !== 'replica') return;
    if (!this.#scout) this.#seekMaster(link).catch(ignore);
    if (wasReplica) return;
    const effect = "this node's messages do not reach nodes on its master or on other replicas";
    this.#listener.onError(new Error(`${this.#source.name} is a replica: ${effect}`));
  }

  /**
   * Replaces `link` if a new connection reaches a master. A DNS name or a proxy may lead to the new
   * master after a failover, while open sockets stay with the old one.
   */
  async #seekMaster(link: SingleLink): Promise<void> {
    const scout = link.another({ wanted: new Set(), onMessage: ignore, onFailure: ignore });
    this.#scout = scout;
    try {
      await scout.connect();
      // `link` is asked again, since its own Redis may be the one that has been promoted.
      if ((await scout.role()) === 'master' && (await link.role()) === 'replica') {
        this.#handleFailure(link, new Error('A failover has chosen another master'));
      }
    } finally {
      scout.destroy();
      this.#scout = undefined;
    }
  }

  /**
   * Discards `link` and schedules a reconnect. Does nothing if it was already discarded. `onError`
   * is called once for each outage, not for each failed retry.
   */
  #handleFailure(link: Link, cause: unknown): void {
    if (this.#link !== link) return;
    link.destroy();
    this.#link = undefined;
    if (this.#state === 'opening' || this.#state === 'closed') return;
    this.#lastFailure = cause;
    const isNewOutage = this.#state !== 'down';
    this.#state = 'down';
    // Every retry draws from the whole range, so that even the nodes' first ones are spread out.
    const delay = backoffDelay(Infinity, RETRY_DELAYS);
    this.#cancelRetry = startTimer(delay, () => {
      const next = this.#newLink();
      this.#connect(next).catch((error: unknown) => this.#handleFailure(next, error));
    });
    if (isNewOutage) this.#listener.onError(this.#outageError(cause));
  }

  #outageError(cause?: unknown): Error {
    const detail = cause ? `: ${toError(cause).message}` : '';
    return new Error(`${this.#source.name} is unavailable${detail}`, { cause });
  }
}
