// What the backplane does on both kinds of Redis.

import { expect, test, vi } from 'vitest';
import { RpcError, TimeoutError } from 'wirepeer';
import { z } from 'zod';
import { client, failure, Inbox, never } from '../support/peers.js';
import { launch, stop } from '../support/programs.js';
import { node } from '../support/redis.js';

type Place = { url: string; prefix: string };

export function backplaneContract(newPlace: () => Place | Promise<Place>) {
  test('broadcasts and rooms reach each peer once and in order, and only within a prefix', async () => {
    const place = await newPlace();
    const [a, b, stranger] = [
      await node(place),
      await node(place),
      await node({ ...place, prefix: `${place.prefix}2` }),
    ];
    const name = 'a*\r\nb\ud800';
    for (const { started, remote } of [a, b, stranger]) await started.room(name).join(remote);
    a.started.broadcast('news', ['all']);
    a.started.room(name).notify('news', ['not b'], { except: b.remote.id });
    a.started.room('a*').notify('news', ['another room']);
    a.started.peer(b.remote.id).notify('news', ['only b']);
    a.started.room(name).notify('news', ['room']);
    expect(await b.heard.take(3)).toEqual(['all', 'only b', 'room']);
    expect((await a.started.room(name).members()).sort()).toEqual(
      [a.remote.id, b.remote.id].sort(),
    );
    await Promise.all([a, stranger].map(({ remote }) => remote.request('rpc.ping')));
    expect([a.heard.all, stranger.heard.all]).toEqual([['all', 'not b', 'room'], []]);
  });

  test('joining, leaving and joining in quick succession ends subscribed', async () => {
    const place = await newPlace();
    const [a, b] = [await node(place), await node(place)];
    for (let round = 0; round < 20; round++) {
      const room = b.started.room(`${round}`);
      const joined = room.join(b.remote);
      await new Promise(setImmediate);
      room.leave(b.remote);
      await joined;
      await room.join(b.remote);
      expect(await a.started.room(`${round}`).members()).toEqual([b.remote.id]);
    }
  });

  test('a request crosses nodes with its result, error, timeout and abort', async () => {
    const place = await newPlace();
    const signals = new Inbox<AbortSignal>();
    const a = await node(place);
    const b = await node(place, {
      echo: (params, { id }) => [params, id],
      refuse: () => Promise.reject(new RpcError(4001, 'No', { short: 5 })),
      wait: (_, { signal }) => (signals.push(signal), never()),
    });
    const far = a.started.peer(b.remote.id);
    expect(await far.request('echo', { a: 1 }, { id: 'mine' })).toEqual([{ a: 1 }, 'mine']);
    expect(
      await far.request('echo', [], { result: z.array(z.any()).transform(({ length }) => length) }),
    ).toBe(2);
    const refusal = await failure(far.request('refuse'));
    expect(refusal.method).toBe('refuse');
    expect([refusal instanceof RpcError, refusal.code, refusal.data]).toEqual([
      true,
      4001,
      { short: 5 },
    ]);
    await expect(a.started.peer(`${b.remote.id}x`).request('echo')).rejects.toMatchObject({
      sent: false,
    });

    await expect(far.request('wait', [], { timeout: 20 })).rejects.toThrow(TimeoutError);
    const controller = new AbortController();
    const aborted = failure(far.request('wait', [], { signal: controller.signal }));
    const running = await signals.take(2);
    controller.abort('enough');
    expect(await aborted).toBe('enough');
    await vi.waitUntil(() => running.every((signal) => signal.aborted));

    const cut = failure(far.request('wait'));
    await signals.next();
    await b.peer.close(4000);
    expect(await cut).toMatchObject({ name: 'ConnectionClosedError', closeCode: 4000, sent: true });
  });

  test('a node that freezes fails its calls, and drops out of members', async () => {
    const place = await newPlace();
    const a = await node(place);
    const { child, prints } = launch('node', [
      'test/fixtures/cluster-node.js',
      place.url,
      place.prefix,
    ]);
    const far = client(await prints(/ws:\S+/), { reconnect: false });
    const id = (await far.request('join', ['r'])) as string;
    child.kill('SIGSTOP');
    const [reason, members] = await Promise.all([
      failure(a.started.peer(id).request('m')),
      a.started.room('r').members(),
    ]);
    expect([reason.name, members]).toEqual(['ConnectionClosedError', []]);
    await stop(child);
  });
}
