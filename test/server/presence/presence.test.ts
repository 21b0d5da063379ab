import { describe, expect, test, vi } from 'vitest';
import { applyPresence, type PresenceMember } from 'wirepeer';
import { deployment } from '../../support/deploy.js';
import { events, Inbox, never, server } from '../../support/peers.js';
import {
  type Change,
  dial,
  follow,
  ownBackplane,
  setups,
  team,
  usersOf,
  visit,
  webServer,
} from '../../support/team.js';
import { presenceContract } from './contract.js';

describe.each(setups)('with %s', (_, setup) => presenceContract(setup));

test('applyPresence keeps the order, and leaves its input alone', () => {
  const [a, b, c] = ['a', 'b', '__proto__'].map((id) => ({ id, state: 0 }));
  const before = Object.freeze([a!, b!]);
  const changed = [c!, { id: 'a', state: 1 }];
  expect(applyPresence(before, { changed, left: ['unknown'] })).toEqual([changed[1], b, c]);
  expect(applyPresence(before, { changed: [], left: ['a'] })).toEqual([b]);
  expect(applyPresence(before, { all: [c!] })).toEqual([c]);
});

test('bad input is refused', async () => {
  const node = await server(team().options);
  const { peer, remote } = visit(node, 'ann');
  await follow(peer, 'here').sees('ann');
  const red = node.presence('red');
  expect(() => node.presence(7 as never)).toThrow('must be a string');
  expect(() => red.watch(undefined as never)).toThrow("handler's context");
  const context = { peer: { id: 'stranger' }, signal: new AbortController().signal };
  await expect(red.join(context, {})[Symbol.asyncIterator]().next()).rejects.toThrow('own peers');
  for (const value of [null, 'text', [1]]) {
    expect(() => red.join(context, value as never)).toThrow('must be an object');
    await expect(red.update(remote, value as never)).rejects.toThrow('must be an object');
  }
  await expect(red.update(remote.id as never, {})).rejects.toThrow('takes a peer');
  await expect(red.update(remote, { big: 1n })).rejects.toThrow('A presence state');
  await red.update(remote, JSON.parse('{"__proto__":{"admin":true}}'));
  expect((await red.list())[0]!.state.admin).toBeUndefined();
  await node.close();
  await expect(red.list()).rejects.toThrow('The server is closed');
});

test("a member's id, given as a cursor, does not take its place", async () => {
  const node = await server(team().options);
  const list = follow(visit(node, 'ann').peer, 'here');
  const [ann] = await list.sees('ann');
  const cursor = `${ann!.id}.${'x'.repeat(16)}`;
  const stream = visit(node, 'bob').peer.stream('here', { team: 'red' }, { cursor });
  expect(usersOf((await stream.next()).value.all)).toEqual(['ann', 'bob']);
  await stream.return!();
});

test('changes are merged for a slow reader', async () => {
  vi.useFakeTimers();
  const node = await webServer(team().options);
  const { peer, remote } = visit(node, 'ann');
  const stream = peer.stream('here', { team: 'red' }, { window: 1 });
  let members: PresenceMember<any>[] = applyPresence([], (await stream.next()).value);
  for (let n = 1; n <= 50; n++) {
    await node.presence('red').update(remote, { n });
    await vi.advanceTimersByTimeAsync(100);
  }
  let items = 0;
  for await (const change of stream as AsyncIterable<Change>) {
    items++;
    if ((members = applyPresence(members, change))[0]!.state.n === 50) break;
  }
  expect(items).toBeLessThan(5);
});

test.each([true, false])('nobody leaves a list in a deploy, with resume: %s', async (resume) => {
  const [app, backplane] = [team(), ownBackplane()];
  const { next, link, retire } = await deployment(() => ({ ...app.options, backplane }));
  const users = ['ann', 'bob', 'eve'];
  // They come back one by one, to a node that has never followed the list.
  const lists = users.map((user, n) => {
    const reconnect = { minDelay: 1 + 60 * n, maxDelay: 1 + 60 * n };
    return follow(dial(link.url, user, { resume, reconnect }), 'here');
  });
  const [before] = await Promise.all(lists.map((list) => list.sees(...users)));
  const marks = lists.map(({ lists }) => lists.length);
  // The streams must not hold this up.
  await retire({ timeout: Infinity });
  const isNew = ({ id }: PresenceMember) => !before!.some((old) => old.id === id);
  for (const [n, list] of lists.entries()) {
    await list.until((members) => members.every(isNew));
    for (const members of list.lists.slice(marks[n])) expect(usersOf(members)).toEqual(users);
  }
  expect(usersOf(await next.presence('red').list())).toEqual(users);
});

