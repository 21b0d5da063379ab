// What a cluster needs of its backplane: publish and subscribe, and for topics a `TopicLog`. The
// log and its types are not public.

/**
 * Publish and subscribe between the nodes of a cluster, with nothing stored.
 * One node's messages must reach another in order, each at most once.
 */
export interface Backplane {
  /** Connects one node, that is, one server, to the cluster. */
  connect(listener: BackplaneListener): Promise<BackplaneConnection>;
}

/** The callbacks through which a backplane passes messages and failures to one node. */
export interface BackplaneListener {
  onMessage(channel: string, message: string): void;
  onError(error: Error): void;
  /** @internal Says that a channel is heard again. Its messages were lost until now. */
  onRestored?(): void;
}

/** One node's connection to a backplane. */
export interface BackplaneConnection {
  /**
   * Resolves once the channel's messages will reach `onMessage`. The subscription must be restored
   * after an outage, even if this call rejected because of that outage.
   */
  subscribe(channel: string): Promise<void>;
  unsubscribe(channel: string): Promise<void>;
  /** Resolves to how many nodes are subscribed, this one included. Rejects in an outage. */
  publish(channel: string, message: string): Promise<number>;
  close(): Promise<void>;
  /** @internal Tells apart clusters that share channels. Nodes of another scope are strangers. */
  readonly scope?: string;
  /** @internal As `publish`, without the cost of counting. */
  send?(channel: string, message: string): Promise<unknown>;
  /** @internal The channels that have subscribers, and whose names begin with `start`. */
  channels?(start: string): Promise<string[]>;
  /** @internal The store for topics. It is called at most once, when one is first used. */
  openLog?(limits: LogLimits): TopicLog;
}

/** The default backplane, for a single server: it delivers messages only back to their sender. */
export const inProcess: Backplane = {
  connect(listener) {
    const channels = new Set<string>();
    return Promise.resolve({
      subscribe: (channel) => Promise.resolve(void channels.add(channel)),
      unsubscribe: (channel) => Promise.resolve(void channels.delete(channel)),
      publish(channel, message) {
        if (channels.has(channel)) listener.onMessage(channel, message);
        return Promise.resolve(channels.has(channel) ? 1 : 0);
      },
      close: () => Promise.resolve(channels.clear()),
    });
  },
};

/** How much a `TopicLog` may keep. */
export interface LogLimits {
  readonly maxItems: number;
  readonly maxAge: number;
  readonly maxTotalBytes: number;
  /** How much of the total the items of one topic may take. */
  readonly maxTopicBytes: number;
  /** How much of the total the topics themselves may take, without their items. */
  readonly maxOverheadBytes: number;
}

/** A place in a topic: just after the item numbered `sequence`, or for 0 before the first. */
export interface Position {
  readonly cursor: string;
  readonly sequence: number;
}

/** A value as it is stored. */
export interface EncodedValue {
  /** JSON, from the codec. */
  readonly text: string;
  /** The JSON of its `rpc.types`, or empty if it needs none. */
  readonly types: string;
}

export interface StoredItem extends EncodedValue {
  readonly cursor: string;
  /** The cursor of the item before. Only a reader that stands there may be given this one. */
  readonly previous: string;
  /** How long ago it was stored, in ms. */
  readonly age: number;
}

export interface TopicWatcher {
  /** Gives the topic's last cursor, from each reply about it. Calls are in the store's order. */
  onHead(cursor: string): void;
  /** Says that the topic has grown to `cursor` or, without one, that such news may have been lost. */
  onChange(cursor?: string): void;
  /** Says that the topic cannot be watched. */
  onRefusal(error: unknown): void;
}

/** What the promises of a `TopicLog` reject with. */
export interface LogError extends Error {
  /** An `outage` has been reported already. It and `busy` may pass, and a `refusal` will not. */
  readonly kind: 'outage' | 'busy' | 'refusal';
}

/** The topics of a cluster. One node's operations take effect in the order of its calls. */
export interface TopicLog {
  /** Whether an operation could succeed now. */
  readonly isReady: boolean;
  /** Resolves to the item's cursor. It is never tried twice. */
  append(topic: string, value: EncodedValue): Promise<string>;
  /**
   * Marks the topic as being read for the next `lease` ms, and resolves to its last cursor. With
   * `since`, a time from `performance.now`, that is the last cursor at that time, or `undefined` if
   * items that came later are gone.
   */
  renew(topic: string, lease: number, since?: number): Promise<string | undefined>;
  /**
   * Resolves to up to `count` items that follow `after`, or to `undefined` if they may be gone. It
   * may give fewer than there are, or none.
   */
  read(topic: string, after: Position, count: number): Promise<StoredItem[] | undefined>;
  /** Sets the topic's one watcher, until the result is called. */
  watch(topic: string, watcher: TopicWatcher): () => void;
}
