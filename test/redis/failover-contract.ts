// What holds while a Redis Cluster changes under load. It runs on several versions of node-redis.

import { setTimeout as delay } from 'node:timers/promises';
import { expect, test, vi } from 'vitest';
import { type Peer } from 'wirepeer';
import { redisBackplane, type RedisBackplaneOptions } from 'wirepeer/redis';
import { range } from '../server/topics/contract.js';
import { atEnd } from '../support/cleanup.js';
import { events, server } from '../support/peers.js';
import type { SharedCluster } from '../support/redis-cluster.js';
import { patient } from '../support/redis.js';
import { dial, follow, team } from '../support/team.js';

const [CLIENTS, GROUPS] = [50, 5];

/** A client, with all that it has received. */
interface Member {
  peer: Peer;
  id: string;
  group: string;
  stream: AsyncIterator<unknown>;
  read: Promise<void>;
  news: number[];
  items: any[];
  calls: number[];
  /** The number of its last call that was answered. */
  answered: number;
}

/**
 * Three nodes and 50 clients. Each client is in a room, reads a feed, and calls a client of another
 * node, over and over. Two more are in a presence list.
 */
export async function crowd(cluster: SharedCluster, place: RedisBackplaneOptions) {
  const options = team().options;
  const methods = {
    ...options.methods,
    items: ([name]: string[], { cursor, signal, server }: any) =>
      server.topic(name).read({ after: cursor, signal, snapshot: () => 'snapshot' }),
    ask: ([id, n]: any[], { server }: any) => server.peer(id).request('echo', [n]),
  };
  const start = () => server({ ...options, methods, backplane: redisBackplane(place) } as any);
  const nodes = [await start(), await start(), await start()];
  const errors = nodes.map((node) => events<Error>(node, 'error').all);
  const joins = nodes.map((node) => events<Peer>(node, 'connection'));
  let isOn = true;
  const loops: Promise<unknown>[] = [];
  function repeat(pause: number, step: (n: number) => unknown) {
    async function loop() {
      for (let n = 0; isOn; n++) await Promise.all([step(n), delay(pause)]);
    }
    loops.push(loop());
  }

  const members: Member[] = [];
  for (const n of range(CLIENTS)) {
    const [node, group] = [nodes[n % 3]!, `${n % GROUPS}`];
    const seen = { news: [] as number[], items: [] as any[], calls: [] as number[], answered: -1 };
    const peer = dial(node.url, `user ${n}`, {
      methods: {
        news: ([n]: number[]) => void seen.news.push(n!),
        echo: ([n]: number[]) => (seen.calls.push(n!), n),
      },
    });
    const remote = await joins[n % 3]!.next();
    await node.room(group).join(remote);
    const stream = peer.stream('items', [group]);
    seen.items.push((await stream.next()).value);
    const read = (async () => {
      for await (const item of stream) seen.items.push(item);
    })();
    read.catch(() => {});
    members.push(Object.assign(seen, { peer, id: remote.id, group, stream, read }));
  }
  const lists = [0, 1].map((n) => follow(dial(nodes[n]!.url, `member ${n}`), 'here'));
  await Promise.all(lists.map((list) => list.sees('member 0', 'member 1')));

  const sent = { news: 0, item: 0, call: 0 };
  /** For each feed, the items whose publish has resolved, and those that were certainly not stored. */
  const feeds = range(GROUPS).map(() => ({
    stored: new Set<number>(),
    refused: new Set<number>(),
  }));
  repeat(25, () => {
    for (const group of range(GROUPS)) nodes[0]!.room(`${group}`).notify('news', [sent.news++]);
    nodes[0]!.broadcast('news', [sent.news++]);
  });
  for (const [group, { stored, refused }] of feeds.entries()) {
    repeat(25, () => {
      const n = sent.item++;
      return nodes[group % 3]!.topic(`${group}`)
        .publish(n)
        .then(
          () => stored.add(n),
          ({ message }) => message.includes('was not stored') && refused.add(n),
        );
    });
  }
  for (const [at, member] of members.entries()) {
    const { id } = members[(at + 1) % CLIENTS]!;
    repeat(250, () => {
      const n = sent.call++;
      return member.peer.request('ask', [id, n], { timeout: Infinity }).then(
        (answer) => (member.answered = answer === n ? n : NaN),
        () => {},
      );
    });
  }
  const stop = () => ((isOn = false), Promise.all(loops));
  atEnd(stop);

  const until = (check: (member: Member) => boolean, timeout = patient.timeout) =>
    vi.waitUntil(() => members.every(check), { ...patient, timeout });

  /** Waits until all that is sent from now on arrives. Rooms have `timeout` ms for that. */
  async function recovers(timeout?: number) {
    const from = { ...sent };
    // Each round of news is one for every room, and then a broadcast.
    const hears = (kind: number, news: number[]) =>
      news.slice(-20).some((n) => n >= from.news && n % (GROUPS + 1) === kind);
    await until(({ news, group }) => hears(+group, news), timeout);
    await until(({ news }) => hears(GROUPS, news));
    await until(({ items, answered }) => items.at(-1) >= from.item && answered >= from.call);
    const user = `visitor ${sent.news}`;
    const visitor = follow(dial(nodes[2]!.url, user), 'here');
    await Promise.all([...lists, visitor].map((list) => list.sees('member 0', 'member 1', user)));
    await visitor.leave();
    await vi.waitFor(() => nodes[1]!.user('user 0').recheck(), patient);
  }

  /** Only a lost master may lose an item whose publish has resolved. */
  async function expectNoItemLost() {
    const stored = feeds.map((feed) => [...feed.stored]);
    await until(({ items, group }) => items.at(-1) >= stored[+group]!.at(-1)!);
    for (const { items, group } of members) {
      const read = new Set(items);
      expect(stored[+group]!.filter((n) => !read.has(n))).toEqual([]);
      expect(items.lastIndexOf('snapshot')).toBe(0);
    }
  }

  /** Stops the load, waits for each of its promises, and checks all that was received. */
  async function finish() {
    await stop();
    const logs = [];
    for (const group of range(GROUPS)) {
      await nodes[0]!.topic(`${group}`).publish('end');
      const [key] = await cluster.keys(`${place.prefix}:*items:"${group}"`);
      const entries = await (await cluster.shardOf(key!)).master.run('XRANGE', key, '-', '+');
      logs.push(entries.map(([, fields]: any) => JSON.parse(fields.at(-1))));
    }
    await until(({ items }) => items.at(-1) === 'end');
    const isRising = (numbers: number[]) => numbers.every((n, at) => !at || n > numbers[at - 1]!);
    for (const { news, calls, items, group, stream, read } of members) {
      await stream.return!();
      await read;
      const numbers = items.filter(Number.isInteger);
      expect([news, calls, numbers].map(isRising)).toEqual([true, true, true]);
      expect(numbers.filter((n) => feeds[+group]!.refused.has(n))).toEqual([]);
      // Since its last snapshot, a reader has had exactly what the log holds.
      const [log, snapshotAt] = [logs[+group], items.lastIndexOf('snapshot')];
      const run = items.slice(snapshotAt + 1);
      expect(run).toEqual(snapshotAt > 0 ? log.slice(-run.length) : log);
    }
  }

  await recovers();
  const nameOf = (channel: string) => `${place.prefix}:${channel}`;
  /** What Redis calls one of each kind of thing. */
  const names = {
    everyone: nameOf('all'),
    node: nameOf(`node:${members[1]!.id.split('.')[0]}`),
    room: nameOf('room:"0"'),
    presence: nameOf('presence:"red"'),
    topic: (await cluster.keys(nameOf('*head:"0"')))[0]!,
  };
  return { errors, names, recovers, expectNoItemLost, finish };
}

export function failoverContract(cluster: SharedCluster, newPlace: () => RedisBackplaneOptions) {
  test('under 50 clients, slots move, a master steps down, and another is killed', async () => {
    await cluster.settle();
    const load = await crowd(cluster, newPlace());
    const { names } = load;
    for (const name of Object.values(names)) await cluster.move(name);
    await load.recovers();
    await cluster.failOver(names.room);
    await load.recovers();
    await load.expectNoItemLost();
    await cluster.settle();
    await cluster.loseMaster(names.topic, 'SIGKILL');
    await load.recovers(10_000);
    await load.finish();
  });
}
