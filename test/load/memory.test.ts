import { once } from 'node:events';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { serve } from 'wirepeer/server';
import { bare, client, events, gate, request, server } from '../support/peers.js';
import { relay } from '../support/relay.js';

const MIB = 2 ** 20;
const text = (bytes: number) => 'x'.repeat(bytes);
const many = <T>(count: number, make: (n: number) => T) =>
  Array.from({ length: count }, (_, n) => make(n));

/** A server of 4 MiB, whose `hold` keeps its params until `release` is opened. */
async function small(options = {}) {
  const release = gate();
  const seen = { running: 0, most: 0, order: [] as number[] };
  const started = await server({
    maxTotalBytes: 4 * MIB,
    methods: {
      echo: (params: unknown) => params,
      async hold([n]: [number]) {
        seen.order.push(n);
        seen.most = Math.max(seen.most, ++seen.running);
        await release;
        seen.running--;
        return n;
      },
      make: async ([bytes]: [number]) => text(bytes),
      async *items([n]: [number]) {
        seen.order.push(n);
        for (;;) yield text(30_000);
      },
      async untilAborted([n]: [number], { signal }: any) {
        seen.order.push(n);
        seen.running++;
        if (!signal.aborted) await once(signal, 'abort');
        seen.running--;
      },
      async upload([n]: [number], { peer }: any) {
        let count = 0;
        for await (const item of peer.stream('chunks', [n]))
          if (item && ++count === 1) await release;
        return count;
      },
      callBack: ([n]: [number], { peer }: any) => peer.request('confirm', [n]),
    },
    ...options,
  });
  return { started, url: started.url, release, seen };
}

/** Resolves once 30 round trips of a light client in a row have seen no more handlers start. */
async function untilStill(url: string, seen: { order: unknown[] }) {
  const light = client(url);
  for (let same = 0, last = 0; same < 30; last = seen.order.length) {
    expect(await light.request('echo', [same])).toEqual([same]);
    same = last > 0 && seen.order.length === last ? same + 1 : 0;
  }
}

/** Lets a test run the server's ticks by hand. The function that it returns makes `ms` pass for them. */
function manualTicks(url: string) {
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
  onTestFinished(() => void vi.useRealTimers());
  const light = client(url);
  return async (ms: number) => {
    for (; ms > 0; ms -= 50) {
      await light.request('echo', []);
      vi.advanceTimersByTime(50);
    }
  };
}

