// The link to a Redis that is not in cluster mode.

import { ignore } from '../util/async.js';
import { tryOrUndefined } from '../util/errors.js';
import { waitAtMost } from '../util/timers.js';
import type { Client, ClientSource } from './client-source.js';
import { Link, type LinkListener, PROBE_INTERVAL, type Role, SLOW_SUBSCRIBER } from './link.js';
import { Publisher } from './publisher.js';
import { flatten, isErrorReply, isRefusal } from './replies.js';

const DROPPED =
  "Redis closed this node's subscription, and messages from other nodes were lost. It does that " +
  SLOW_SUBSCRIBER;

/**
 * The commands that a `Probe` tries, best first. `HELLO` tells the role and no ACL can forbid it,
 * but it needs Redis 6.2. A RESP2 client that has subscribed may send only `PING`.
 */
const PROBE_COMMANDS = ['HELLO', 'ROLE', 'PING'];

/** What `connect` rejects with if the Redis turns out to be one node of a cluster. */
export class ClusterModeError extends Error {
  /** The client that reached it. Its options have the address and the login. */
  readonly client: Client;

  constructor(client: Client) {
    super('It is now in cluster mode, which a server finds out only when it starts');
    this.client = client;
  }
}

/** A client that publishes and one that subscribes. When either fails, the whole link does. */
export class SingleLink extends Link {
  readonly publisher = new Publisher({
    publish: (channel, message) => this.command(['PUBLISH', channel, message]) as Promise<number>,
    count: async (channel) => Number(flatten(await this.command(['PUBSUB', 'NUMSUB', channel]))[1]),
  });
  readonly #source: ClientSource;
  readonly #subscribed = new Set<string>();
  readonly #probes = new Map<Client, Probe>();
  #outbound!: Client;
  #inbound!: Client;
  /** Set when the subscriber fails. Resolves once the cause has been reported. */
  #diagnosis?: Promise<void>;

  constructor(source: ClientSource, listener: LinkListener) {
    super(listener);
    this.#source = source;
  }

  get database(): number {
    return Number(this.#outbound.options?.database ?? 0);
  }

  async command(args: string[]): Promise<unknown> {
    const reply = await this.#outbound.sendCommand(args);
    this.onHeard(this.#outbound);
    return reply;
  }

  channels(pattern: string): Promise<string[]> {
    return this.command(['PUBSUB', 'CHANNELS', pattern]) as Promise<string[]>;
  }

  /** A new link to the same address, which may by now lead to another Redis. */
  another(listener: LinkListener): SingleLink {
    return new SingleLink(this.#source, listener);
  }

  /** Asks for the role of the Redis that the publisher is connected to. */
  role(): Promise<Role> {
    return this.#probes.get(this.#outbound)!.ask();
  }

  override async reconcile(channel: string): Promise<void> {
    try {
      await super.reconcile(channel);
    } catch (error) {
      // Only an outage's first error is reported, and that must be the one with the cause.
      await this.#diagnosis;
      throw error;
    }
  }

  protected async open(): Promise<void> {
    const clients = await Promise.all([this.#addClient(), this.#addClient()]);
    // One may have been closed while the other was still connecting.
    if (!clients.every(({ isOpen }) => isOpen)) throw new Error('The socket closed');
    [this.#outbound, this.#inbound] = clients;
  }

  protected closeClients(): void {
    // A client whose socket has closed still has a place in node-redis's metrics to give up.
    // Version 5 throws for one.
    for (const client of this.#probes.keys()) tryOrUndefined(() => client.destroy());
  }

  protected probe(): void {
    if (this.#source.hasMoved?.(this.#outbound)) {
      return this.fail(new Error('A failover has chosen another master'));
    }
    const reported = this.role().then((role) => this.isReady && this.listener.onRole?.(role));
    this.expect(this.#outbound, reported);
    this.expect(this.#inbound, this.#probes.get(this.#inbound)!.ask());
  }

  protected isSubscribed(channel: string): boolean {
    return this.#subscribed.has(channel);
  }

  protected async subscribe(channel: string): Promise<void> {
    await this.#inbound.subscribe(channel, this.#onMessage);
    this.#subscribed.add(channel);
    // After a reconnect, a probe may wait in node-redis behind a subscribe for every room.
    this.onHeard(this.#inbound);
  }

  protected async unsubscribe(channel: string): Promise<void> {
    await this.#inbound.unsubscribe(channel);
    this.#subscribed.delete(channel);
    this.onHeard(this.#inbound);
  }

  readonly #onMessage = (message: string, channel: string): void => {
    this.onHeard(this.#inbound);
    this.listener.onMessage(channel, message);
  };

  async #addClient(): Promise<Client> {
    const client = await this.#source.create(this.signal);
    this.signal.throwIfAborted();
    this.#probes.set(client, new Probe(client));
    // Before the link is ready, a failure rejects `connect` instead.
    client.on('error', (error) => {
      if (client === this.#inbound) this.#diagnosis ??= this.#diagnose(error);
      else this.fail(error);
    });
    await client.connect();
    if (await isInClusterMode(client)) throw new ClusterModeError(client);
    return client;
  }

  /**
   * Redis gives no reason when it drops a slow subscriber. What tells that from an outage is that
   * it still answers the publisher.
   */
  async #diagnose(error: unknown): Promise<void> {
    let cause = error;
    const answered = this.role().then(() => (cause = new Error(DROPPED, { cause: error })), ignore);
    await waitAtMost(PROBE_INTERVAL, answered);
    this.fail(cause);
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

/** `INFO` is for a Redis without `HELLO`. One that answers neither is taken for a single one. */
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
