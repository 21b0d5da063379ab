import { describe, expect, test } from 'vitest';
import type { Peer } from 'wirepeer';
import { events, Inbox } from '../support/peers.js';
import { redis, redisPath } from '../support/redis.js';
import { follow } from '../support/team.js';
import { current, releases } from './builds.js';

describe.skipIf(!redisPath).each(releases)('with a node of $name in the cluster', (release) => {
  test('recheck and close reject, and that node is unharmed', { timeout: 60_000 }, async () => {
    const { url } = await redis();
    const old = await release.server({ backplane: release.redisBackplane({ url }) });
    const [joins, heard] = [events<Peer>(old, 'connection'), new Inbox()];
    release.client(old.url, { reconnect: false, methods: { news: ([text]) => heard.push(text) } });
    const bystander = await joins.next();
    for (const name of ['ann', 'user,ann', '["user","ann"]']) await old.room(name).join(bystander);

    const start = () =>
      current.server({
        backplane: current.redisBackplane({ url }),
        userId: () => 'ann',
        methods: { here: (_, context: any) => context.server.presence('red').join(context, {}) },
      });
    const [node, leaving] = [await start(), await start()];
    const options = { reconnect: false as const, methods: { approve: () => 'yes' } };
    await follow(current.client(leaving.url, options), 'here').sees('ann');
    node.user('ann').notify('news', ['for ann']);
    expect(await node.user('ann').request('approve')).toBe('yes');
    expect(await node.presence('red').list()).toHaveLength(1);

    const peer = current.client(node.url, options);
    const closes = events(peer, 'close');
    await peer.ready();
    await leaving.close();
    const orders = [node.user('ann').recheck(), node.user('ann').close()];
    await Promise.all(orders.map((order) => expect(order).rejects.toThrow('version 0.1.0')));
    expect(await closes.next()).toMatchObject({ code: 4401 });

    // It has now been sent each new kind of message that goes to all. `server` watches for faults.
    node.broadcast('news', ['end']);
    expect(await heard.next()).toBe('end');
    await old.close();
    await expect.poll(() => node.user('ann').recheck(), { timeout: 20_000 }).toBeUndefined();
  });
});
