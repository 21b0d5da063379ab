import { once } from 'node:events';
import { createClient } from 'redis';
import { describe, expect, test, vi } from 'vitest';
import { redisBackplane } from 'wirepeer/redis';
import { serve } from 'wirepeer/server';
import { closing } from '../support/cleanup.js';
import { client, events, failure, Inbox, never } from '../support/peers.js';
import { freePort, launch, stop } from '../support/programs.js';
import { node as nodeWith, patient, redis, redisPath } from '../support/redis.js';
import { backplaneContract } from './contract.js';

const node = (url: string) => nodeWith({ url });

describe.skipIf(!redisPath)('over Redis', { timeout: 90_000 }, () => {
  backplaneContract(async () => ({ url: (await redis()).url, prefix: 'wirepeer' }));

  test('a node subscribes only to rooms in which it has members', async () => {
    const { url } = await redis();
    const [a] = [await node(url), await node(url)];
    const observer = closing(await createClient({ url }).connect());
    const listeners = async () =>
      Object.values(await observer.pubSubNumSub('wirepeer:room:"r"'))[0];
    await a.started.room('r').join(a.remote);
    expect(await listeners()).toBe(1);
    await a.peer.close();
    await vi.waitUntil(async () => (await listeners()) === 0);
    expect(await observer.dbSize()).toBe(0);
  });

  test('each outage is reported, also to a node that only listens', async () => {
    const store = await redis();
    const errors = events((await node(store.url)).started, 'error');
    await store.stop();
    await errors.next();
    await store.start();
    const observer = await createClient({ url: store.url }).connect();
    await vi.waitUntil(async () => (await observer.pubSubChannels()).length === 2, patient);
    await observer.close();
    await store.stop();
    expect((await errors.next()).message).toContain('unavailable');
  });

  test('a Redis that is not there rejects serve, without showing the password', async () => {
    const url = `redis://:hunter2@127.0.0.1:${await freePort()}`;
    const { message } = await failure(serve({ port: 0, backplane: redisBackplane({ url }) }));
    expect(message).toMatch(/^Redis at 127.0.0.1:\d+ is unavailable/);
    expect(message).not.toContain('hunter2');
  });

  test('a Redis that freezes is reported, holds a bounded backlog, and is rejoined', async () => {
    const store = await redis();
    const [a, b] = [await node(store.url), await node(store.url)];
    const errors = events(a.started, 'error');
    b.started.on('error', () => {});
    store.child.kill('SIGSTOP');
    for (let n = 0; n < 100; n++) a.started.room('empty').notify('news', ['x'.repeat(1_000_000)]);
    expect((await errors.next()).message).toContain('too far behind');
    await expect(a.started.peer(b.remote.id).request('rpc.ping')).rejects.toMatchObject({
      name: 'ConnectionClosedError',
    });
    await vi.waitUntil(
      async () => /unavailable/.test((await failure(a.started.room('r').members())).message),
      patient,
    );
    store.child.kill('SIGCONT');
    await vi.waitFor(() => a.started.peer(b.remote.id).request('rpc.ping'), patient);
  });

  test('three processes lose a node, then Redis, under traffic', async () => {
    const store = await redis();
    const nodes = await Promise.all(
      [0, 1, 2].map(async () => {
        const { child, prints } = launch('node', ['test/fixtures/cluster-node.js', store.url]);
        const [heard, waits] = [new Inbox<string>(), new Inbox<AbortSignal>()];
        const peer = client(await prints(/ws:\S+/), {
          reconnect: false,
          methods: {
            news: ([text]) => heard.push(text),
            wait: (_, { signal }) => (waits.push(signal), never()),
          },
        });
        return { child, peer, heard, waits, id: (await peer.request('join', ['r'])) as string };
      }),
    );
    const [a, b, c] = nodes as [(typeof nodes)[0], (typeof nodes)[0], (typeof nodes)[0]];
    const members = async () => [await a.peer.request('members', ['r'])].flat().sort();
    let [said, talking] = [0, true];
    const traffic = (async () => {
      while (talking && said < 200_000) await a.peer.request('say', ['r', said++]);
    })();
    expect(await members()).toEqual([a.id, b.id, c.id].sort());

    const [toDead, fromDead] = [
      a.peer.request('ask', [c.id, 'wait']),
      failure(c.peer.request('ask', [b.id, 'wait'])),
    ];
    await c.waits.next();
    const orphaned = once(await b.waits.next(), 'abort');
    await stop(c.child);
    expect(await toDead).toEqual({ name: 'ConnectionClosedError', sent: true });
    await Promise.all([fromDead, orphaned]);
    expect(await a.peer.request('ask', [c.id, 'wait'])).toEqual({
      name: 'ConnectionClosedError',
      sent: false,
    });
    expect(await members()).toEqual([a.id, b.id].sort());

    await store.stop();
    await vi.waitUntil(async () => (await members())[0] === 'Error', patient);
    expect(await a.peer.request('errors')).toEqual([expect.stringContaining('unavailable')]);
    await b.peer.request('join', ['joined in the outage']);
    await store.start();
    await vi.waitFor(
      async () => expect(await a.peer.request('members', ['joined in the outage'])).toEqual([b.id]),
      patient,
    );
    const recovered = said;
    await vi.waitUntil(() => +b.heard.all.at(-1)! > recovered, patient);
    talking = false;
    await traffic;

    expect(a.heard.all).toEqual([...Array(said).keys()]);
    expect(b.heard.all.every((n, index, all) => index === 0 || n > all[index - 1]!)).toBe(true);
  });
});
