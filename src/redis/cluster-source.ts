// Makes node-redis cluster clients, and remembers where the cluster can be found.

import * as redis from 'redis';
import { ignore } from '../util/async.js';
import { assert } from '../util/checks.js';
import { type Client, type ClientOptions, overrides } from './client-source.js';

/** How long, in ms, node-redis waits before it dials a master again. */
const REDIAL_DELAY = 500;

/** The part of what node-redis's `createCluster` returns that the backplane uses. */
export interface Cluster {
  readonly masters: { readonly client?: Client | undefined }[];
  readonly _options: { rootNodes: object[]; defaults?: ClientOptions };
  /** The only way to have the slots looked up again. A demoted master redirects no `SPUBLISH`. */
  readonly _slots: { rediscover(startWith: Client): Promise<void> };
  duplicate(overrides: object): Cluster;
  connect(): Promise<unknown>;
  destroy(): void;
  on(event: 'error', listener: (error: unknown) => void): unknown;
  on(event: 'node-ready', listener: (socket: object) => void): unknown;
  off(event: 'error', listener: (error: unknown) => void): unknown;
  sendCommand(key: string, isReadonly: boolean, args: string[]): Promise<unknown>;
  nodeClient(node: object): Promise<Client>;
  getNodeClientForKey(key: string): Promise<Client>;
}

export function assertClusterSupport(cluster: object): void {
  assert(
    'getNodeClientForKey' in cluster,
    'Redis Cluster needs version 6.1 or later of the redis package',
  );
}

/** The cluster that `member` is connected to a node of, with the same login and TLS options. */
export function clusterOf(member: Client): Cluster {
  const { socket: { host, port, path, ...socket } = {}, ...options } = member.options ?? {};
  const cluster = redis.createCluster({
    rootNodes: [{ socket: { host, port, path } }],
    RESP: options.RESP,
    // A URL would win over each node's own address. node-redis has copied its parts to the options.
    defaults: { ...options, url: undefined, socket },
  } as never);
  assertClusterSupport(cluster);
  return cluster as unknown as Cluster;
}

export class ClusterSource {
  readonly name = 'Redis Cluster';
  /** It is never connected. It may be the user's own. */
  readonly #template: Cluster;
  /** The masters, as last seen. A node that the user named may have left the cluster since. */
  #known: object[] = [];
  /**
   * The master that answered last, at which the next client starts. node-redis would pick any node,
   * and wait for ever if that one is frozen.
   */
  #responsive?: object | undefined;

  constructor(template: Cluster) {
    this.#template = template;
  }

  /** Makes a client that is not yet connected. Aborting `signal` destroys its sockets. */
  create(signal: AbortSignal): Cluster {
    const { rootNodes, defaults = {} } = this.#template._options;
    const own = overrides(defaults, signal);
    // Unlike a single Redis's client, it does reconnect by itself, since the other masters go on.
    const reconnectStrategy = (): number | false => !signal.aborted && REDIAL_DELAY;
    const cluster = this.#template.duplicate({
      rootNodes: this.#responsive ? [this.#responsive] : [...this.#known, ...rootNodes],
      defaults: { ...defaults, ...own, socket: { ...own.socket, reconnectStrategy } },
      commandOptions: own.commandOptions,
      clientSideCache: undefined,
      useReplicas: false,
      minimizeConnections: false,
      // Its own look-up could pick a frozen node and never end. The link asks one that has answered.
      topologyRefreshOnReconnectionAttemptStrategy: false,
    });
    this.#responsive = undefined;
    cluster.on('node-ready', (socket) => (this.#responsive = { socket }));
    // Whatever matters also rejects a command, or is found by the link's probes.
    cluster.on('error', ignore);
    return cluster;
  }

  async connect(cluster: Cluster): Promise<void> {
    let cause: unknown;
    const remember = (error: unknown): unknown => (cause = error);
    cluster.on('error', remember);
    try {
      await cluster.connect();
    } catch (error) {
      // Its own error says only that no node was available, even for a wrong password.
      throw cause ?? error;
    } finally {
      cluster.off('error', remember);
    }
    if (cluster.masters.length === 0) throw new Error('None of its slots has a master');
    this.#remember(cluster);
  }

  /** Has `cluster` take the slots from `master`. */
  async rediscover(cluster: Cluster, master: Client): Promise<void> {
    await cluster._slots.rediscover(master);
    this.#remember(cluster);
  }

  onAnswer(master: Client): void {
    this.#responsive = rootAt(master);
  }

  #remember({ masters }: Cluster): void {
    if (masters.length > 0)
      this.#known = masters.flatMap(({ client }) => (client ? rootAt(client) : []));
  }
}

function rootAt(client: Client): object {
  const { host, port } = client.options?.socket ?? {};
  return { socket: { host, port } };
}
