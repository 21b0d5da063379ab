import { describe, expect, test, vi } from 'vitest';
import type { PeerOptions } from 'wirepeer';
import { Dispatcher } from 'wirepeer/protocol';
import {
  error,
  events,
  gate,
  Inbox,
  never,
  notification,
  request,
  result,
  scripted,
} from '../support/peers.js';

const padding = 'x'.repeat(4000);

/** A peer with room for two padded calls, whose handlers finish when the test says. */
function crowded(options: PeerOptions = {}) {
  const started = new Inbox<{ n: number; finish(): void; signal: AbortSignal }>();
  const methods = {
    work([n]: [number], { signal }: any) {
      const finish = gate();
      started.push({ n, finish: finish.open, signal });
      return finish;
    },
  };
  const end = scripted({ methods, limits: { maxInFlightBytes: 10_000 }, ...options });
  /** Resolves once the peer has read all that was sent. */
  async function sync() {
    end.send(request('sync', 'rpc.ping'));
    expect(await end.next()).toEqual(result('sync', 'pong'));
  }
  return { ...end, started, sync, order: () => started.all.map(({ n }) => n) };
}

describe('past maxInFlightBytes', () => {
  test('requests, notifications, batches and lines wait, and start in order', async () => {
    const { send, sync, started, order } = crowded();
    send(request(1, 'work', [1, padding]));
    send(notification('work', [2, padding]));
    send(notification('work', [3, padding]));
    send([request(4, 'work', [4]), notification('work', [5])]);
    send([6, 7].map((n) => JSON.stringify(notification('work', [n]))).join('\n'));
    await sync();
    expect(order()).toEqual([1, 2]);
    started.all[0]!.finish();
    await started.take(7);
    expect(order()).toEqual([1, 2, 3, 4, 5, 6, 7]);
  });

  test('a message counts by its bytes, or by its parsed size if that is more', async () => {
    for (const load of ['語'.repeat(2000), Array(100).fill({})]) {
      const { send, sync, order } = crowded();
      for (const n of [1, 2]) send(notification('work', [n, load]));
      await sync();
      expect(order()).toEqual([1]);
    }
  });

  test('one larger than the budget runs, also beside a small call that never ends', async () => {
    const { send, sync, order } = crowded();
    send(request(1, 'work', [1]));
    send(request(2, 'work', [2, padding.repeat(5)]));
    await sync();
    expect(order()).toEqual([1, 2]);
  });

  test('a reply passes, and a cancel answers a waiting request, which never runs', async () => {
    const { peer, send, next, started, order } = crowded();
    for (const n of [1, 2, 3]) send(request(n, 'work', [n, padding]));
    send(request(4, 'work', [4]));
    const call = peer.request('back');
    send(result((await next()).id, 'through'));
    send(notification('$/cancelRequest', { id: 3 }));
    expect(await call).toBe('through');
    expect(await next()).toEqual(error(3, -32800, 'Request cancelled'));
    await started.take(3);
    expect(order()).toEqual([1, 2, 4]);
  });

  test('when the sender closes, its notifications still run and its requests do not', async () => {
    const { peer, socket, send, started, order } = crowded();
    for (const n of [1, 2]) send(notification('work', [n, padding]));
    send(request(3, 'work', [3, padding]));
    send(notification('work', [4, padding]));
    socket.close(1000);
    await events(peer, 'close').next();
    started.all[0]!.finish();
    await started.take(3);
    expect(order()).toEqual([1, 2, 4]);
    expect(started.all[2]!.signal.aborted).toBe(true);
  });

  test('when we close, nothing that waits runs', async () => {
    const { peer, send, sync, started, order } = crowded();
    for (const n of [1, 2, 3]) send(notification('work', [n, padding]));
    await sync();
    await peer.close();
    started.all[0]!.finish();
    await new Promise(setImmediate);
    expect(order()).toEqual([1, 2]);
  });

  test('a socket that cannot be paused is closed once maxBufferedBytes wait', async () => {
    const limits = { maxInFlightBytes: 10_000, maxBufferedBytes: 20_000 };
    const { peer, send, sync } = crowded({ limits });
    for (let n = 0; n < 6; n++) send(notification('work', [n, padding]));
    await sync();
    for (let n = 0; n < 2; n++) send(notification('work', [n, padding]));
    expect(await events(peer, 'close').next()).toEqual({
      code: 1013,
      reason: expect.stringContaining('limits.maxBufferedBytes'),
    });
  });

  test('a Dispatcher waits too, and refuses once maxBufferedBytes wait', async () => {
    const finish = gate<string>();
    const limits = { maxInFlightBytes: 1000, maxBufferedBytes: 1000 };
    const dispatcher = new Dispatcher({ methods: { work: () => finish }, limits });
    const replies = [1, 2, 3].map(async (id) =>
      JSON.parse((await dispatcher.handle(JSON.stringify(request(id, 'work', [padding]))))!),
    );
    expect((await replies[2]).error.data.limit).toBe('maxBufferedBytes');
    finish.open('done');
    expect(await Promise.all(replies.slice(0, 2))).toEqual([result(1, 'done'), result(2, 'done')]);
  });
});

