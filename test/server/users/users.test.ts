import { describe, expect, test, vi } from 'vitest';
import { ErrorCode, method, type Peer } from 'wirepeer';
import { deployment } from '../../support/deploy.js';
import { collect, events, failure, gate, Inbox, never, server } from '../../support/peers.js';
import { relay } from '../../support/relay.js';
import {
  dial,
  follow,
  ownBackplane,
  REMOVED,
  setups,
  team,
  visit,
  webServer,
} from '../../support/team.js';
import { usersContract } from './contract.js';

describe.each(setups)('with %s', (_, setup) => usersContract(setup));

test('bad input is refused', async () => {
  const node = await server(team().options);
  for (const id of ['', undefined, null, 7, ['ann'], {}]) {
    expect(() => node.user(id as never)).toThrow('non-empty string');
  }
  for (const code of [1006, 99, 'x', null]) {
    await expect(node.user('ann').close(code as never)).rejects.toThrow('not a close code');
  }
  await expect(node.user('ann').request('m', [1n])).rejects.toThrow(TypeError);
  await expect(node.user('ann').request('m', [], { timeout: -1 })).rejects.toThrow('timeout');
  const plain = await server();
  expect(() => plain.user('ann')).toThrow('needs the userId option');
  await expect(server({ userId: 'user' as never })).rejects.toThrow('userId');
  const both = { ...team().options, resume: { identity: () => 1 } };
  await expect(server(both)).rejects.toThrow('give only one');
});

test('a userId that gives no string is reported, and lets nobody in', async () => {
  const node = await server({ ...team().options, userId: () => 7 as never });
  const errors = events(node, 'error');
  await failure(dial(node.url, 'ann', { reconnect: false }).ready());
  expect(`${await errors.next()}`).toMatch('userId must give a non-empty string');
  expect(node.peers.size).toBe(0);
});

test("userId keeps a session from another user's login", async () => {
  const link = await relay((await server(team().options)).port);
  let user = 'ann';
  const opens = events(dial(link.url, '', { resume: true, credentials: () => user }), 'open');
  await opens.next();
  for (user of ['ann', 'bob']) {
    link.wire.cut();
    expect(await opens.next()).toEqual({ resumed: user === 'ann' });
  }
});

test("recheck gives the steps their first params and today's data, and spares requests", async () => {
  const [seen, finish] = [new Inbox(), gate<string>()];
  const guarded = method.with(({ params, peer }: any) => {
    seen.push([params.team, peer.data.role]);
    if (peer.data.role === 'none') throw new Error('A secret');
    return { role: peer.data.role };
  });
  const node = await server({
    userId: ({ user }) => user,
    methods: {
      slow: guarded({}, () => finish),
      roles: guarded({}, async function* (_, context) {
        context.params = { team: 'other' };
        yield 'started';
        yield await finish.then(() => context.locals.role);
        await never();
      }),
    },
  });
  const errors = events(node, 'error');
  const { peer, remote } = visit(node, 'ann');
  remote.data = { user: 'ann', role: 'admin' };
  const stream = peer.stream('roles', { team: 'red' });
  await stream.next();
  const slow = peer.request('slow', { team: 'blue' });
  await seen.take(2);

  remote.data = { user: 'ann', role: 'guest' };
  await node.user('ann').recheck();
  expect(seen.all.slice(2)).toEqual([['red', 'guest']]);
  finish.open('done');
  expect([await slow, (await stream.next()).value]).toEqual(['done', 'admin']);

  remote.data = { user: 'ann', role: 'none' };
  await node.user('ann').recheck();
  const error = await failure(stream.next());
  expect(error).toMatchObject({ code: ErrorCode.InternalError, message: 'Internal error' });
  expect(errors.all).toMatchObject([{ message: 'A secret' }]);
});

test('one who waits to resume is notified, not asked, and can be revoked and closed', async () => {
  const app = team();
  const node = await server(app.options);
  const [link, joins, heard] = [
    await relay(node.port),
    events<Peer>(node, 'connection'),
    new Inbox(),
  ];
  const peer = dial(link.url, 'ann', { resume: true, methods: { news: heard.push } });
  const [list, opens] = [follow(peer, 'watch'), events(peer, 'open')];
  await list.sees();
  const states = events(await joins.next(), 'state');
  link.down();
  expect(await states.next()).toBe('reconnecting');
  expect(await failure(node.user('ann').request('news'))).toMatchObject({ sent: false });
  node.user('ann').notify('news', ['kept']);
  app.removed.add('ann red');
  await node.user('ann').recheck();
  await follow(visit(node, 'bob').peer, 'here').sees('bob');
  link.up = true;
  expect(await heard.next()).toEqual(['kept']);
  expect(await list.ended).toMatchObject({ code: REMOVED });
  expect(list.lists).toEqual([[]]);

  link.down();
  expect(await states.take(2)).toEqual(['open', 'reconnecting']);
  await node.user('ann').close();
  expect(await states.next()).toBe('closed');
  // Her credentials are still good.
  link.up = true;
  expect((await opens.take(3)).map(({ resumed }) => resumed)).toEqual([false, true, false]);
});