describe('maxTotalBytes', () => {
  test.each([false, true])(
    'heavy clients wait, a light one is served, and nothing is lost (resume: %s)',
    async (resume) => {
      const { url, release, seen } = await small();
      const peers = many(10, () => client(url, { resume }));
      const cuts = peers.map((peer) => events(peer, 'reconnecting').all);
      const calls = many(40, (n) => peers[n % 10]!.request('hold', [n, text(MIB / 4)]));
      await untilStill(url, seen);
      expect(seen.most).toBeLessThanOrEqual(16);

      release.open();
      expect(await Promise.all(calls)).toEqual(many(40, (n) => n));
      expect(seen.order.filter((n) => n % 10 === 3)).toEqual([3, 13, 23, 33]);
      expect(cuts.flat()).toEqual([]);
    },
  );

  test('the handlers of closed connections count until they end', async () => {
    const { url, release, seen } = await small();
    for (let n = 0; n < 8; n++) {
      const { send, socket } = await bare(url);
      send(request(1, 'hold', [n, text(MIB / 4)]));
      await vi.waitFor(() => expect(seen.running).toBe(n + 1), { interval: 1 });
      socket.terminate();
    }
    const peer = client(url);
    const calls = many(16, (n) => peer.request('hold', [n, text(MIB / 4)]));
    await untilStill(url, seen);
    expect(seen.most).toBeLessThanOrEqual(16);
    release.open();
    expect(await Promise.all(calls)).toHaveLength(16);
  });

  test('clients that come one by one do not each go past it', async () => {
    const { url, release, seen } = await small();
    const pass = manualTicks(url);
    const calls = [];
    for (let n = 0; n < 8; n++) {
      calls.push(client(url).request('hold', [n, text(1.5 * MIB)]));
      await pass(1500);
    }
    expect(seen.most).toBeLessThanOrEqual(3);
    release.open();
    await pass(3000);
    expect(await Promise.all(calls)).toHaveLength(8);
  });

  test.each([200_000, 700_000])(
    'calls of %i bytes that are held back for long do not count as stalled',
    async (bytes) => {
      const { url, release } = await small();
      const pass = manualTicks(url);
      const peers = many(16, () => client(url));
      const calls = many(96, (n) => peers[n % 16]!.request('hold', [n, text(bytes)]));
      const settled = Promise.allSettled(calls);
      await pass(8000);
      release.open();
      await pass(8000);
      expect((await settled).filter(({ status }) => status === 'rejected')).toEqual([]);
    },
  );

  test('a sender that is paused by its own limits does not count as stalled', async () => {
    const { url, release } = await small({
      limits: { maxInFlightBytes: MIB / 4, maxBufferedBytes: MIB / 2 },
    });
    const pass = manualTicks(url);
    const senders = await Promise.all(many(12, () => bare(url)));
    for (const { send } of senders)
      for (let n = 0; n < 4; n++) send(request(n, 'hold', [n, text(300_000)]));
    await pass(8000);
    release.open();
    await pass(8000);
    expect(senders.map(({ frames }) => frames.all.length)).toEqual(many(12, () => 4));
  });

  test('a client that goes past it, and reads no stream, does not keep large calls out', async () => {
    const { url, release, seen } = await small();
    const pass = manualTicks(url);
    const hoarders = await Promise.all(many(4, () => bare(url)));
    for (const { send } of hoarders)
      for (let n = 0; n < 300; n++) send(request(n, 'rpc.stream', ['items', [n], 1]));
    await untilStill(url, seen);
    await pass(1000);
    release.open();
    const answers = [];
    const call = client(url, { heartbeat: false }).request('hold', [0, text(1.5 * MIB)]);
    void call.then((answer) => answers.push(answer));
    // Each of the four may have its turn first.
    for (let seconds = 0; seconds < 60 && answers.length === 0; seconds++) await pass(1000);
    expect(answers).toEqual([0]);
  });

  test('the handlers of a client that leaves while it is held back are aborted', async () => {
    const { url, seen } = await small();
    const senders = await Promise.all(many(4, () => bare(url)));
    for (const { send } of senders)
      for (let n = 0; n < 30; n++) send(request(n, 'untilAborted', [n, text(100_000)]));
    await untilStill(url, seen);
    for (const { socket } of senders) socket.terminate();
    await vi.waitFor(() => expect(seen.running).toBe(0), 3000);
  });

  test('cancels that lie behind held calls are reached', async () => {
    const { url, seen } = await small();
    const peer = client(url);
    const controller = new AbortController();
    const { signal } = controller;
    const calls = many(30, (n) => peer.request('untilAborted', [n, text(100_000)], { signal }));
    await untilStill(url, seen);
    controller.abort();
    await Promise.allSettled(calls);
    expect(await peer.request('echo', [1], { timeout: 4000 })).toEqual([1]);
  });

  test('small items that a handler has not read count, and none is lost', async () => {
    const { started, url, release } = await small();
    const seen = { order: [] as unknown[] };
    started.on('connection', (peer) =>
      peer.on('frame', ({ direction, text }) => {
        if (direction === 'in' && text.length > 30_000) seen.order.push(0);
      }),
    );
    const methods = {
      async *chunks() {
        for (let n = 0; n < 60; n++) yield text(32_768);
      },
    };
    const calls = many(10, (n) => client(url, { methods }).request('upload', [n]));
    await untilStill(url, seen);
    expect(seen.order.length * 32_768).toBeLessThan(7 * MIB);
    release.open();
    expect(await Promise.all(calls)).toEqual(many(10, () => 60));
  });

  test('the one that is past it does not get others closed', async () => {
    const { url, release, seen } = await small();
    const held = client(url).request('hold', [0, text(9 * MIB)]);
    await untilStill(url, seen);
    const peer = client(url);
    expect(await Promise.all(many(4, () => peer.request('make', [1.9 * MIB])))).toHaveLength(4);
    release.open();
    await held;
  });

  test('a slow reader whose data is all in the network is not closed while it acknowledges', async () => {
    const { started, url, release, seen } = await small({ resume: true, pack: false });
    const pass = manualTicks(url);
    await pass(50);
    const link = await relay(Number(new URL(url).port));
    const accepted = events(started, 'connection');
    const reader = client(link.url, { resume: true, methods: { chunk() {} } });
    await reader.request('echo', []);
    const peer = await accepted.next();
    const closes = events(peer, 'close').all;
    const heavy = client(url);
    for (let n = 0; n < 16; n++) heavy.notify('hold', [n, text(MIB / 4)]);
    await untilStill(url, seen);

    const { server: socket } = link.wire;
    socket.pause();
    for (let n = 0; n < 100; n++) peer.notify('chunk', [text(10_000)]);
    for (let n = 0; n < 240; n++) {
      socket.read(2500);
      await pass(50);
    }
    socket.resume();
    release.open();
    expect(closes).toEqual([]);
    await pass(1000);
  });

  test('compressed messages that have all been read keep no room', async () => {
    const { url } = await small({ compression: true });
    const pass = manualTicks(url);
    const senders = await Promise.all(many(24, () => bare(url)));
    for (const { socket, frames } of senders) {
      // The second lies in `ws` while the first is inflated.
      socket.send(JSON.stringify(request(1, 'make', [0, text(2000)])));
      socket.send(JSON.stringify(request(2, 'make', [0, text(45_000)])), { compress: false });
      await frames.take(2);
    }
    const replies = many(2, () => client(url).request('make', [0, text(2 * MIB)]));
    await pass(8000);
    await Promise.all(replies);
    expect(senders.filter(({ socket }) => socket.readyState !== socket.OPEN).length).toBe(0);
  });

  test('a message that is larger than all of it is still answered', async () => {
    const { url } = await small();
    const peers = many(3, () => client(url));
    const replies = await Promise.all(peers.map((peer) => peer.request('echo', [text(5 * MIB)])));
    expect(replies.map(([echoed]: any) => echoed.length)).toEqual(many(3, () => 5 * MIB));
  });

  test('handlers that fill it, and all wait for a reply behind another call, finish', async () => {
    const { url } = await small();
    const peers = many(8, () => client(url, { methods: { confirm: ([n]: [number]) => n } }));
    const calls = many(32, (n) => peers[n % 8]!.request('callBack', [n, text(MIB / 2)]));
    expect(await Promise.all(calls)).toEqual(many(32, (n) => n));
  });

  test('POSTs count too', async () => {
    const { url, release, seen } = await small({ http: true });
    const posts = many(12, async (n) => {
      const response = await fetch(url.replace('ws:', 'http:'), {
        method: 'POST',
        headers: { 'content-type': 'application/json', connection: 'close' },
        body: JSON.stringify(request(1, 'hold', [n, text(MIB / 2)])),
      });
      return ((await response.json()) as any).result;
    });
    await untilStill(url, seen);
    expect(seen.most).toBeLessThanOrEqual(8);
    release.open();
    expect(await Promise.all(posts)).toEqual(many(12, (n) => n));
  });

  test('two servers in one process have one each', async () => {
    const [full, other] = [await small(), await small()];
    const peer = client(full.url);
    const calls = many(20, (n) => peer.request('hold', [n, text(MIB / 4)]));
    await untilStill(full.url, full.seen);
    expect(await client(other.url).request('echo', [text(MIB)])).toEqual([text(MIB)]);
    full.release.open();
    await Promise.all(calls);
  });

  test('a server that closes while senders are held back closes their connections', async () => {
    const { started, url, release, seen } = await small();
    const senders = await Promise.all(many(6, () => bare(url)));
    for (const { send } of senders) send(request(1, 'hold', [0, text(2 * MIB)]));
    await untilStill(url, seen);
    const closes = senders.map(({ socket }) => once(socket, 'close'));
    await started.close({ timeout: 0 });
    expect(await Promise.all(closes)).toHaveLength(6);
    release.open();
  });

  test.each([0, -1, NaN, '1 GB'])('%s is refused', async (maxTotalBytes: any) => {
    await expect(serve({ port: 0, maxTotalBytes })).rejects.toThrow(/maxTotalBytes/);
  });
});
