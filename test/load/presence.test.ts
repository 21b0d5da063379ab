import { expect, test } from 'vitest';
import { server } from '../support/peers.js';
import { relay } from '../support/relay.js';
import { dial, follow, ownBackplane, team, twoNodes, usersOf, visit } from '../support/team.js';

test(
  'a member goes 5 s after a cut, and returns if that resumes',
  { timeout: 60_000 },
  async () => {
    const node = await server(team().options);
    const watcher = follow(visit(node, 'watcher').peer, 'watch');
    async function member(user: string, resume: boolean) {
      const link = await relay(node.port);
      const list = follow(dial(link.url, user, { resume }), 'here');
      await list.until(() => true);
      return { link, list };
    }
    const [away, gone] = [await member('away', true), await member('gone', false)];
    const brief = [await member('resumes', true), await member('redials', false)];
    const before = await watcher.sees('away', 'gone', 'redials', 'resumes');
    const [seen, cutAt] = [watcher.lists.length, performance.now()];
    for (const { link } of brief) link.wire.cut();
    for (const { link } of [away, gone]) link.down();

    await watcher.until(({ length }) => length < 4);
    expect(performance.now() - cutAt).toBeGreaterThan(4900);
    await watcher.sees('redials', 'resumes');
    expect(performance.now() - cutAt).toBeLessThan(9000);
    const { id } = [...node.peers].find(({ data }) => data.user === 'away')!;
    await node.presence('red').update({ id }, { n: 1 });
    expect(await node.presence('red').list()).toHaveLength(2);

    away.link.up = true;
    for (const list of [watcher, away.list]) {
      const members = await list.sees('away', 'redials', 'resumes');
      expect(members.at(-1)).toEqual({ ...before[0], state: { n: 1 } });
    }
    for (const members of watcher.lists.slice(seen)) {
      expect(usersOf(members).filter((user) => user!.startsWith('re'))).toHaveLength(2);
    }
  },
);

test('1,000 who join at once are each sent about one list', { timeout: 120_000 }, async () => {
  const nodes = await twoNodes(ownBackplane)(team().options);
  const peers = Array.from({ length: 1000 }, (_, n) => visit(nodes[n % 2]!, `user ${n}`).peer);
  const lists = peers.map((peer) => follow(peer, 'here'));
  const sentTo = ({ changes }: (typeof lists)[number]) =>
    changes.all.flatMap((change) => ('all' in change ? change.all : change.changed)).length;
  await Promise.all(lists.map(({ until }) => until(({ length }) => length === 1000)));
  const joining = lists.map(sentTo);
  expect(Math.max(...joining)).toBeLessThan(1500);

  await peers[0]!.request('update', { team: 'red', patch: { typing: true } });
  await Promise.all(
    lists.map(({ until }) => until((all) => all.some(({ state }) => state.typing))),
  );
  expect(lists.map(sentTo)).toEqual(joining.map((count) => count + 1));
});
