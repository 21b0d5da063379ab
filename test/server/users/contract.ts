// What `server.user` promises, whatever the backplane.

import { once } from 'node:events';
import { expect, test } from 'vitest';
import { ErrorCode, richValues, RpcError, TimeoutError } from 'wirepeer';
import { collect, events, failure, gate, Inbox, never } from '../../support/peers.js';
import { follow, type Node, REMOVED, type Setup, team, visit } from '../../support/team.js';

export function usersContract(setup: Setup) {
  async function cluster(options = {}) {
    const app = team();
    const [near, far] = await setup({ ...app.options, ...options });
    return { app, near, far };
  }

  /** A connection that the other nodes can reach. A node subscribes in order. */
  async function reachable(node: Node, ...args: [string | undefined, object?]) {
    const visitor = visit(node, ...args);
    await node.room(visitor.remote.id).join(visitor.remote);
    return visitor;
  }

  /** A connection that is asked, and answers as the test decides. */
  async function asked(node: Node) {
    const [signals, answer] = [new Inbox<AbortSignal>(), gate<unknown>()];
    const approve = (_: unknown, { signal }: any) => (signals.push(signal), answer);
    return { ...(await reachable(node, 'ann', { methods: { approve } })), signals, answer };
  }
  const aborted = (signal: AbortSignal) => signal.aborted || once(signal, 'abort');

  test("notify reaches each of the user's connections once, and no room reaches a user", async () => {
    const { near, far } = await cluster();
    const anns = [await reachable(near, 'ann'), await reachable(far, 'ann')];
    const others = [await reachable(far, 'bob'), await reachable(far, undefined)];
    for (const name of ['ann', 'user,ann', 'user:ann', '["user","ann"]', '"user","ann"']) {
      expect(await near.room(name).members()).toEqual([]);
      await far.room(name).join(others[0]!.remote);
      near.room(name).notify('news', [name], { except: others[0]!.remote.id });
    }
    expect(() => near.room(['user', 'ann'] as never)).toThrow('must be a string');
    near.user('ann').notify('news', ['ann']);
    near.broadcast('news', ['end']);
    for (const { heard } of anns) expect(await heard.take(2)).toEqual(['ann', 'end']);
    for (const { heard } of others) expect(await heard.next()).toBe('end');
  });

  test.each(['near', 'far'] as const)('the first answer wins, from %s', async (side) => {
    const nodes = await cluster();
    const [winner, ...losers] = [
      await asked(nodes[side]),
      await asked(nodes.near),
      await asked(nodes.far),
    ];
    const call = nodes.near.user('ann').request('approve');
    const signals = await Promise.all(losers.map(({ signals }) => signals.next()));
    winner.answer.open('yes');
    expect(await call).toBe('yes');
    await Promise.all(signals.map(aborted));
  });

  test('an error is an answer', async () => {
    const { near, far } = await cluster();
    const [slow, refuser] = [await asked(near), await asked(far)];
    const call = failure(near.user('ann').request('approve'));
    await refuser.signals.next();
    refuser.answer.open(Promise.reject(new RpcError(4001, 'No', { why: 1 })));
    expect(await call).toMatchObject({ code: 4001, data: { why: 1 } });
    await aborted(await slow.signals.next());
  });

  test('a connection that is lost, or lacks the method, is no answer', async () => {
    const { near, far } = await cluster();
    await Promise.all([reachable(near, 'ann'), reachable(far, 'ann')]);
    const ask = () => near.user('ann').request('approve');
    expect(await failure(ask())).toMatchObject({ code: ErrorCode.MethodNotFound });

    const [lost, last] = [await asked(far), await asked(far)];
    const call = ask();
    await lost.signals.next();
    await lost.peer.close();
    await near.user('nobody').recheck();
    last.answer.open('yes');
    expect(await call).toBe('yes');
  });

  test('a request says whether it may have run', async () => {
    const { near, far } = await cluster();
    const ask = () => failure(near.user('ann').request('approve'));
    expect(await ask()).toMatchObject({ name: 'ConnectionClosedError', sent: false });
    const lost = await asked(far);
    const call = ask();
    await lost.signals.next();
    await lost.peer.close();
    expect(await call).toMatchObject({ name: 'ConnectionClosedError', sent: true });
  });

  test('a signal and a timeout cancel every connection', async () => {
    const { near, far } = await cluster();
    const anns = [await asked(near), await asked(far)];
    const controller = new AbortController();
    const { signal } = controller;
    const ask = (options: object) => failure(near.user('ann').request('approve', [], options));
    const call = ask({ signal });
    const signals = await Promise.all(anns.map(({ signals }) => signals.next()));
    controller.abort('enough');
    expect(await call).toBe('enough');
    await Promise.all(signals.map(aborted));
    expect(await ask({ signal })).toBe('enough');
    expect(anns[0]!.signals.all).toHaveLength(1);
    expect(await ask({ timeout: 10 })).toBeInstanceOf(TimeoutError);
    await aborted(await anns[0]!.signals.next());
  });

  test('rich values and attributes reach a user, and the answer comes back rich', async () => {
    const { near, far } = await cluster({ values: richValues });
    const echo = (params: unknown, { attributes }: any) => [params, attributes.trace];
    await reachable(far, 'ann', { values: richValues, methods: { echo } });
    const params = { at: new Date(5), big: 2n ** 70n };
    const options = { attributes: { trace: 't' } };
    expect(await near.user('ann').request('echo', params, options)).toEqual([params, 't']);
  });

  test('recheck ends the streams whose steps throw, on every node, and no others', async () => {
    const { app, near, far } = await cluster();
    const [first, second, bob] = [visit(near, 'ann'), visit(far, 'ann'), visit(far, 'bob')];
    const revoked = [follow(first.peer, 'here'), follow(second.peer, 'here')];
    const [blue, bobs] = [follow(second.peer, 'here', { team: 'blue' }), follow(bob.peer, 'here')];
    await Promise.all([bobs.sees('ann', 'ann', 'bob'), blue.sees('ann')]);

    const checks: string[] = [];
    app.onCheck = (...check) => checks.push(check.join(' '));
    app.removed.add('ann red').add('bob red');
    await near.user('ann').recheck();
    expect(checks.sort()).toEqual(['ann blue', 'ann red', 'ann red']);
    for (const { ended } of revoked) expect(await ended).toMatchObject({ code: REMOVED });
    await bobs.sees('bob');
    await second.peer.request('update', { team: 'blue', patch: { n: 1 } });
    await blue.until(([member]) => member!.state.n === 1);
    expect(blue.lists).toHaveLength(2);
  });

  test('recheck waits for the steps, and ends a stream that is still in its first', async () => {
    const { app, near, far } = await cluster();
    const [checks, first, second] = [new Inbox(), gate(), gate()];
    app.onCheck = () => (checks.push(0), checks.all.length === 1 ? first : second);
    const { peer } = visit(far, 'ann', { methods: { tick: () => 'secret' } });
    const items: unknown[] = [];
    const ended = failure(collect(peer.stream('ticks', { team: 'red' }), items));
    await checks.next();
    app.removed.add('ann red');
    let isDone = false;
    const rechecked = near.user('ann').recheck();
    void rechecked.then(() => (isDone = true));
    await checks.next();
    await near.user('nobody').recheck();
    expect(isDone).toBe(false);
    second.open();
    await rechecked;
    first.open();
    expect(await ended).toMatchObject({ code: REMOVED });
    expect(items).toEqual([]);
  });

  test("close ends each of the user's connections before it resolves", async () => {
    const { near, far } = await cluster();
    const bob = visit(far, 'bob');
    for (const [args, expected] of [
      [[], { code: 4401, reason: '' }],
      [[4000, 'Banned'], { code: 4000, reason: 'Banned' }],
    ] as const) {
      const anns = [visit(near, 'ann'), visit(far, 'ann', { methods: { wait: never } })];
      const closes = anns.map(({ peer }) => events(peer, 'close'));
      await near.user('ann').close(args[0], args[1]);
      expect(anns.map(({ remote }) => remote.state)).toEqual(['closed', 'closed']);
      for (const inbox of closes) expect(await inbox.next()).toEqual(expected);
    }
    expect(bob.remote.state).toBe('open');
  });
}
