import { setTimeout as delay } from 'node:timers/promises';
import { describe, expect, test, vi } from 'vitest';
import type { Peer, PresenceMember } from 'wirepeer';
import { redisBackplane } from 'wirepeer/redis';
import { presenceContract } from '../server/presence/contract.js';
import { server } from '../support/peers.js';
import { launch, stop } from '../support/programs.js';
import { redis, redisPath } from '../support/redis.js';
import { relay } from '../support/relay.js';
import { dial, follow, team, twoNodes, usersOf } from '../support/team.js';

/** `SEED=7` tries another. */
const seeds = process.env.SEED ? [Number(process.env.SEED)] : [1, 5];

/** Gives whole numbers below a limit. */
function randomFrom(seed: number) {
  return (limit: number) => {
    seed = (Math.imul(seed, 1664525) + 1013904223) >>> 0;
    return Math.floor(((Math.imul(seed ^ (seed >>> 15), 0x2c1b3c6d) >>> 0) / 2 ** 32) * limit);
  };
}

interface Page {
  link: Awaited<ReturnType<typeof relay>>;
  user: string;
  peer: Peer;
  list?: ReturnType<typeof follow> | undefined;
  isMember: boolean;
  /** The last number that each of its peers on a server has been given, by that peer's id. */
  updates: Map<unknown, number>;
}

async function nodeProcess(url: string) {
  const program = launch(process.execPath, ['test/fixtures/presence-node.js', url]);
  const address = await program.prints(/ws:\S+/);
  return { ...program, url: address, port: Number(new URL(address).port) };
}

describe.skipIf(!redisPath)('presence over Redis', { timeout: 120_000 }, () => {
  presenceContract(twoNodes(async () => redisBackplane({ url: (await redis()).url })));

  test.each([true, false])('nobody leaves a list in a deploy, with resume: %s', async (resume) => {
    const [app, { url }] = [team(), await redis()];
    const start = () => server({ ...app.options, backplane: redisBackplane({ url }) });
    const nodes = [await start(), await start()];
    const links = await Promise.all(nodes.map(({ port }) => relay(port)));
    const users = [...'abcdefgh'];
    const lists = users.map((user, n) => {
      // They come back at different times.
      const reconnect = { minDelay: 1 + 40 * n, maxDelay: 1 + 40 * n };
      return follow(dial(links[n % 2]!.url, user, { resume, reconnect }), 'here');
    });
    lists.push(follow(dial(links[0]!.url, 'watcher', { resume }), 'watch'));
    let [members] = await Promise.all(lists.map((list) => list.sees(...users)));
    const marks = lists.map(({ lists }) => lists.length);

    for (const [n, old] of nodes.entries()) {
      const moving = members!.filter(({ user }) => users.indexOf(user!) % 2 === n);
      const hasMoved = ({ id }: PresenceMember) => !moving.some((member) => member.id === id);
      links[n]!.port = (await start()).port;
      await old.close({ timeout: Infinity });
      [members] = await Promise.all(lists.map(({ until }) => until((all) => all.every(hasMoved))));
    }
    // Past the time for which the closed nodes' members are kept.
    await delay(5500);
    for (const [n, list] of lists.entries()) {
      for (const members of list.lists.slice(marks[n])) expect(usersOf(members)).toEqual(users);
    }
  });

  test.each(seeds)('after random failures, every list is the truth (seed %i)', async (seed) => {
    const random = randomFrom(seed);
    const pick = <T>(items: T[]) => items[random(items.length)]!;
    const store = await redis();
    const nodes = await Promise.all([0, 1, 2].map(() => nodeProcess(store.url)));
    const pages: Page[] = [];
    for (let n = 0; n < 12; n++) {
      const [link, user] = [await relay(nodes[n % 3]!.port), `user ${n % 10}`];
      const reconnect = { minDelay: 20, maxDelay: 200 };
      const peer = dial(link.url, user, { resume: n % 2 === 0, reconnect });
      await peer.ready();
      pages.push({ link, user, peer, isMember: false, updates: new Map() });
    }

    const errors: string[] = [];
    async function open(page: Page, name?: 'here' | 'watch') {
      await page.list?.leave();
      page.updates.clear();
      page.list = name && follow(page.peer, name);
      void page.list?.ended.then((error) => error && errors.push(`${page.user}: ${error}`));
      page.isMember = name === 'here';
    }
    async function update({ peer, link, updates }: Page) {
      const n = 1 + random(1000);
      // If it fails, that peer is gone, and its state with it.
      if (link.up) updates.set(await peer.request('update', [n]).catch(() => false), n);
    }
    const actions: ((page: Page) => unknown)[] = [
      (page) => open(page, 'here'),
      (page) => open(page, pick(['here', 'watch', undefined] as const)),
      update,
      update,
      ({ link }) => link.wire.cut(),
      ({ link }) => (link.up ? link.down() : (link.up = true)),
      ({ link }) => (link.up = true),
      ({ link }) => ((link.port = pick(nodes).port), link.wire.cut()),
    ];
    async function bustle(steps: number) {
      while (steps-- > 0) await Promise.all([pick(actions)(pick(pages)), delay(random(40))]);
    }
    async function replaceNode(signal: NodeJS.Signals) {
      const [old] = nodes.splice(random(nodes.length), 1, await nodeProcess(store.url));
      for (const { link } of pages) if (link.port === old!.port) link.port = pick(nodes).port;
      await Promise.all([stop(old!.child, signal), bustle(10)]);
      if (signal === 'SIGTERM') expect((await old!.done).code).toBe(0);
    }
    const failures = [
      () => replaceNode('SIGTERM'),
      () => replaceNode('SIGKILL'),
      () => store.stop().then(() => bustle(30).then(store.start)),
    ];

    for (const page of pages) await open(page, 'here');
    while (failures.length > 0) {
      await bustle(40);
      await failures.splice(random(failures.length), 1)[0]!();
    }
    await bustle(20);
    for (const { link } of pages) link.up = true;

    const probes = nodes.map(({ url }) => dial(url, 'probe'));
    const described = (members: Omit<PresenceMember<any>, 'id'>[]) =>
      members.map(({ user, state }) => `${user} ${state.peer} ${state.n}`).sort();
    async function compare() {
      const truth = [];
      for (const { peer, user, updates } of pages.filter(({ isMember }) => isMember)) {
        const id = await peer.request('id');
        truth.push({ user, state: { peer: id, n: updates.get(id) ?? 0 } });
      }
      expect(truth.length).toBeGreaterThan(0);
      const lists: any[] = await Promise.all(probes.map((probe) => probe.request('list')));
      for (const { list } of pages) if (list) lists.push(list.members);
      for (const list of lists) expect(described(list)).toEqual(described(truth));
    }
    expect(errors).toEqual([]);
    await vi.waitFor(compare, { timeout: 30_000, interval: 250 });
    // No timer that is still running may take a member away.
    await delay(6000);
    await vi.waitFor(compare, { timeout: 10_000, interval: 250 });
    for (const { output } of nodes) expect(output.stderr).not.toMatch('could not be read');
  });
});