test('close is final for a client, however long its reason', async () => {
  const node = await server(team().options);
  const peer = dial(node.url, 'ann', { resume: true });
  const closes = events(peer, 'close');
  await peer.request('rpc.ping');
  await node.user('ann').close(undefined, 'é'.repeat(200));
  expect(await closes.next()).toMatchObject({ code: 4401 });
});

test('both connections of a handover are reached', async () => {
  const [app, backplane] = [team(), ownBackplane()];
  const { next, link, retire } = await deployment(() => ({ ...app.options, backplane }));
  const [heard, ticks] = [new Inbox(), new Inbox()];
  const methods = { news: heard.push, tick: () => (ticks.push(0), never()) };
  const peer = dial(link.url, 'ann', { resume: true, methods });
  const ended = failure(collect(peer.stream('ticks', { team: 'red' })));
  await ticks.next();
  const opens = events(peer, 'open');
  const retired = retire({ timeout: Infinity });
  await opens.next();
  next.user('ann').notify('news', ['twice']);
  expect(await heard.take(2)).toEqual([['twice'], ['twice']]);
  app.removed.add('ann red');
  await next.user('ann').recheck();
  expect(await ended).toMatchObject({ code: REMOVED });
  await retired;
  await next.user('ann').recheck();
});

describe('when a node cannot confirm', () => {
  async function cluster() {
    vi.useFakeTimers();
    const [app, backplane] = [team(), ownBackplane()];
    const start = async () =>
      (await webServer({ ...app.options, backplane })).on('error', () => {});
    const [far, near] = [await start(), await start()];
    const list = follow(visit(far, 'ann').peer, 'watch');
    await list.sees();
    app.removed.add('ann red');
    async function recheck() {
      const outcome = near.user('ann').recheck().catch(String);
      await vi.advanceTimersByTimeAsync(5000);
      return outcome;
    }
    const [farLink, nearLink] = backplane.links;
    return { app, backplane, near, list, recheck, farLink: farLink!, nearLink: nearLink! };
  }

  test('it is waited for until it is taken for dead, and rechecks when it is back', async () => {
    const { list, recheck, farLink } = await cluster();
    farLink.cut();
    expect(await recheck()).toMatch('Not every node has confirmed');
    await vi.advanceTimersByTimeAsync(3000);
    expect(await recheck()).toBeUndefined();
    farLink.isUp = true;
    await vi.advanceTimersByTimeAsync(2000);
    expect(await list.ended).toMatchObject({ code: REMOVED });
  });

  test('the first node back from a long outage does not take the others for dead', async () => {
    const { recheck, farLink, nearLink } = await cluster();
    for (const link of [farLink, nearLink]) link.cut();
    expect(await recheck()).toMatch('The broker is down');
    await vi.advanceTimersByTimeAsync(60_000);
    nearLink.isUp = true;
    expect(await recheck()).toMatch('Not every node has confirmed');
    await vi.advanceTimersByTimeAsync(5000);
    expect(await recheck()).toBeUndefined();
  });

  test('a node that leaves meanwhile does not answer for it', async () => {
    const { app, backplane, near, recheck } = await cluster();
    const leaving = await webServer({ ...app.options, backplane });
    // As a node of 0.1.0, it is counted and says nothing.
    const deaf = await backplane.connect({ onMessage() {}, onError() {} });
    await deaf.subscribe('all');
    await near.user('nobody').request('m').catch(String);
    // Its farewell is on its way when the order is given.
    backplane.links[2]!.channels.delete('all');
    const outcome = failure(near.user('ann').recheck());
    await leaving.close();
    await vi.advanceTimersByTimeAsync(5000);
    expect(`${await outcome}`).toMatch('Not every node has confirmed');
    await deaf.close();
    expect(await recheck()).toBeUndefined();
  });

  test('a step that hangs makes it reject, as does closing the server', async () => {
    const { app, near, recheck } = await cluster();
    app.onCheck = never;
    expect(await recheck()).toMatch('Not every node has confirmed');
    const pending = failure(near.user('ann').recheck());
    await near.close();
    expect(`${await pending}`).toMatch('The server is closed');
    await expect(near.user('ann').close()).rejects.toThrow('The server is closed');
  });

  test('a node with clients and no userId makes it reject', async () => {
    const { backplane, recheck } = await cluster();
    const plain = await webServer({ backplane });
    expect(await recheck()).toBeUndefined();
    visit(plain, 'ann');
    expect(await recheck()).toMatch('no userId option');
  });
});
