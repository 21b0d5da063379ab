import { describe, expect, test, vi } from 'vitest';
import {
  BatchBuilder,
  ConnectionClosedError,
  ProtocolError,
  RequestBuilder,
  RpcError,
  TimeoutError,
} from 'wirepeer';
import {
  error,
  events,
  failure,
  notification,
  pair,
  request,
  result,
  scripted,
} from '../support/peers.js';

const echo = (params: unknown) => params;

describe('request', () => {
  test('counts its ids from 1, and matches replies in any order', async () => {
    const { peer, next, send } = scripted();
    const calls = [peer.request('a'), peer.request('b', [1])];
    expect([await next(), await next()]).toEqual([request(1, 'a'), request(2, 'b', [1])]);
    send(result(2, 'B'));
    send(result('1', 'A'));
    expect(await Promise.all(calls)).toEqual(['A', 'B']);
  });

  test('rejects with the error that the other end chose', async () => {
    const { caller } = pair({
      methods: { pay: () => Promise.reject(new RpcError(4001, 'No funds', [5])) },
    });
    const reason = await failure(caller.request('pay'));
    expect(reason).toBeInstanceOf(RpcError);
    expect(reason).toMatchObject({ code: 4001, message: 'No funds', data: [5] });
  });

  test('both ends may use one id at once, and call back to any depth', async () => {
    const methods = {
      descend: async ([n]: [number], { peer }: any) =>
        n ? 1 + (await peer.request('descend', [n - 1])) : 0,
    };
    const { caller, callee } = pair({ methods }, { methods });
    const calls = [caller, callee].map((peer) => peer.request('descend', [2000], { id: 1 }));
    expect(await Promise.all(calls)).toEqual([2000, 2000]);
  });

  test('refuses an id that is pending, and its counter steps over one', async () => {
    const { peer, next, send } = scripted();
    const calls = [peer.request('a', [], { id: 1 }), peer.request('b')];
    await expect(peer.request('c', [], { id: 2 })).rejects.toThrow('already pending');
    send([result((await next()).id, 'A'), result((await next()).id, 'B')]);
    expect(await Promise.all(calls)).toEqual(['A', 'B']);
  });

  test('the reply to a given-up call settles no other', async () => {
    const { peer, send } = scripted();
    await Promise.all(
      [1, '2', 'k'].map((id) => failure(peer.request('old', [], { id, timeout: 1 }))),
    );
    const calls = [peer.request('new'), peer.request('retry', [], { id: 'k' })];
    send([result(1, 'old'), result('2', 'old'), error('k', -32800)]);
    send([result(2, 'new'), result('k', 'retried')]);
    expect(await Promise.all(calls)).toEqual(['new', 'retried']);
  });

  test('takes its ids from generateId', async () => {
    const { caller } = pair({ methods: { id: (_, { id }) => id } }, { generateId: () => 'x' });
    expect(await caller.request('id')).toBe('x');
  });

  test('rejects, and never throws, on bad input', async () => {
    const { caller } = pair({ methods: { echo } });
    const cyclic: any = {};
    cyclic.self = cyclic;
    await expect(caller.request('echo', cyclic)).rejects.toThrow('"echo" cannot be serialised');
    await expect(caller.request('echo', [1n])).rejects.toThrow('cannot be serialised');
    await expect(caller.request('')).rejects.toThrow('blank');
    await expect(caller.request('echo', 5 as any)).rejects.toThrow('array or an object');
    await expect(caller.request('echo', [], { timeout: NaN })).rejects.toThrow('timeout');
    await expect(caller.request('echo', [], { signal: {} as any })).rejects.toThrow('AbortSignal');
    await expect(caller.request('echo', [], null as any)).rejects.toThrow(TypeError);
    expect(await caller.request('echo', [1])).toEqual([1]);
  });

  test.each([
    [{ id: 1, result: 1 }, 'requireJsonRpcVersion20'],
    [{ jsonrpc: '2.0', id: 1 }, 'requireExclusiveResultOrError'],
    [{ jsonrpc: '2.0', id: 1, error: 'no' }, 'requireErrorObjectWhenPresent'],
  ])('the broken reply %j rejects at once, and is not answered', async (reply, rule) => {
    const { peer, send, frames } = scripted();
    const call = failure(peer.request('a'));
    send(reply);
    expect(await call).toBeInstanceOf(ProtocolError);
    expect(await call).toMatchObject({ rule, message: expect.stringContaining(rule) });
    expect(frames.all).toHaveLength(1);
  });

  test('a stray reply, and an error with no id, are protocol errors', async () => {
    const { peer, send } = scripted();
    const faults = events(peer, 'protocolError');
    const call = peer.request('a');
    send(result(99, 1));
    send(error(null, -32700));
    send(result(1, 'fine'));
    expect(await call).toBe('fine');
    expect(faults.all).toMatchObject([{ rule: 'unknownId' }, { cause: { code: -32700 } }]);
  });
});