test('a member who is handed over, and does not arrive, goes while the old node drains', async () => {
  const { old, link, retire } = await deployment(() => team().options);
  const ticks = new Inbox();
  const methods = { tick: () => (ticks.push(0), never()) };
  const peer = dial(link.url, 'ann', { resume: true, methods });
  const busy = peer.stream('ticks', { team: 'red' });
  const read = busy.next();
  await Promise.all([follow(peer, 'here').sees('ann'), ticks.next()]);
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  const retired = retire({ timeout: Infinity });
  vi.advanceTimersByTime(5000);
  vi.useRealTimers();
  expect(await old.presence('red').list()).toEqual([]);
  await Promise.all([busy.return!(), read, retired]);
});

describe('when the backplane fails', () => {
  async function cluster() {
    vi.useFakeTimers();
    const [app, backplane] = [team(), ownBackplane()];
    const start = () => webServer({ ...app.options, backplane });
    const [near, far] = [await start(), await start()];
    for (const node of [near, far]) events(node, 'error');
    const [anns, bobs] = [
      follow(visit(near, 'ann').peer, 'here'),
      follow(visit(far, 'bob').peer, 'here'),
    ];
    await Promise.all([anns.sees('ann', 'bob'), bobs.sees('ann', 'bob')]);
    await vi.advanceTimersByTimeAsync(2100);
    return { near, far, anns, bobs, links: backplane.links, farLink: backplane.links[1]! };
  }

  test("a node's last member goes, though word of that was lost between two beats", async () => {
    const { anns, bobs, farLink } = await cluster();
    farLink.cut();
    await bobs.leave();
    while (farLink.channels.has('presence:"red"')) await vi.advanceTimersByTimeAsync(1);
    farLink.isUp = true;
    await vi.advanceTimersByTimeAsync(8000);
    expect(usersOf(anns.members)).toEqual(['ann']);
  });

  test('a short outage takes nobody off a list, though one node is back later', async () => {
    const { anns, links } = await cluster();
    const seen = anns.lists.length;
    for (const link of links) link.cut();
    for (const link of links) {
      link.isUp = true;
      await vi.advanceTimersByTimeAsync(2500);
    }
    await vi.advanceTimersByTimeAsync(20_000);
    expect(anns.lists).toHaveLength(seen);
  });

  test('a silent node loses its members within 10 s, and they return with it', async () => {
    const { far, anns, bobs, farLink } = await cluster();
    farLink.cut();
    await expect(far.presence('blue').list()).rejects.toThrow('The broker is down');
    await follow(visit(far, 'eve').peer, 'here', { team: 'green' }).sees('eve');
    await vi.advanceTimersByTimeAsync(9000);
    expect([usersOf(anns.members), usersOf(bobs.members)]).toEqual([['ann'], ['bob']]);
    farLink.isUp = true;
    await vi.advanceTimersByTimeAsync(3000);
    for (const { members } of [anns, bobs]) expect(usersOf(members)).toEqual(['ann', 'bob']);
  });
});

test('list() does not wait for a node whose unsubscribe is still on its way', async () => {
  vi.useFakeTimers();
  const backplane = ownBackplane();
  const [node] = [await webServer({ backplane }), await webServer({ backplane })];
  backplane.links[1]!.channels.add('presence:"red"');
  const listed = node.presence('red').list();
  const late = vi.advanceTimersByTimeAsync(100).then(() => 'late');
  expect(await Promise.race([listed, late])).toEqual([]);
  await late;
});

test('a node listens only for the users and lists that it has', async () => {
  const backplane = ownBackplane();
  const node = await server({ ...team().options, backplane });
  const { channels } = backplane.links[0]!;
  const idle = [...channels];
  const { peer } = visit(node, 'ann');
  await follow(peer, 'here').sees('ann');
  await node.presence('blue').list();
  expect(channels.size).toBe(idle.length + 2);
  await node.user('ann').close();
  expect([...channels]).toEqual(idle);
});
