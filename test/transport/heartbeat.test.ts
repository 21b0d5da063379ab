import { describe, expect, test, vi } from 'vitest';
import { isBrowserBuild } from '../support/browser-build.js';
import { pass, simulated } from '../support/fake-socket.js';
import { bare, client, error, events, notification, server } from '../support/peers.js';
import { relay } from '../support/relay.js';

describe('the client', () => {
  function opened() {
    const { peer, sockets } = simulated();
    sockets[0]!.open();
    return { peer, socket: sockets[0]! };
  }

  test.each([0, 1, 1300, 2499, 2500])(
    'notices a link silent since %i ms within interval plus timeout',
    async (since) => {
      const { peer, socket } = opened();
      const retries = events(peer, 'reconnecting');
      await pass(since);
      socket.receive(notification('last'));
      await pass(15_000);
      expect([socket.methods, peer.state]).toEqual([['rpc.ping'], 'open']);
      await pass(10_000);
      expect([retries.all[0].cause.message, socket.closedWith]).toEqual([
        expect.stringContaining('heartbeat'),
        4006,
      ]);
    },
  );

  test('sends no probe on a busy link, and takes even an error as life', async () => {
    const { peer, socket } = opened();
    const faults = events(peer, 'protocolError');
    for (let second = 0; second < 100; second += 10)
      await pass(10_000).then(() => socket.receive(notification('n')));
    expect(socket.sent).toEqual([]);
    for (let probe = 0; probe < 5; probe++)
      await pass(15_000).then(() => socket.receive(error(socket.sent[probe].id, 1)));
    expect([peer.state, faults.all]).toEqual(['open', []]);
  });

  test('spares a link whose upload is still moving', async () => {
    const { peer, socket } = opened();
    for (socket.bufferedAmount = 100; socket.bufferedAmount > 1; socket.bufferedAmount--)
      await pass(1000);
    expect(peer.state).toBe('open');
  });

  test('probes before judging when its timers are throttled to one a minute', async () => {
    vi.useFakeTimers();
    const steady = setInterval;
    vi.spyOn(globalThis, 'setInterval').mockImplementation(((action: () => void) =>
      steady(action, 60_000)) as any);
    const { peer, socket } = opened();
    for (let minute = 0; minute < 30; minute++) {
      await pass(60_000);
      for (const { id } of socket.sent.splice(0)) socket.receive(error(id, 1));
      expect(peer.state).toBe('open');
    }
    vi.restoreAllMocks();
  });
});

describe('over real sockets', () => {
  const heartbeat = { interval: 100, timeout: 400 };

  test('both ends notice a half-open link', async () => {
    const started = await server({ heartbeat });
    const link = await relay(started.port);
    const joined = events(started, 'connection');
    const peer = client(link.url, { heartbeat, reconnect: false });
    await peer.ready();
    const closes = [peer, await joined.next()].map((end) => events(end, 'close').next());
    link.wire.freeze();
    const closed = { code: 1006, reason: 'The heartbeat timed out' };
    expect(await Promise.all(closes)).toEqual([closed, closed]);
  });

  test.skipIf(isBrowserBuild)('a download that outlasts the heartbeat is not cut', async () => {
    const started = await server({ heartbeat, methods: { download: () => 'x'.repeat(3_000_000) } });
    const link = await relay(started.port);
    link.prepare = ({ server }) => {
      server.on('data', () => setTimeout(() => server.resume(), 30) && server.pause());
    };
    const peer = client(link.url, { heartbeat, reconnect: false });
    expect(await peer.request('download')).toHaveLength(3_000_000);
    expect(await peer.request('rpc.ping')).toBe('pong');
  });

  test('a blocked event loop kills neither end', async () => {
    const started = await server({ heartbeat });
    const peer = client(started.url, { heartbeat, reconnect: false });
    const frames = events(peer, 'frame');
    const pings = events((await bare(started.url)).socket, 'ping');
    // Blocks just after a probe has left, which is the worst moment.
    peer.once('frame', () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1200));
    await Promise.all([frames.take(6), pings.take(4)]);
    expect([peer.state, started.peers.size]).toEqual(['open', 2]);
  });
});
