import type { LogLimits, TopicLog } from './topic-log.js';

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
