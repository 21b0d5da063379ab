// What `server.presence` promises, whatever the backplane.

import { expect, test } from 'vitest';
import { ErrorCode, richValues } from 'wirepeer';
import { failure } from '../../support/peers.js';
import { follow, type Setup, team, usersOf, visit } from '../../support/team.js';

export function presenceContract(setup: Setup) {
  test('the whole list comes first, and then only what changes', async () => {
    const [near, far] = await setup(team().options);
    const [ann, bob] = [visit(near, 'ann'), visit(far, 'bob')];
    const anns = follow(ann.peer, 'here', { team: 'red', state: { a: { x: 1 }, b: 1 } });
    const [member] = await anns.sees('ann');
    expect(member).toEqual({ id: expect.any(String), user: 'ann', state: { a: { x: 1 }, b: 1 } });
    expect(ann.remote.id).not.toContain(member!.id);
    expect(await far.presence('red').list()).toEqual([member]);
    expect(await far.presence('blue').list()).toEqual([]);

    const bobs = follow(bob.peer, 'watch');
    await bobs.sees('ann');
    await far.presence('red').update(bob.remote, { b: 'no member' });
    await near.presence('red').update(ann.remote, { a: { y: 2 } });
    await bobs.until(([first]) => first!.state.a.y === 2);
    await anns.leave();
    await bobs.sees();
    expect(bobs.changes.all).toEqual([
      { all: [member] },
      { changed: [{ ...member, state: { a: { y: 2 }, b: 1 } }], left: [] },
      { changed: [], left: [member!.id] },
    ]);
    for (const node of [near, far]) expect(await node.presence('red').list()).toEqual([]);
  });

  test('a member is a connection, which goes at once when that closes', async () => {
    const [near, far] = await setup(team().options);
    const [first, second, guest] = [visit(near, 'ann'), visit(far, 'ann'), visit(far, undefined)];
    const [list, twin] = [first, first, second, guest].map(({ peer }) => follow(peer, 'here'));
    const members = await list!.until(({ length }) => length === 3);
    expect(usersOf(members)).toEqual(['ann', 'ann', undefined]);
    await twin!.leave();
    const started = performance.now();
    await Promise.all([second.peer.close(), guest.remote.close(4000)]);
    await list!.sees('ann');
    expect(performance.now() - started).toBeLessThan(4000);
  });

  test('a state keeps its rich values', async () => {
    const values = richValues;
    const [near, far] = await setup({ ...team().options, values });
    const state = { at: new Date(5), tags: new Set([1n]), bytes: Uint8Array.of(0, 255) };
    const { peer } = visit(near, 'ann', { values });
    await follow(peer, 'here', { team: 'red', state }).sees('ann');
    const list = follow(visit(far, 'bob', { values }).peer, 'watch');
    await peer.request('update', { team: 'red', patch: { n: NaN } });
    const members = await list.until(([member]) => 'n' in member!.state);
    expect(members[0]!.state).toEqual({ ...state, n: NaN });
    expect(await far.presence('red').list()).toEqual(members);
  });

  test('a state over 4 KiB is refused, and the old one stays', async () => {
    const [near, far] = await setup(team().options);
    const { peer } = visit(near, 'ann');
    const tooBig = { code: ErrorCode.LimitExceeded };
    const state = { a: 'é'.repeat(2044) };
    const refused = follow(peer, 'here', { team: 'red', state: { a: `${state.a}.` } });
    expect(await refused.ended).toMatchObject(tooBig);
    await follow(peer, 'here', { team: 'red', state }).sees('ann');
    const update = peer.request('update', { team: 'red', patch: { b: 1 } });
    expect(await failure(update)).toMatchObject(tooBig);
    expect((await far.presence('red').list())[0]!.state).toEqual(state);
  });
}
