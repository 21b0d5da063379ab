// A link is one attempt's sockets to Redis, with the probes that tell when they have failed.

import { type Cancel, ignore } from '../util/async.js';
import { tryOrUndefined } from '../util/errors.js';
import { startInterval, waitAtMost } from '../util/timers.js';
import type { Client, ClientSource } from './client-source.js';
import { Publisher } from './publisher.js';
import { flatten, isErrorReply, isRefusal } from './replies.js';

/**
 * How often, in ms, the watchdog ticks and probes Redis. A frozen Redis leaves its sockets open, so
 * only a missing reply reveals it.
 */
export const PROBE_INTERVAL = 1000;
/**
 * Redis counts as down once a client has received nothing for more than this many ticks. Several
 * are allowed so that one slow command does not cause a reconnect, which loses messages.
 */
const MAX_IDLE_TICKS = 5;

const DROPPED =
  "Redis closed this node's subscription, and messages from other nodes were lost. It does that " +
  'when a node falls behind by more than its "client-output-buffer-limit pubsub", by default ' +
  '32 MiB, or 8 MiB for 60 s';

const CLUSTER_MODE =
  'It is in cluster mode, and redisBackplane does not support Redis Cluster. Use a Redis with ' +
  '"cluster-enabled no"';

/**
 * The commands that a `Probe` tries, best first. `HELLO` tells the role and no ACL can forbid it,
 * but it needs Redis 6.2. A RESP2 client that has subscribed may send only `PING`.
 */
const PROBE_COMMANDS = ['HELLO', 'ROLE', 'PING'];

export type Role = 'master' | 'replica' | 'unknown';

interface LinkListener {
  onMessage(channel: string, message: string): void;
  /** Called at each watchdog tick that Redis answers. */
  onRole(role: Role): void;
  /** Called at most once, and only after `connect` has resolved. The link is destroyed by then. */
  onFailure(cause: unknown): void;
}

/** One of a link's two clients. */
interface Watched {
  readonly client: Client;
  readonly probe: Probe;
  /** Watchdog ticks since `client` last received something from Redis. */
  idleTicks: number;
}

/**
 * One attempt's connection to Redis: a client that publishes, one that subscribes, and a watchdog.
 * When either client fails the whole link does, and a reconnect makes a new one.
 */
export class Link {
  readonly #source: ClientSource;
  readonly #listener: LinkListener;
  readonly #lifetime = new AbortController();
  /** The channels whose subscription Redis has confirmed. */
  readonly #subscribed = new Set<string>();
  /** The subscribe or unsubscribe command in flight for each channel. */
  readonly #pendingChanges = new Map<string, Promise<unknown>>();
  readonly #clients: Watched[] = [];
  #state: 'connecting' | 'ready' | 'destroyed' = 'connecting';
  #outbound!: Watched;
  #inbound!: Watched;
  #publisher!: Publisher;
  #stopWatchdog?: Cancel;
  /** Set when the subscriber fails. Resolves once the cause has been reported. */
  #diagnosis?: Promise<void>;

  constructor(source: ClientSource, listener: LinkListener) {
    this.#source = source;
    this.#listener = listener;
  }

  /** Every member below, but for `destroy`, may be used only while this is true. */
  get isReady(): boolean {
    return this.#state === 'ready';
  }

