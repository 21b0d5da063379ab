import { once } from 'node:events';
import { describe, expect, test, vi } from 'vitest';
import { serve } from 'wirepeer/server';
import { bare, client, events, gate, request, server } from '../support/peers.js';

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
