import { setTimeout as delay } from 'node:timers/promises';
import { beforeEach, describe, expect, test, vi } from 'vitest';
import { redisBackplane } from 'wirepeer/redis';
import { events, server } from '../support/peers.js';
import { sharedCluster } from '../support/redis-cluster.js';
import { node, patient, redisPath } from '../support/redis.js';
import { follow, team, visit } from '../support/team.js';
import { crowd, failoverContract } from './failover-contract.js';

describe.skipIf(!redisPath)('on Redis Cluster', { timeout: 150_000 }, () => {
  const cluster = sharedCluster();
  beforeEach(cluster.settle);

  failoverContract(cluster, cluster.place);

  test('the master that the URL names freezes, and the nodes follow its replica', async () => {
    const place = cluster.place();
    const room = `${place.prefix}:room:"0"`;
    const load = await crowd(cluster, { ...place, url: (await cluster.shardOf(room)).master.url });
    await cluster.loseMaster(room, 'SIGSTOP');
    await load.recovers();
    await load.finish();
    for (const errors of load.errors) expect(errors).not.toEqual([]);
  });

  test('Redis closes the subscribers, and then the whole cluster restarts', async () => {
    const load = await crowd(cluster, cluster.place());
    await cluster.onAll('CLIENT', 'KILL', 'TYPE', 'pubsub');
    await load.recovers();
    await load.expectNoItemLost();
    for (const [first] of load.errors) expect(first!.message).toMatch(/may be lost.*buffer-limit/);
    await Promise.all(cluster.nodes.map(({ stop }) => stop()));
    await cluster.settle();
    await load.recovers();
    await load.finish();
  });

  test('a presence list catches up with what changed while its channel was not heard', async () => {
    const { url, prefix } = cluster.place();
    await cluster.onAll('ACL', 'SETUSER', 'deaf', 'on', '>secret', '&*', '+@all');
    const start = (url: string) =>
      server({ ...team().options, backplane: redisBackplane({ url, prefix }) });
    const [near, far] = [await start(url), await start(url.replace('//', '//deaf:secret@'))];
    const errors = [near, far].map((it) => events(it, 'error'));
    const list = follow(visit(far, 'ann').peer, 'here');
    follow(visit(near, 'bob').peer, 'here');
    await list.sees('ann', 'bob');
    await cluster.onAll('ACL', 'SETUSER', 'deaf', '-ssubscribe');
    await cluster.move(`${prefix}:presence:"red"`);
    await errors[1]!.next();
    // Past the beat at which the error has the lists sent again.
    await delay(3000);
    await follow(visit(near, 'cy').peer, 'here').sees('ann', 'bob', 'cy');
    await cluster.onAll('ACL', 'SETUSER', 'deaf', '+ssubscribe');
    await list.sees('ann', 'bob', 'cy');
  });

  // The harness fails a test that leaves a timer or a socket.
  test('close() leaves nothing behind while a master is frozen, or all are down', async () => {
    const place = cluster.place();
    const [a, b, c] = [await node(place), await node(place), await node(place)];
    const { master } = await cluster.shardOf(`${place.prefix}:all`);
    master.child.kill('SIGSTOP');
    for (const { started } of [a, b, c]) started.broadcast('news', [1]);
    const refused = expect(node(place)).rejects.toThrow('unavailable: No answer');
    await a.started.close();
    await Promise.all([b.errors.next(), refused]);
    // By now it is connecting again.
    await delay(1100);
    await b.started.close();
    await Promise.all(cluster.nodes.map(({ stop }) => stop()));
    await vi.waitFor(() => expect(c.started.room('r').members()).rejects.toThrow(), patient);
    await c.started.close();
  });
});
