import { nanoid } from 'nanoid';
import { ignore } from '../../util/async.js';
import {
  type Backplane,
  type BackplaneConnection,
  type EncodedValue,
  inProcess,
  type LogLimits,
  type TopicLog,
} from './backplane.js';
import type { SerializedError } from './serialized-error.js';

/**
 * The header of each kind of message between nodes. The body, if any, is JSON from the codec. These
 * names are on the wire: renaming one would break a cluster that runs mixed versions.
 */
interface Headers {
  /** The body is a notification for `peer`, for `room`, or for everyone if neither is set. */
  notify: { peer?: string; room?: RoomName | undefined; except?: string[] };
  /** Asks each node that has members in `room` to list them. `ask` is the id of the query. */
  who: { ask: string; room: RoomName };
  /** Replies to `who` with the ids of the sender's own members. */
  here: { ask: string; peers: string[] };
  /** The body is a request to pass to `peer`. `call` is its id in the three kinds below. */
  call: { call: string; peer: string };
  /**
   * Replies to `call`. The body is the result or, with `failure`, an `RpcError`'s data. `types` is
   * the `rpc.types` of a response that has the body as its result.
   */
  outcome: { call: string; failure?: SerializedError; types?: unknown[] };
  /** Says that the caller timed out or aborted. */
  cancel: { call: string };
  /** A keepalive. Lists the calls between the two nodes that the sender still has pending. */
  alive: { calls: string[] };
  /** Says to all that the sender is alive, counting from 1, or with `null` that it has closed. */
  beat: { beat: number | null };
  /** Has every node do something to a user's connections. `ask` is the id of the order. */
  order: UserOrder & { ask: string };
  /** Replies to `order`. */
  done: { ask: string; failure: string | undefined };
  /**
   * The sender's members of one presence list: those that have changed and left, or with `isAll`,
   * every one. `ask` wants the same of the others, whose replies list it among their `answers`.
   */
  presence: {
    name: string;
    rows: MemberRow[];
    left?: string[];
    isAll?: boolean;
    ask?: string;
    answers?: string[];
  };
  /** The members that a closing node leaves behind, each after the name of its list. */
  orphans: { members: [name: string, MemberRow][] };
}

/** A room of the application's, or the one that holds a user's connections. */
export type RoomName = string | readonly ['user', id: string];

/** A `recheck`, or with `close`, a close. */
export interface UserOrder {
  user: string;
  close?: { code: number; reason: string };
}

/** A member of a presence list, with its state. */
export interface MemberRow extends EncodedValue {
  /** Its id, a dot, and a secret. It is also the cursor of its stream. */
  readonly token: string;
  readonly user: string | undefined;
  /** The token that the same stream had on its last connection. */
  readonly replaces: string | undefined;
}

type MessageKind = keyof Headers;
/** What every header says of the node that sent it: its id, and its backplane's `scope`. */
interface Sender {
  from: string;
  scope?: string;
}
/** A header as it arrives. */
export type Received<K extends MessageKind> = Headers[K] & Sender;
type Receiver<K extends MessageKind> = (header: Received<K>, body: string) => void;

/** Failures this close, in ms, are one outage. While one shard is down, the others still succeed. */
const OUTAGE_GAP = 1000;

/** The channel that every node subscribes to. */
export const EVERYONE = 'all';
/** The channel that only `node` subscribes to. */
export const nodeChannel = (node: string): string => `node:${node}`;
/**
 * The channel of the nodes that have members in `room`. The name is quoted so that it cannot
 * collide with another channel, in this cluster or in one that uses another Redis prefix.
 */
export const roomChannel = (room: RoomName): string => `room:${JSON.stringify(room)}`;
/** The channel of the nodes that have members or readers of a presence list. */
export const presenceChannel = (name: string): string => `presence:${JSON.stringify(name)}`;

/**
 * The node that a peer is connected to. A peer's id is `<node>.<random>`, so the cluster needs no
 * directory of peers, which could go stale. An id with no dot is returned unchanged.
 */
export const nodeOf = (peerId: string): string => peerId.split('.', 1)[0]!;

/**
 * Sends and receives typed messages over a backplane. Each is a one-line JSON header, a newline,
 * and then the body, which is not encoded a second time.
 */
export class MessageBus {
  /** This node's id. */
  readonly node = nanoid(12);
  /** Whether there can be no other node, so that a broadcast need not be published. */
  isAlone = false;
  /** How often the backplane has failed. Each time, messages may have been lost. */
  failures = 0;
  readonly #report: (error: unknown) => void;
  readonly #receivers = new Map<unknown, Receiver<never>>();
  #connection?: BackplaneConnection | undefined;
  /** Set by a backplane failure, and cleared by a successful `publish` well after the last one. */
  #inOutage = false;
  #failedAt = 0;
  #lastSent?: Promise<unknown>;
  #listing?: Promise<string[]> | undefined;

  constructor(report: (error: unknown) => void) {
    this.#report = report;
  }

