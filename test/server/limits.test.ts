import { describe, expect, test, vi } from 'vitest';
import type { Peer, PeerOptions } from 'wirepeer';
import { isBrowserBuild } from '../support/browser-build.js';
import { pass, simulated } from '../support/fake-socket.js';
import {
  bare,
  bareServer,
  client,
  events,
  failure,
  gate,
  never,
  notification,
  request,
  result,
  scripted,
  server,
} from '../support/peers.js';

const methods = { never, echo: (params: unknown) => params };
const nested = (depth: number) => '['.repeat(depth) + ']'.repeat(depth);

/** A peer under some limits, and a bare socket at its other end. */
const ends = {
  async server(options: PeerOptions) {
    const started = await server({ methods, ...options });
    const joins = events<Peer>(started, 'connection');
    const other = await bare(started.url);
    return { ...other, peer: await joins.next() };
  },
  async client(options: PeerOptions) {
    const { url, connections } = await bareServer();
    const peer = client(url, { methods, reconnect: false, ...options });
    await peer.ready();
    return { ...(await connections.next()), peer };
  },
};

describe.each(Object.entries(ends))('on the %s', (_, limited) => {
  test('maxMessageBytes counts bytes, answers, and closes with 1009', async () => {
    const { send, next, closed, peer } = await limited({ limits: { maxMessageBytes: 100 } });
    const faults = events(peer, 'protocolError');
    send(JSON.stringify(request(1, 'echo', [])).padEnd(100));
    expect(await next()).toEqual(result(1, []));
    send(request(2, 'echo', ['é'.repeat(30)]));
    expect(await next()).toMatchObject({
      id: null,
      error: { code: -32600, message: 'Request payload too large' },
    });
    expect(await closed).toEqual({ code: 1009, reason: 'Over limits.maxMessageBytes (100)' });
    expect(faults.all).toMatchObject([{ rule: 'maxMessageBytes' }]);
  });

  test.skipIf(isBrowserBuild)('past twice that, the message is cut off unread', async () => {
    const { send, frames, closed, peer } = await limited({ limits: { maxMessageBytes: 100 } });
    const closes = events(peer, 'close');
    send('x'.repeat(201));
    expect([(await closed).code, (await closes.next()).code, frames.all]).toEqual([1009, 1009, []]);
  });

  test('maxBatch gets one error, and does not count replies', async () => {
    const { send, next, peer } = await limited({ limits: { maxBatch: 2 } });
    send([1, 2, 3].map((id) => request(id, 'echo')));
    expect(await next()).toMatchObject({
      id: null,
      error: { code: -32600, data: { rule: 'maxBatch' } },
    });
    const batch = peer.batch().request('a').request('b').request('c').send();
    send((await next()).map(({ id }: any) => result(id, id)));
    expect(await batch).toMatchObject([{ value: 1 }, { value: 2 }, { value: 3 }]);
  });

  test.each([256, 1_000_000])(
    'maxDepth refuses params %i deep, and rejects such a reply',
    async (depth) => {
      const { send, next, peer } = await limited({});
      send(`{"jsonrpc":"2.0","method":"echo","params":${nested(255)},"id":1}`);
      expect(await next()).toHaveProperty('result');
      send(`{"jsonrpc":"2.0","method":"echo","params":${nested(depth)},"id":2}`);
      expect(await next()).toMatchObject({
        id: 2,
        error: { code: -32600, data: { rule: 'maxDepth' } },
      });
      const call = failure(peer.request('m'));
      send(`{"jsonrpc":"2.0","result":${nested(depth)},"id":1}`);
      expect((await call).message).toContain('limits.maxDepth');
    },
  );

  test('maxConcurrent refuses requests, lets replies and cancels by, and closes on a notification', async () => {
    const { send, next, closed, peer } = await limited({ limits: { maxConcurrent: 2 } });
    for (const id of [1, 2, 3]) send(request(id, 'never'));
    expect(await next()).toMatchObject({
      id: 3,
      error: { code: -32005, data: { limit: 'maxConcurrent' } },
    });
    const call = peer.request('m');
    send(result((await next()).id, 'through'));
    send(notification('$/cancelRequest', { id: 1 }));
    expect([await call, (await next()).error.code]).toEqual(['through', -32800]);
    // The cancelled handler has not returned, so it still counts.
    send(notification('echo'));
    expect(await closed).toEqual({ code: 1013, reason: 'Over limits.maxConcurrent (2)' });
  });

  test('maxBufferedBytes closes on a reader that has stalled', async () => {
    const { socket, closed, peer } = await limited({ limits: { maxBufferedBytes: 1_000_000 } });
    socket.pause();
    let sent = 0;
    while (peer.notify('n', ['x'.repeat(10_000)]) && sent < 10_000) sent++;
    expect(peer.state).toBe('closed');
    socket.resume();
    expect(await closed).toEqual({ code: 1013, reason: 'Over limits.maxBufferedBytes (1000000)' });
  });

  test('drain lets a sender wait, and close flushes what is left', async () => {
    const { socket, frames, closed, peer } = await limited({});
    const burst = (from: number) => {
      socket.pause();
      for (let n = from; n < from + 2000; n++) peer.notify('n', [n, 'é'.repeat(5000)]);
    };
    burst(0);
    const drained = vi.fn();
    const draining = peer.drain().then(drained);
    await new Promise(setImmediate);
    expect(drained).not.toHaveBeenCalled();
    socket.resume();
    await draining;
    burst(2000);
    peer.close();
    socket.resume();
    expect((await closed).code).toBe(1000);
    expect(frames.all.map((text) => JSON.parse(text).params[0])).toEqual([...Array(4000).keys()]);
  });
});

test('maxCallsPerSecond says when to retry, and closes on a notification', async () => {
  vi.useFakeTimers();
  const { peer, send, next } = scripted({ methods, limits: { maxCallsPerSecond: 2 } });
  send([1, 2, 3].map((id) => request(id, 'echo')));
  expect(await next()).toMatchObject([
    { result: null },
    { result: null },
    { error: { code: -32005, data: { retryAfter: 500 } } },
  ]);
  await pass(500);
  send(request(4, 'echo'));
  expect(await next()).toEqual(result(4, null));
  send(notification('echo'));
  expect((await events(peer, 'close').next()).code).toBe(1013);
});

test('a handler that returns frees its place', async () => {
  const finish = gate();
  const { send, next } = scripted({
    methods: { wait: () => finish },
    limits: { maxConcurrent: 1 },
  });
  finish.open();
  for (const id of [1, 2]) {
    send(request(id, 'wait'));
    expect(await next()).toEqual(result(id, null));
  }
});

test('a browser socket closes with a code that it may send', () => {
  const { sockets } = simulated({ limits: { maxMessageBytes: 10 } });
  sockets[0]!.open();
  sockets[0]!.receive(notification('too long'));
  expect(sockets[0]!.closedWith).toBe(4009);
});
