// The entry `wirepeer/redis`: a backplane that joins servers through Redis.

import type { Backplane } from '../server/cluster/backplane.js';
import { assert, withDefaults } from '../util/checks.js';
import { tryOrUndefined } from '../util/errors.js';
import { isObject } from '../util/objects.js';
import { type Client, type ClientSource, fromClient, fromUrl } from './client-source.js';
import { assertClusterSupport, type Cluster, ClusterSource } from './cluster-source.js';
import { RedisConnection } from './connection.js';
import { type Sentinel, SentinelSource } from './sentinel.js';

export interface RedisBackplaneOptions {
  /**
   * `redis://` or `rediss://`, with any credentials. For Redis Cluster, that of any of its nodes.
   * Default `redis://127.0.0.1:6379`.
   */
  url?: string | undefined;
  /**
   * In place of `url`: your own client from node-redis's `createClient`, `createSentinel` or
   * `createCluster`. The backplane opens its own connections with that client's options, and never
   * closes yours.
   */
  client?: { readonly isOpen: boolean; connect(): Promise<unknown> } | undefined;
  /**
   * The prefix of every channel and key. Servers that share a prefix and a database form a cluster.
   * Default `wirepeer`.
   */
  prefix?: string | undefined;
}

/**
 * Joins servers through Redis publish and subscribe. It stores keys only for topics, if any are
 * used. Needs version 5 or later of the `redis` package, and for Redis Cluster 6.1 or later.
 *
 * @example await serve({ port: 8080, backplane: redisBackplane({ url: process.env.REDIS_URL }) });
 */
export function redisBackplane(options?: RedisBackplaneOptions): Backplane {
  const defaults = { url: 'redis://127.0.0.1:6379', client: undefined, prefix: 'wirepeer' };
  const { url, client, prefix } = withDefaults('redisBackplane', defaults, options);
  assert(
    client === undefined || options?.url === undefined,
    'redisBackplane takes a url or a client, not both',
  );
  const newSource = client === undefined ? urlSource(url) : clientSource(client);
  return {
    async connect(listener) {
      const connection = new RedisConnection(newSource(), prefix, listener);
      await connection.open();
      return connection;
    },
  };
}

function urlSource(url: string): () => ClientSource {
  // Neither message quotes the URL, which may hold a password.
  const advice = 'Escape its user name and password with encodeURIComponent';
  const isUrl = /^rediss?:\/\//.test(url) && URL.canParse(url);
  assert(isUrl, `url must be a redis:// or rediss:// URL. ${advice}`);
  const { username, password } = new URL(url);
  assert(
    tryOrUndefined(() => decodeURIComponent(`${username}:${password}`)) !== undefined,
    `url has a stray "%", which must be written as "%25". ${advice}`,
  );
  const source = fromUrl(url);
  return () => source;
}

/** Tells clients apart by their methods: they may come from another copy of the `redis` package. */
function clientSource(client: unknown): () => ClientSource | ClusterSource {
  const has = (name: string): boolean => isObject(client) && typeof client[name] === 'function';
  if (has('nodeClient')) {
    assertClusterSupport(client as object);
    return () => new ClusterSource(client as Cluster);
  }
  if (has('getMasterNode') && has('_execute')) return () => new SentinelSource(client as Sentinel);
  assert(
    has('duplicate') && has('withTypeMapping'),
    'redisBackplane.client must come from createClient or createSentinel, in version 5 or later ' +
      'of the redis package, or from createCluster',
  );
  return () => fromClient(client as Client);
}
