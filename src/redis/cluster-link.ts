// The link to a Redis Cluster. node-redis's cluster client knows which master has each slot, sends
// the commands there, and follows redirections.
//
// The subscribers are our own, one for each master. node-redis's would move by themselves, with no
// word of the messages that were missed. They also stay on a master that has been demoted, and take
// Redis's notice that a slot has moved for the reply to any command that is in flight.

import { ignore } from '../util/async.js';
import { toError, tryOrUndefined } from '../util/errors.js';
import { addressOf, type Client, duplicate } from './client-source.js';
import type { Cluster, ClusterSource } from './cluster-source.js';
import { Link, type LinkListener, SLOW_SUBSCRIBER } from './link.js';
import { Resequencer, Sequencer } from './ordering.js';
import { Publisher } from './publisher.js';
import { flatten, isRefusal } from './replies.js';

/** How often one attempt to subscribe follows a slot that has moved. */
const MAX_REDIRECTIONS = 4;

/** The client that subscribes at one master. */
interface Subscriber {
  readonly address: string;
  readonly client: Client;
  readonly connected: Promise<unknown>;
  readonly lifetime: AbortController;
}

/**
 * A master that dies takes only its own channels and keys with it, and the link goes on. One that
 * freezes would hold up what is ordered behind its messages, so that fails the whole link.
 */
export class ClusterLink extends Link {
  readonly database = 0;
  readonly publisher: Publisher;
  readonly #source: ClusterSource;
  readonly #cluster: Cluster;
  readonly #resequencer: Resequencer;
  /** By the master's address. */
  readonly #subscribers = new Map<string, Subscriber>();
  /** The subscriber of each channel whose subscription Redis has confirmed. */
  readonly #places = new Map<string, Subscriber>();
  /** The channels whose subscription was lost, or could not be made. Each tick tries them again. */
  readonly #missing = new Set<string>();
  /** What each master last said about the slots. */
  readonly #slotMaps = new WeakMap<Client, string>();
  /** Set while the slots are being looked up. It holds the master to ask next, if any. */
  #refresh?: { next: Client | undefined } | undefined;

