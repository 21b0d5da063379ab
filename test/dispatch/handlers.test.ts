import { describe, expect, test, vi } from 'vitest';
import { Peer, RpcError, socketPair } from 'wirepeer';
import { events, gate, Inbox, pair, request, result, scripted } from '../support/peers.js';

describe('handlers', () => {
  test('start in wire order and run at once', async () => {
    const started: number[] = [];
    const third = gate();
    const work = async ([n]: [number]) => {
      if (started.push(n) === 3) third.open();
      await third;
    };
    const { caller } = pair({ methods: { work } });
    await Promise.all([1, 2, 3].map((n) => caller.request('work', [n])));
    expect(started).toEqual([1, 2, 3]);
  });

  test('get their context, and the methods object as this', async () => {
    const seen = new Inbox();
    const methods = {
      look(_: unknown, context: unknown) {
        seen.push({ self: this, context });
      },
    };
    const { caller, callee } = pair({ methods });
    await caller.request('look', { a: 1 });
    const { self, context } = await seen.next();
    expect(self).toBe(methods);
    expect(context.peer).toBe(callee);
    expect(context).toMatchObject({ method: 'look', params: { a: 1 }, id: 1 });
  });

  test.each<[string, () => unknown]>([
    ['an Error', () => Promise.reject(new Error('secret'))],
    ['undefined', () => Promise.reject(undefined)],
    ['a look-alike', () => Promise.reject({ code: 1, message: 'secret' })],
    [
      'an RpcError whose data cannot be written',
      () => Promise.reject(new RpcError(1, 'secret', 1n)),
    ],
    ['an RpcError with no integer code', () => Promise.reject(new RpcError(1.5, 'secret'))],
    [
      'a thenable that throws',
      () => ({
        get then() {
          throw new Error('secret');
        },
      }),
    ],
  ])('%s goes out as a bare -32603 and a local error event', async (_, fail) => {
    const { peer, send, next } = scripted({ methods: { fail } });
    const errors = events(peer, 'error');
    send(request(1, 'fail'));
    expect((await next()).error).toEqual({ code: -32603, message: 'Internal error' });
    expect(errors.all).toEqual([expect.any(Error)]);
  });

  test('are all answered when the other end uses one id twice', async () => {
    const { send, next } = scripted({ methods: { echo: async (params) => params } });
    send(request(1, 'echo', ['a']));
    send(request(1, 'echo', ['b']));
    expect([await next(), await next()]).toEqual([result(1, ['a']), result(1, ['b'])]);
  });

  test('come only from own properties', async () => {
    const { caller } = pair({ methods: Object.create({ inherited: () => 1 }) });
    for (const name of ['inherited', 'constructor', '__proto__']) {
      await expect(caller.request(name)).rejects.toMatchObject({ code: -32601 });
    }
  });
});

describe('register', () => {
  test('serves a name until its remover is called, and only its own', async () => {
    const { caller, callee } = pair();
    const remove = callee.register('m', () => 1);
    expect(await caller.request('m')).toBe(1);
    remove();
    await expect(caller.request('m')).rejects.toMatchObject({ code: -32601 });
    callee.register('m', () => 2);
    remove();
    expect(await caller.request('m')).toBe(2);
  });

  test('refuses a name in use, a reserved name and a handler that is no function', () => {
    const { callee } = pair({ methods: { taken() {} } });
    expect(() => callee.register('taken', () => {})).toThrow('already');
    expect(() => callee.register('rpc.mine', () => {})).toThrow('reserved');
    expect(() => callee.register('m', 5 as any)).toThrow('function');
    expect(() => new Peer(socketPair()[0], { methods: { 'rpc.x'() {} } })).toThrow('reserved');
  });
});

describe('notifications', () => {
  test('reach the handler and every listener, past those that fail', async () => {
    const heard: string[] = [];
    const { caller, callee } = pair({ methods: { tick: () => heard.push('handler'), sync() {} } });
    const errors = events(callee, 'error');
    callee.onNotification('tick', () => {
      throw new Error('sync');
    });
    callee.onNotification('tick', () => Promise.reject(new Error('async')));
    const remove = callee.onNotification('tick', ([n]) => heard.push(`listener ${n}`));
    expect(caller.notify('tick', [1])).toBe(true);
    await errors.take(2);
    remove();
    caller.notify('tick', [2]);
    await caller.request('sync');
    expect(heard).toEqual(['listener 1', 'handler', 'handler']);
  });

  test('a listener serves no request', async () => {
    const { caller, callee } = pair();
    callee.onNotification('tick', () => 1);
    await expect(caller.request('tick')).rejects.toMatchObject({ code: -32601 });
  });

  test.each(['close', 'error', 'open', 'frame', '__proto__'])('%s is just a name', async (name) => {
    const { caller, callee } = pair();
    await callee.ready();
    const local = vi.fn();
    callee.on('close', local).on('error', local).on('open', local);
    const heard = gate<unknown>();
    callee.onNotification(name, heard.open);
    caller.notify(name, [1]);
    expect(await heard).toEqual([1]);
    expect(local).not.toHaveBeenCalled();
  });

  test('notify throws on params that cannot be serialised', () => {
    expect(() => pair().caller.notify('n', [1n])).toThrow('cannot be serialised');
  });
});
