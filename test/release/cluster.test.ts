import { once } from 'node:events';
import { createClient } from 'redis';
import { describe, expect, test } from 'vitest';
import type { Peer } from 'wirepeer';
import { closing } from '../support/cleanup.js';
import { events, failure, gate, Inbox, never } from '../support/peers.js';
import { redis, redisPath } from '../support/redis.js';
import { type Build, current, mixes, releases, upTo } from './builds.js';

/** A server in the cluster, with two clients of the same build. */
async function node(build: Build, url: string) {
  const server = await build.server({ backplane: build.redisBackplane({ url }) });
  const joins = events<Peer>(server, 'connection');

  async function member() {
    const heard = new Inbox();
    const signals = new Inbox<AbortSignal>();
    const peer = build.client(server.url, {
      reconnect: false,
      methods: {
        news: ([text]) => heard.push(text),
        echo: (params) => params,
        id: (_, { id }) => id,
        refuse: () => Promise.reject(new build.RpcError(4001, 'No', { short: 5 })),
        wait: (_, { signal }) => (signals.push(signal), never()),
      },
    });
    const remote = await joins.next();
    return { peer, remote, id: remote.id, heard, signals };
  }
  return { server, first: await member(), second: await member() };
}

describe.skipIf(!redisPath).each(mixes)('from the %s node to the %s one', (_, __, from, to) => {
  async function cluster(database = '') {
    const url = (await redis()).url + database;
    return { url, near: await node(from, url), far: await node(to, url) };
  }

  test('a broadcast reaches each peer once and in order, but for those excepted', async () => {
    const { near, far } = await cluster();
    for (const n of upTo(200)) near.server.broadcast('news', [n]);
    near.server.broadcast('news', ['some'], { except: [far.first.id, near.first.remote] });
    near.server.broadcast('news', ['é\n😀']);
    for (const { first, second } of [near, far]) {
      expect(await first.heard.take(201)).toEqual([...upTo(200), 'é\n😀']);
      expect(await second.heard.take(202)).toEqual([...upTo(200), 'some', 'é\n😀']);
    }
  });

  test('a room reaches its members, and lists those of both nodes', async () => {
    const { near, far } = await cluster();
    const name = 'a "room"*\né';
    const room = near.server.room(name);
    await room.join(near.first.remote);
    await far.server.room(name).join(far.first.remote);
    expect((await room.members()).sort()).toEqual([near.first.id, far.first.id].sort());

    room.notify('news', ['room']);
    room.notify('news', ['not far'], { except: far.first.id });
    near.server.broadcast('news', ['end']);
    expect(await near.first.heard.take(3)).toEqual(['room', 'not far', 'end']);
    expect(await far.first.heard.take(2)).toEqual(['room', 'end']);
    expect(await far.second.heard.next()).toBe('end');

    await far.server.room(name).leave(far.first.remote);
    expect(await room.members()).toEqual([near.first.id]);
  });

  test('nodes on the same numbered database join', async () => {
    const { near, far } = await cluster('/3');
    await far.server.room('r').join(far.first.remote);
    near.server.broadcast('news', ['all']);
    expect(await far.first.heard.next()).toBe('all');
    expect(await near.server.room('r').members()).toEqual([far.first.id]);
    expect(await near.server.peer(far.first.id).request('echo', [1])).toEqual([1]);
  });

  test('a notification reaches the one peer that it names', async () => {
    const { near, far } = await cluster();
    near.server.peer(far.first.id).notify('news', ['only you']);
    near.server.broadcast('news', ['end']);
    expect(await far.first.heard.take(2)).toEqual(['only you', 'end']);
    expect(await far.second.heard.next()).toBe('end');
  });

  test('a request gets its result, or its error with data', async () => {
    const { near, far } = await cluster();
    const peer = near.server.peer(far.first.id);
    expect(await peer.request('echo', { text: 'é\n😀' })).toEqual({ text: 'é\n😀' });
    expect(await peer.request('id', [], { id: 'mine' })).toBe('mine');
    const refusal = await failure(peer.request('refuse'));
    expect(refusal).toBeInstanceOf(from.RpcError);
    expect(refusal).toMatchObject({ code: 4001, message: 'No', data: { short: 5 } });
  });

  test('an abort cancels the handler', async () => {
    const { near, far } = await cluster();
    const controller = new AbortController();
    const { signal } = controller;
    const call = failure(near.server.peer(far.first.id).request('wait', [], { signal }));
    const cancelled = once(await far.first.signals.next(), 'abort');
    const abortedAt = performance.now();
    controller.abort('enough');
    expect(await call).toBe('enough');
    await cancelled;
    // A node that missed the cancel would also give up, but only after five silent seconds.
    expect(performance.now() - abortedAt).toBeLessThan(3000);
  });

  test('a peer that leaves fails its call as sent, and later ones as unsent', async () => {
    const { near, far } = await cluster();
    const peer = near.server.peer(far.first.id);
    const call = failure(peer.request('wait'));
    await far.first.signals.next();
    await far.first.peer.close(4000);
    const name = 'ConnectionClosedError';
    expect(await call).toMatchObject({ name, closeCode: 4000, sent: true });
    expect(await failure(peer.request('echo'))).toMatchObject({ name, sent: false });
  });
});

describe.skipIf(!redisPath)('nodes of every build', () => {
  test("in one cluster share a room, and hear each other's broadcasts", async () => {
    const { url } = await redis();
    const nodes = await Promise.all([...releases, current].map((build) => node(build, url)));
    for (const { server, first } of nodes) await server.room('r').join(first.remote);
    const ids = nodes.map(({ first }) => first.id).sort();
    for (const [n, { server }] of nodes.entries()) {
      expect((await server.room('r').members()).sort()).toEqual(ids);
      server.broadcast('news', [n]);
      for (const { second } of nodes) expect(await second.heard.next()).toBe(n);
    }
  });

  // One test for all the mixes, so that they spend their seven seconds together.
  test('keep a long call alive', { timeout: 40_000 }, async () => {
    const calls = [];
    for (const [fromName, toName, from, to] of mixes) {
      const { url } = await redis();
      const [near, far] = [await node(from, url), await node(to, url)];
      // Each node says once a second that it holds the call, and gives up after five unanswered.
      const observer = closing(await createClient({ url }).connect());
      const finish = gate<string>();
      let messages = 0;
      // The request, and then seven seconds of that from both nodes.
      await observer.pSubscribe('wirepeer:node:*', () => ++messages === 15 && finish.open('done'));
      far.first.peer.register('long', () => finish);
      const call = near.server.peer(far.first.id).request('long');
      calls.push(call.catch((error) => `from ${fromName} to ${toName}: ${error}`));
    }
    expect(await Promise.all(calls)).toEqual(mixes.map(() => 'done'));
  });
});