  constructor(source: ClusterSource, listener: LinkListener) {
    super(listener);
    this.#source = source;
    this.#cluster = source.create(this.signal);
    const sequencer = new Sequencer((channel, message) => this.#publish(channel, message));
    this.publisher = new Publisher({
      publish: (channel, message) => sequencer.publish(channel, message),
      count: (channel) => this.#count(channel),
    });
    this.#resequencer = new Resequencer({
      ping: () => Promise.all([...this.#subscribers.values()].map((it) => this.#ping(it))),
      deliver: (channel, message) => listener.onMessage(channel, message),
      onLoss: () => listener.onLoss?.(new Error('A shard was too slow to keep them in order')),
    });
  }

  command(args: string[], key: string): Promise<unknown> {
    return this.#cluster.sendCommand(key, false, args);
  }

  async channels(pattern: string): Promise<string[]> {
    const lists = this.#cluster.masters.map(async (master) => {
      const client = await this.#cluster.nodeClient(master);
      return client.sendCommand(['PUBSUB', 'SHARDCHANNELS', pattern]) as Promise<string[]>;
    });
    return (await Promise.all(lists)).flat();
  }

  protected async open(): Promise<void> {
    await this.#source.connect(this.#cluster);
  }

  protected closeClients(): void {
    this.#resequencer.close();
    for (const subscriber of this.#subscribers.values()) this.#close(subscriber);
    tryOrUndefined(() => this.#cluster.destroy());
  }

  protected probe(): void {
    const masters = this.#cluster.masters.flatMap(({ client }) => (client?.isReady ? client : []));
    // With none left to ask, only a new link can find the cluster again.
    if (masters.length === 0) return this.fail(new Error('No master can be reached'));
    for (const master of masters) this.#expectEnd(master, this.#checkSlots(master));
    for (const it of this.#subscribers.values()) this.#expectEnd(it, this.#ping(it, it.connected));
    this.#restore();
    this.#resequencer.tick();
  }

  protected isSubscribed(channel: string): boolean {
    return this.#places.has(channel);
  }

  protected async subscribe(channel: string): Promise<void> {
    this.#resequencer.add(channel);
    try {
      this.#places.set(channel, await this.#subscribeAtOwner(channel));
    } catch (error) {
      this.#resequencer.delete(channel);
      if (!isRefusal(error)) this.#missing.add(channel);
      throw error;
    }
    if (this.#missing.delete(channel)) this.listener.onRestored?.(channel);
  }

  protected async unsubscribe(channel: string): Promise<void> {
    // It fails only if the subscription is gone already, with its slot or its socket.
    await this.#places.get(channel)!.client.sUnsubscribe(channel).catch(ignore);
    this.#forget(channel);
  }

  /** A failure is as good as an answer: only a master that is silent holds up the others. */
  #expectEnd(from: object, answer: Promise<unknown>): void {
    this.expect(from, answer.catch(ignore));
  }

  #publish(channel: string, message: string): Promise<number> {
    return this.command(['SPUBLISH', channel, message], channel) as Promise<number>;
  }

  async #count(channel: string): Promise<number> {
    const master = await this.#cluster.getNodeClientForKey(channel);
    const [, count] = flatten(await master.sendCommand(['PUBSUB', 'SHARDNUMSUB', channel]));
    // A master that has lost the slot also says 0. An empty message is redirected, and is ignored.
    return Number(count) || this.#publish(channel, '');
  }

  /** Resolves once the subscriber has answered or failed. A refusal is an answer too. */
  async #ping({ client }: Subscriber, connected?: Promise<unknown>): Promise<void> {
    if (connected) await connected;
    if (client.isReady) await client.sendCommand(['PING']).catch(ignore);
  }

  async #subscribeAtOwner(channel: string): Promise<Subscriber> {
    for (let redirections = 0; ; redirections++) {
      const master = await this.#cluster.getNodeClientForKey(channel);
      const subscriber = this.#subscribers.get(addressOf(master)) ?? this.#addSubscriber(master);
      const { address, client, connected } = subscriber;
      try {
        await connected;
        await client.sSubscribe(channel, this.#receiverFor(subscriber));
      } catch (error) {
        const hasMoved = toError(error).message.startsWith('MOVED');
        if (!hasMoved || redirections === MAX_REDIRECTIONS) throw error;
        await this.#source.rediscover(this.#cluster, master);
        continue;
      }
      if (this.#subscribers.get(address) !== subscriber) throw new Error('The socket closed');
      this.onHeard(subscriber);
      return subscriber;
    }
  }

  #receiverFor(subscriber: Subscriber): (message: string, channel: string) => void {
    return (message, channel) => {
      this.onHeard(subscriber);
      if (message) this.#resequencer.receive(channel, message);
    };
  }

  #addSubscriber(master: Client): Subscriber {
    const address = addressOf(master);
    this.signal.throwIfAborted();
    if (!master.isReady) throw new Error(`The master at ${address} cannot be reached`);
    const lifetime = new AbortController();
    const client = duplicate(master, lifetime.signal);
    client.on('error', (cause) => {
      const advice = `If that master is up: Redis closes a subscription ${SLOW_SUBSCRIBER}`;
      this.#drop(subscriber, `${toError(cause).message}. ${advice}`);
    });
    client.on('sharded-channel-moved', () => this.#startRefresh(master));
    const subscriber = { address, client, lifetime, connected: client.connect() };
    subscriber.connected.catch((cause: unknown) => this.#drop(subscriber, toError(cause).message));
    this.#subscribers.set(address, subscriber);
    return subscriber;
  }

  /** Every master is asked, since only the two that a slot moves between know of it at once. */
  async #checkSlots(master: Client): Promise<void> {
    const slotMap = JSON.stringify(await master.sendCommand(['CLUSTER', 'SLOTS']));
    this.#source.onAnswer(master);
    if (slotMap === this.#slotMaps.get(master)) return;
    this.#slotMaps.set(master, slotMap);
    this.#startRefresh(master);
  }

  /** Takes the slots from `master`, and moves the subscriptions to match. One runs at a time. */
  #startRefresh(master: Client): void {
    if (this.#refresh) return void (this.#refresh.next = master);
    const refresh: { next: Client | undefined } = (this.#refresh = { next: undefined });
    const rediscovered = this.#source.rediscover(this.#cluster, master);
    this.#expectEnd(refresh, rediscovered);
    rediscovered
      .then(() => this.#moveSubscriptions())
      // The next probe then starts another.
      .catch(() => this.#slotMaps.delete(master))
      .finally(() => {
        this.#refresh = undefined;
        if (refresh.next && this.isReady) this.#startRefresh(refresh.next);
      })
      .catch(ignore);
  }

  async #moveSubscriptions(): Promise<void> {
    const masters = this.#cluster.masters.map(({ client }) => client && addressOf(client));
    for (const subscriber of this.#subscribers.values()) {
      if (!masters.includes(subscriber.address)) this.#drop(subscriber, 'It is no longer a master');
    }
    const moved: string[] = [];
    for (const [channel, { address, client }] of [...this.#places]) {
      const owner = addressOf(await this.#cluster.getNodeClientForKey(channel));
      const isLost = owner !== address || !client.getPubSubListeners('SHARDED').has(channel);
      if (isLost && this.#places.get(channel)?.client === client) moved.push(channel);
    }
    this.#lose(moved, 'A slot has moved to another master');
    this.#restore();
  }

  #drop(subscriber: Subscriber, reason: string): void {
    if (this.#subscribers.get(subscriber.address) !== subscriber) return;
    this.#close(subscriber);
    const channels = [...this.#places].flatMap(([name, at]) => (at === subscriber ? name : []));
    this.#lose(channels, `The master at ${subscriber.address} was lost: ${reason}`);
  }

  #close({ address, client, lifetime }: Subscriber): void {
    this.#subscribers.delete(address);
    tryOrUndefined(() => client.destroy());
    lifetime.abort();
  }

  #lose(channels: string[], reason: string): void {
    const wanted = channels.filter((channel) => this.listener.wanted.has(channel));
    for (const channel of channels) this.#forget(channel);
    for (const channel of wanted) this.#missing.add(channel);
    if (wanted.length > 0 && this.isReady) this.listener.onLoss?.(new Error(reason));
  }

  #forget(channel: string): void {
    // node-redis would skip a later subscribe to a channel that it still lists.
    this.#places.get(channel)?.client.getPubSubListeners('SHARDED').delete(channel);
    this.#places.delete(channel);
    this.#resequencer.delete(channel);
  }

  #restore(): void {
    for (const channel of this.#missing) {
      if (this.listener.wanted.has(channel)) this.reconcile(channel).catch(ignore);
      else this.#missing.delete(channel);
    }
  }
}