describe('timeouts', () => {
  test('each call times out on its own clock, 30 s by default', async () => {
    vi.useFakeTimers();
    const { peer } = scripted();
    const settled: string[] = [];
    const call = (name: string, timeout?: number) =>
      failure(peer.request(name, [], { timeout })).finally(() => settled.push(name));
    const first = call('first');
    await vi.advanceTimersByTimeAsync(10_000);
    call('second');
    call('short', 5);
    await vi.advanceTimersByTimeAsync(19_999);
    expect(settled).toEqual(['short']);
    await vi.advanceTimersByTimeAsync(1);
    expect(settled).toEqual(['short', 'first']);
    await vi.advanceTimersByTimeAsync(10_000);
    expect(settled).toEqual(['short', 'first', 'second']);
    expect(await first).toBeInstanceOf(TimeoutError);
    expect(await first).toMatchObject({ method: 'first', timeout: 30_000 });
    expect((await first).message).toMatch(/"first".*30000 ms/);
  });

  test('timers that each fire a little early do not add up', async () => {
    vi.useFakeTimers();
    const exact = setTimeout;
    vi.spyOn(globalThis, 'setTimeout').mockImplementation(((action: () => void, ms: number) =>
      exact(action, ms - 1)) as any);
    const { peer } = scripted({ timeout: 1000 });
    const waits = [];
    for (let n = 0; n < 100; n++) {
      const start = performance.now();
      waits.push(failure(peer.request('m')).then(() => performance.now() - start));
      await vi.advanceTimersByTimeAsync(5);
    }
    await vi.advanceTimersByTimeAsync(1000);
    expect(new Set(await Promise.all(waits))).toEqual(new Set([999]));
    vi.restoreAllMocks();
  });

  test.each(['peer', 'call'])('2^32 on the %s fires on time, and Infinity never', async (where) => {
    vi.useFakeTimers();
    const [long, endless] = [2 ** 32, Infinity].map((timeout) => {
      const { peer } = scripted(where === 'peer' ? { timeout } : {});
      const rejected = vi.fn();
      peer.request('a', [], where === 'call' ? { timeout } : {}).catch(rejected);
      return { peer, rejected };
    });
    await vi.advanceTimersByTimeAsync(2 ** 32 - 1);
    expect(long!.rejected).not.toHaveBeenCalled();
    await vi.advanceTimersByTimeAsync(1);
    expect(long!.rejected).toHaveBeenCalledWith(expect.any(TimeoutError));
    expect(endless!.rejected).not.toHaveBeenCalled();
    await endless!.peer.close();
  });
});

describe('remote', () => {
  test('calls by name, but not for await, JSON or symbols', async () => {
    const { caller } = pair({ methods: { echo } });
    const remote: any = await caller.remote;
    expect(await remote.echo([1])).toEqual([1]);
    expect([remote.then, remote.toJSON, remote[Symbol.iterator]]).toEqual([
      undefined,
      undefined,
      undefined,
    ]);
    await expect(remote.echo([], { signal: AbortSignal.abort('stop') })).rejects.toBe('stop');
  });
});

describe('batch', () => {
  test('is one frame, with an outcome for each request in the order added', async () => {
    const { peer, next, send } = scripted();
    const outcomes = peer.batch().request('a').notify('n', [1]).request('b').send();
    expect(await next()).toEqual([request(1, 'a'), notification('n', [1]), request(2, 'b')]);
    send([error(2, 7), result(1, 'A')]);
    expect(await outcomes).toMatchObject([{ value: 'A' }, { reason: { code: 7 } }]);
  });

  test('of notifications alone resolves at once; an empty one rejects', async () => {
    const { peer } = scripted();
    expect(await peer.batch().notify('n').send()).toEqual([]);
    await expect(peer.batch().send()).rejects.toThrow('empty');
    await peer.close();
    await expect(peer.batch().notify('n').send()).rejects.toThrow(ConnectionClosedError);
    await expect(peer.batch().request('a').send()).rejects.toMatchObject({ sent: false });
  });

  test('with params that cannot be serialised sends nothing', async () => {
    const { peer, frames } = scripted();
    await expect(peer.batch().request('a').request('b', [1n]).send()).rejects.toThrow('"b"');
    expect(frames.all).toEqual([]);
  });

  test('is rejected by an error with no id only when it is all that is pending', async () => {
    const { peer, send } = scripted();
    const faults = events(peer, 'protocolError');
    const batch = failure(peer.batch().request('a').request('b').send());
    const other = peer.request('c');
    send(error(null, -32600, 'first'));
    send(result(3, 'C'));
    send(error(null, -32600, 'second'));
    expect(await other).toBe('C');
    expect(await batch).toMatchObject({ code: -32600, message: 'second' });
    expect(faults.all).toHaveLength(1);
  });

  test('keeps the answers that came when others do not', async () => {
    const { peer, send } = scripted();
    const partial = peer.batch().request('a').request('b').send({ timeout: 5 });
    send([result(1, 'A')]);
    expect(await partial).toMatchObject([{ value: 'A' }, { reason: expect.any(TimeoutError) }]);

    const mixed = peer.batch().request('a').request('b').send();
    send([error(null, -32600), result(4, 'B')]);
    expect(await mixed).toMatchObject([{ reason: { code: -32600 } }, { value: 'B' }]);
  });
});

describe('send', () => {
  test('gives ids to requests that have none, and leaves the builder as it was', async () => {
    const { caller } = pair({ methods: { id: (_, { id }) => id } });
    const builder = RequestBuilder.request('id');
    expect([await caller.send(builder), await caller.send(builder)]).toEqual([1, 2]);
    expect(await caller.send(RequestBuilder.request('id').nullId())).toBe(null);
    expect(await caller.send(RequestBuilder.notification('id'))).toBeUndefined();
    const batch = new BatchBuilder().add(builder).addRequest('id', (entry) => entry.id(3));
    expect(await caller.send(batch)).toMatchObject([{ value: 4 }, { value: 3 }]);
  });

  test('refuses a batch that uses an id twice, and what is no builder', async () => {
    const { peer } = scripted();
    const twice = RequestBuilder.request('a').id(1);
    await expect(peer.send(new BatchBuilder().add(twice).add(twice))).rejects.toThrow('distinct');
    await expect(peer.send(twice.build() as any)).rejects.toThrow('RequestBuilder');
  });
});