  get database(): number {
    return Number(this.#outbound.client.options?.database ?? 0);
  }

  /** Connects both clients. On a failure it destroys the link, and rejects. */
  async connect(): Promise<void> {
    try {
      const connected = Promise.all([this.#addClient(), this.#addClient()]);
      let clients: Awaited<typeof connected> | undefined;
      const destroyed = new Promise((resolve) => (this.#lifetime.signal.onabort = resolve));
      await waitAtMost(
        (MAX_IDLE_TICKS + 1) * PROBE_INTERVAL,
        Promise.race([connected.then((both) => (clients = both)), destroyed]),
      );
      if (!clients || this.#state === 'destroyed') throw new Error('No answer');
      // One may have been closed while the other was still connecting.
      if (!clients.every(({ client }) => client.isOpen)) throw new Error('The socket closed');
      [this.#outbound, this.#inbound] = clients;
    } catch (error) {
      this.destroy();
      throw error;
    }
    this.#publisher = new Publisher(this.#outbound.client);
    this.#stopWatchdog = startInterval(PROBE_INTERVAL, () => this.#checkLiveness());
    this.#state = 'ready';
  }

  destroy(): void {
    this.#state = 'destroyed';
    this.#stopWatchdog?.();
    // A client whose socket has closed still has a place in node-redis's metrics to give up.
    // Version 5 throws for one.
    for (const { client } of this.#clients) tryOrUndefined(() => client.destroy());
    this.#lifetime.abort();
  }

  /** Runs `action` on the publisher. Its reply shows that Redis is alive, even in a long queue. */
  async publish<T>(action: (publisher: Publisher) => Promise<T>): Promise<T> {
    const reply = await action(this.#publisher);
    this.#outbound.idleTicks = 0;
    return reply;
  }

  /** Sends any other command on the publisher's client. */
  async command(args: string[]): Promise<unknown> {
    const reply = await this.#outbound.client.sendCommand(args);
    this.#outbound.idleTicks = 0;
    return reply;
  }

  /** The channels that match a glob and have subscribers. */
  channels(pattern: string): Promise<string[]> {
    return this.command(['PUBSUB', 'CHANNELS', pattern]) as Promise<string[]>;
  }

  /** Asks for the role of the Redis that the publisher is connected to. */
  role(): Promise<Role> {
    return this.#outbound.probe.ask();
  }

  /**
   * Subscribes or unsubscribes until Redis agrees with `wanted`, which may change during the wait.
   * Only one command for a channel is in flight at a time: with two, node-redis loses track, and
   * skips a later subscribe as one that it already has.
   */
  async reconcile(channel: string, wanted: ReadonlySet<string>): Promise<void> {
    try {
      for (;;) {
        const pending = this.#pendingChanges.get(channel);
        if (!pending && this.#subscribed.has(channel) === wanted.has(channel)) return;
        await (pending ?? this.#toggleSubscription(channel));
      }
    } catch (error) {
      // Only an outage's first error is reported, and that must be the one with the cause.
      await this.#diagnosis;
      throw error;
    }
  }

  readonly #onMessage = (message: string, channel: string): void => {
    this.#inbound.idleTicks = 0;
    this.#listener.onMessage(channel, message);
  };

  /** Sends one subscribe or unsubscribe, and lists it in `#pendingChanges` until it settles. */
  #toggleSubscription(channel: string): Promise<unknown> {
    const { client } = this.#inbound;
    const command = this.#subscribed.has(channel)
      ? client.unsubscribe(channel).then(() => this.#subscribed.delete(channel))
      : client.subscribe(channel, this.#onMessage).then(() => this.#subscribed.add(channel));
    const change = command
      // After a reconnect, a probe may wait in node-redis behind a subscribe for every room.
      .then(() => (this.#inbound.idleTicks = 0))
      .finally(() => this.#pendingChanges.delete(channel));
    this.#pendingChanges.set(channel, change);
    return change;
  }

  async #addClient(): Promise<Watched> {
    const { signal } = this.#lifetime;
    const client = await this.#source.create(signal);
    signal.throwIfAborted();
    const watched = { client, probe: new Probe(client), idleTicks: 0 };
    this.#clients.push(watched);
    // Before the link is ready, a failure rejects `connect` instead.
    client.on('error', (error) => {
      if (watched === this.#inbound) this.#diagnosis ??= this.#diagnose(error);
      else this.#fail(error);
    });
    await client.connect();
    if (await isInClusterMode(client)) throw new Error(CLUSTER_MODE);
    return watched;
  }

  /**
   * Redis gives no reason when it drops a slow subscriber. What tells that from an outage is that
   * it still answers the publisher.
   */
  async #diagnose(error: unknown): Promise<void> {
    let cause = error;
    const answered = this.role().then(() => (cause = new Error(DROPPED, { cause: error })), ignore);
    await waitAtMost(PROBE_INTERVAL, answered);
    this.#fail(cause);
  }

  #checkLiveness(): void {
    if (this.#source.hasMoved?.(this.#outbound.client)) {
      return this.#fail(new Error('A failover has chosen another master'));
    }
    for (const watched of this.#clients) {
      if (++watched.idleTicks > MAX_IDLE_TICKS) return this.#fail(new Error('No answer'));
      watched.probe.ask().then((role) => {
        watched.idleTicks = 0;
        if (watched === this.#outbound && this.isReady) this.#listener.onRole(role);
      }, ignore);
    }
  }

  #fail(cause: unknown): void {
    if (!this.isReady) return;
    this.destroy();
    this.#listener.onFailure(cause);
  }
}

/** Asks one client's Redis whether it is alive, and whether it is a master. */
class Probe {
  readonly #client: Client;
  /** `PROBE_COMMANDS`, less those that Redis has refused. */
  #commands = PROBE_COMMANDS;

  constructor(client: Client) {
    this.#client = client;
  }

  /** Resolves once Redis answers. A refusal is an answer too, so no permission is needed. */
  async ask(): Promise<Role> {
    for (const command of this.#commands) {
      try {
        return roleIn(await this.#client.sendCommand([command]));
      } catch (error) {
        if (!isRefusal(error)) throw error;
        // The last command stays, or `ask` would resolve without hearing from Redis.
        if (command !== 'PING') this.#commands = this.#commands.filter((it) => it !== command);
      }
    }
    return 'unknown';
  }
}

/**
 * A shard takes every command of ours, but counts only its own subscribers, and refuses a topic's
 * keys. `INFO` is for a Redis without `HELLO`. One that answers neither is taken not to be a shard.
 */
async function isInClusterMode(client: Client): Promise<boolean> {
  const ask = (...command: string[]): Promise<unknown> =>
    client.sendCommand(command).catch((error: unknown) => {
      if (!isErrorReply(error)) throw error;
    });
  const fields = flatten(await ask('HELLO'));
  if (fields.includes('mode')) return fields[fields.indexOf('mode') + 1] === 'cluster';
  return String(await ask('INFO', 'cluster')).includes('cluster_enabled:1');
}

/** `HELLO` has the role after the key `role`, and `ROLE` has it first. */
function roleIn(reply: unknown): Role {
  const fields = flatten(reply);
  const role = fields[fields.indexOf('role') + 1];
  if (role === 'master') return role;
  return role === 'replica' || role === 'slave' ? 'replica' : 'unknown';
}
