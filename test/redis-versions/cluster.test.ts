import * as v5 from 'redis-5';
import * as v60 from 'redis-6.0';
import * as v61 from 'redis-6.1';
import * as v63 from 'redis-6.3';
import { describe, expect, test } from 'vitest';
import { redisBackplane } from 'wirepeer/redis';
import { failoverContract } from '../redis/failover-contract.js';
import { sharedCluster } from '../support/redis-cluster.js';
import { redisPath } from '../support/redis.js';

test.each(Object.entries({ '5': v5, '6.0': v60 }))(
  'a cluster client of redis %s is refused',
  (_, { createCluster }) => {
    const client = (createCluster as typeof v60.createCluster)({ rootNodes: [] });
    expect(() => redisBackplane({ client })).toThrow('needs version 6.1 or later');
  },
);

describe.skipIf(!redisPath)('on Redis Cluster', { timeout: 150_000 }, () => {
  const cluster = sharedCluster();

  describe.each(Object.entries({ '6.1': v61, '6.3': v63 }))('redis %s', (_, { createCluster }) => {
    failoverContract(cluster, () => {
      const { url, prefix } = cluster.place();
      return {
        prefix,
        client: (createCluster as typeof v61.createCluster)({ rootNodes: [{ url }] }),
      };
    });
  });
});