describe('past the default maxConcurrent', () => {
  test('notifications wait, and so does a request behind them', async () => {
    const finish = gate();
    let count = 0;
    const { send, next } = scripted({
      methods: { work: () => (count++, finish), count: () => count },
    });
    for (let n = 0; n < 10_005; n++) send(notification('work'));
    send(request(1, 'count'));
    await vi.waitUntil(() => count === 10_000);
    finish.open();
    expect(await next()).toEqual(result(1, 10_005));
  });

  test('a request with nothing waiting before it gets -32005', async () => {
    const { send, next } = scripted({ methods: { never } });
    for (let n = 0; n <= 10_000; n++) send(request(n, 'never'));
    expect(await next()).toMatchObject({ id: 10_000, error: { code: -32005 } });
  });
});

describe('maxContainers', () => {
  const limits = { maxContainers: 10 };
  const many = (count: number) => Array(count).fill([]);

  test('refuses a request by its id, and does not count brackets in strings', async () => {
    const { send, next } = scripted({ methods: { ok: () => 1 }, limits });
    send(request(1, 'ok', [...many(8), '[[[[{{{{']));
    expect(await next()).toEqual(result(1, 1));
    for (const count of [9, 100_000]) {
      send(request(2, 'ok', many(count)));
      expect(await next()).toMatchObject({
        id: 2,
        error: { code: -32600, data: { rule: 'maxContainers' } },
      });
    }
  });

  test('rejects the call that such a reply answers, and fails such a stream', async () => {
    const { peer, send } = scripted({ limits });
    const [call, item] = [peer.request('m'), peer.stream('s').next()];
    send(result(1, many(20)));
    send(notification('rpc.stream.item', [2, many(20)]));
    await expect(call).rejects.toMatchObject({ rule: 'maxContainers' });
    await expect(item).rejects.toMatchObject({ rule: 'maxContainers' });
  });
});

test('unfinished batches share maxBufferedBytes for their replies, in bytes', async () => {
  const finish = gate();
  const { send, next } = scripted({
    methods: { big: () => '語'.repeat(400), wait: () => finish },
    limits: { maxBufferedBytes: 1000 },
  });
  send([request(1, 'big'), request(2, 'wait')]);
  send([request(3, 'big')]);
  expect(await next()).toMatchObject([{ id: 3, error: { code: -32005 } }]);
  finish.open();
  await next();
  send([request(4, 'big')]);
  expect(await next()).toEqual([result(4, '語'.repeat(400))]);
});

test('a batch of stray replies is one error, and the reply among them still arrives', async () => {
  const { peer, send } = scripted({ limits: { maxBatch: 5 } });
  const violations = events(peer, 'protocolError');
  const call = peer.request('m');
  send(Array.from({ length: 50 }, (_, id) => result(id, id)));
  expect(await call).toBe(1);
  expect(violations.all).toMatchObject([{ rule: 'maxBatch' }]);
});
