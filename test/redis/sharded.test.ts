import { describe, expect, test } from 'vitest';
import { range, topicContract } from '../server/topics/contract.js';
import { node, redisCluster, redisPath, topicNode } from '../support/redis.js';

describe.skipIf(!redisPath)('on Redis Cluster', { timeout: 60_000 }, () => {
  topicContract(async (options) => topicNode({ url: (await redisCluster({replicas:false})).url }, options));

  test("one node's messages keep their order across the shards", async () => {
    const { url } = await redisCluster();
    const [a, b] = [await node({ url }), await node({ url })];
    await Promise.all(range(20).map((n) => b.started.room(`${n}`).join(b.remote)));
    console.time('x');
    for (const n of range(20000)) a.started.room(`${n % 40}`).notify('news', [n]);
    expect(await b.heard.take(10000)).toEqual(range(20000).filter((n) => n % 40 < 20));
    console.timeEnd('x');
    expect(await a.started.room('3').members()).toEqual([b.remote.id]);
    await a.started.peer(b.remote.id).request('rpc.ping');
    expect([a.errors.all, b.errors.all]).toEqual([[], []]);
  });
});