  async open(backplane: Backplane): Promise<void> {
    this.isAlone = backplane === inProcess;
    this.#connection = await backplane.connect({
      onMessage: (_, message) => this.#receive(message),
      onError: (error) => {
        this.#noteFailure();
        this.#report(error);
      },
      // One shard of a broker can stay away long after its error, while the beats go on.
      onRestored: () => this.failures++,
    });
    await this.#connection.subscribe(EVERYONE);
    await this.#connection.subscribe(nodeChannel(this.node));
  }

  async close(): Promise<void> {
    const connection = this.#connection;
    this.#connection = undefined;
    await connection?.close().catch(this.#report);
  }

  newPeerId(): string {
    // `nanoid` adds up its characters one by one, and a template would keep all those pieces.
    return [this.node, nanoid(16)].join('.');
  }

  /** Sets the one receiver for a kind of message. */
  on<K extends MessageKind>(kind: K, receiver: Receiver<K>): void {
    this.#receivers.set(kind, receiver);
  }

  /**
   * Never rejects. A failure is reported instead, and the caller need not retry, because the
   * backplane restores the subscription when the outage ends.
   */
  async subscribe(channel: string): Promise<void> {
    try {
      await this.#connection?.subscribe(channel);
    } catch (error) {
      this.#reportOutage(error);
    }
  }

  /** Never rejects. A failure is reported instead. */
  async unsubscribe(channel: string): Promise<void> {
    try {
      await this.#connection?.unsubscribe(channel);
    } catch (error) {
      this.#reportOutage(error);
    }
  }

  /**
   * Whether a message comes from another cluster on the same channels, such as an application on
   * another Redis database. A node of early 0.1.0 names no scope, and is taken for ours.
   */
  isForeign({ scope }: Sender): boolean {
    const own = this.#connection?.scope;
    return scope !== undefined && own !== undefined && scope !== own;
  }

  /** The channel of every node that is connected. Rejects if the backplane cannot list them. */
  async nodeChannels(): Promise<string[]> {
    if (!this.#connection?.channels) throw new Error('The backplane cannot list its nodes');
    // Calls share a listing in flight, because the broker looks at every channel to make one.
    return (this.#listing ??= this.#connection
      .channels(nodeChannel(''))
      .finally(() => (this.#listing = undefined)));
  }

  /** The backplane's store for topics. Throws if it has none. */
  openLog(limits: LogLimits): TopicLog {
    if (!this.#connection) throw new Error('The server has not joined its backplane');
    if (this.#connection.openLog) return this.#connection.openLog(limits);
    throw new Error(
      'Topics need a log that all nodes share, and this backplane has none. Use redisBackplane, ' +
        'or no backplane for a single server',
    );
  }

  /** Resolves to how many nodes subscribe to `channel`. A failure is reported as well as thrown. */
  publish<K extends MessageKind>(
    channel: string,
    kind: K,
    header: Headers[K],
    body = '',
  ): Promise<number> {
    return this.#write(kind, header, body, (to, message) => to.publish(channel, message));
  }

  /** Publishes without waiting. If that fails, the outage is reported and the message is lost. */
  publishOrDrop<K extends MessageKind>(
    channel: string,
    kind: K,
    header: Headers[K],
    body = '',
  ): void {
    this.#lastSent = this.#write(kind, header, body, (to, message) =>
      to.send ? to.send(channel, message) : to.publish(channel, message),
    ).catch(ignore);
  }

  /** Resolves once the backplane has passed on, or lost, all that `publishOrDrop` was given so far. */
  async flushed(): Promise<void> {
    await this.#lastSent;
  }

  async #write<T>(
    kind: MessageKind,
    header: object,
    body: string,
    write: (connection: BackplaneConnection, message: string) => Promise<T>,
  ): Promise<T> {
    const connection = this.#connection;
    if (!connection) throw new Error('The server is closed');
    try {
      const line = JSON.stringify({ ...header, kind, from: this.node, scope: connection.scope });
      const reply = await write(connection, `${line}\n${body}`);
      this.#inOutage &&= performance.now() - this.#failedAt < OUTAGE_GAP;
      return reply;
    } catch (error) {
      this.#reportOutage(error);
      throw error;
    }
  }

  #receive(message: string): void {
    try {
      const end = message.indexOf('\n');
      const header = JSON.parse(message.slice(0, end)) as { kind: unknown };
      // An unknown kind comes from a node that runs a later release, and is ignored.
      this.#receivers.get(header.kind)?.(header as never, message.slice(end + 1));
    } catch (cause) {
      this.#report(new Error('A message on the backplane could not be read', { cause }));
    }
  }

  /** Reports only the first failure of an outage, so that each lost message does not add one. */
  #reportOutage(error: unknown): void {
    if (this.#connection && !this.#inOutage) this.#report(error);
    this.#noteFailure();
  }

  #noteFailure(): void {
    this.#inOutage = true;
    this.#failedAt = performance.now();
    this.failures++;
  }
}
