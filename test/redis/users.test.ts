import { setTimeout as delay } from 'node:timers/promises';
import { describe, expect, test, vi } from 'vitest';
import type { Peer } from 'wirepeer';
import { redisBackplane } from 'wirepeer/redis';
import { usersContract } from '../server/users/contract.js';
import { atEnd } from '../support/cleanup.js';
import { events, failure, gate, Inbox, server } from '../support/peers.js';
import { admin, patient, redis, redisPath } from '../support/redis.js';
import { relay } from '../support/relay.js';
import { dial, follow, type Node, REMOVED, team, twoNodes, visit } from '../support/team.js';

const overRedis = twoNodes(async () => redisBackplane({ url: (await redis()).url }));

/** Publishes 0, 1, 2 and so on to both teams, until the test ends. */
function publishFrom(node: Node) {
  const publisher = { next: 0 };
  let isOn = true;
  const done = (async () => {
    while (isOn) {
      const n = publisher.next++;
      await Promise.all(['red', 'blue'].map((team) => node.topic(team).publish(n)));
      await delay(1);
    }
  })();
  atEnd(() => ((isOn = false), done));
  return publisher;
}

function read(peer: Peer, team: string, method = 'feed') {
  const [stream, items] = [peer.stream(method, { team }), new Inbox<number>()];
  const ended = (async () => {
    for await (const item of stream) items.push(item as number);
  })().catch((error) => error);
  async function reaches(n: number) {
    while ((await items.next()) < n);
  }
  return { stream, items: items.all, ended, reaches };
}

describe.skipIf(!redisPath)('users over Redis', { timeout: 60_000 }, () => {
  usersContract(overRedis);

  const moments = ['flowing', 'opening', 'waiting to resume', 'resuming', 'in a handover'] as const;

  test.each(moments)('nothing later reaches a revoked stream that is %s', async (moment) => {
    const [app, { url }] = [team(), await redis()];
    const start = () => server({ ...app.options, backplane: redisBackplane({ url }) });
    const [home, next, office] = [await start(), await start(), await start()];
    const publisher = publishFrom(office);
    const [link, joins] = [await relay(home.port), events<Peer>(home, 'connection')];
    const ann = dial(link.url, 'ann', { resume: true });
    const [opens, remote] = [events(ann, 'open'), await joins.next()];
    const revoked = [
      read(ann, 'red'),
      read(ann, 'red', 'plainFeed'),
      read(dial(next.url, 'ann'), 'red'),
    ];
    const others = [read(ann, 'blue'), read(dial(office.url, 'bob'), 'red')];
    await Promise.all([...revoked, ...others].map(({ reaches }) => reaches(publisher.next + 5)));

    /** The next check of hers reads the database before the change, and ends after the recheck. */
    const [isChecking, slowCheck] = [gate(), gate()];
    function holdNextCheck() {
      app.onCheck = (user, team) => {
        if (user !== 'ann' || team !== 'red') return;
        app.onCheck = undefined;
        isChecking.open();
        return slowCheck;
      };
      return isChecking;
    }
    let retired;
    if (moment === 'opening') {
      revoked.push(read(ann, 'red'));
      await holdNextCheck();
    } else if (moment === 'in a handover') {
      link.port = next.port;
      retired = home.close({ timeout: Infinity });
      await holdNextCheck();
    } else if (moment !== 'flowing') {
      const states = events(remote, 'state');
      link.down();
      await states.next();
      await others[1]!.reaches(publisher.next + 5);
      link.up = moment === 'resuming';
      if (link.up) await states.next();
    }

    app.removed.add('ann red');
    await office.user('ann').recheck();
    const firstSecret = publisher.next;
    await others[1]!.reaches(firstSecret + 10).then(slowCheck.open);
    link.up = true;

    for (const { reaches, items, stream } of others) {
      await reaches(publisher.next + 10);
      await stream.return!();
      expect(items).toEqual(items.map((_, n) => items[0]! + n));
    }
    for (const { ended, items } of revoked) {
      expect(items.filter((n) => n >= firstSecret)).toEqual([]);
      expect(await ended).toMatchObject({ code: REMOVED });
    }
    if (moment.includes('resum')) expect(opens.all.at(-1)).toEqual({ resumed: true });
    await retired;
  });

  test('nodes that come and go gracefully make no recheck fail', async () => {
    const { url } = await redis();
    const start = () => server({ ...team().options, backplane: redisBackplane({ url }) });
    const node = await start();
    let isDeploying = true;
    async function deploy() {
      for (let round = 0; round < 20; round++) await (await start()).close();
      isDeploying = false;
    }
    async function recheck() {
      while (isDeploying) await node.user('ann').recheck();
    }
    await Promise.all([deploy(), recheck(), recheck()]);
  });

  test("a user's id, a room's name and a list's name stay text", async () => {
    const { url } = await redis();
    const [near, far] = await twoNodes(() => redisBackplane({ url }))(team().options);
    const observer = await admin(url);
    const names = ['*', '"]\r\nFLUSHALL\r\n', '{a}', '__proto__', '\0', '\ud800', '\ud801', 'a:b'];
    const visitors = names.map((name) => visit(far, name));
    for (const [n, name] of names.entries()) {
      const { peer, remote } = visitors[n]!;
      await far.room(name).join(remote);
      await follow(peer, 'here', { team: name }).sees(name);
    }
    for (const name of names) {
      near.user(name).notify('news', [`user ${name}`]);
      near.room(name).notify('news', [`room ${name}`]);
      expect(await near.presence(name).list()).toMatchObject([{ user: name }]);
    }
    near.broadcast('news', ['end']);
    for (const [n, name] of names.entries()) {
      expect(await visitors[n]!.heard.take(3)).toEqual([`user ${name}`, `room ${name}`, 'end']);
    }
    expect(await observer.pubSubNumPat()).toBe(0);
    expect(await observer.dbSize()).toBe(0);
    for (const [n, name] of names.entries()) {
      await near.user(name).close();
      expect(far.peers.size).toBe(names.length - n - 1);
    }
    // Only `all` and the two nodes' own channels stay.
    await vi.waitUntil(async () => (await observer.pubSubChannels()).length === 3, patient);
  });

  test('an application on another database is neither touched nor in the way', async () => {
    const { url } = await redis();
    const start = (database: number) =>
      server({ ...team().options, backplane: redisBackplane({ url: `${url}/${database}` }) });
    const [ours, theirs] = [await start(1), await start(2)];
    const stranger = visit(theirs, 'ann');
    await follow(stranger.peer, 'here').sees('ann');
    expect(await ours.presence('red').list()).toEqual([]);
    expect(await failure(ours.user('ann').request('rpc.ping'))).toMatchObject({ sent: false });
    await ours.user('ann').close();
    expect(stranger.remote.state).toBe('open');
  });

  test('while Redis is down, an order rejects, and is carried out on its own node', async () => {
    const store = await redis();
    const node = await server({ ...team().options, backplane: redisBackplane({ url: store.url }) });
    const errors = events(node, 'error');
    const { peer, remote } = visit(node, 'ann', { methods: { approve: () => 'yes' } });
    await peer.ready();
    await store.stop();
    await errors.next();
    expect(await node.user('ann').request('approve')).toBe('yes');
    await expect(node.user('ann').close()).rejects.toThrow('unavailable');
    expect(remote.state).toBe('closed');
  });
});
