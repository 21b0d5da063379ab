import { build } from 'esbuild';
import { describe, expect, test, vi } from 'vitest';
import { ConnectionClosedError, Peer, socketPair } from 'wirepeer';
import { WebSocket } from 'ws';
import { isBrowserBuild } from '../support/browser-build.js';
import { closing } from '../support/cleanup.js';
import { bareServer, events, failure, never, pair, scripted, server } from '../support/peers.js';
import { freePort } from '../support/programs.js';

describe('adopting a socket', () => {
  test('calls made while it connects wait, in order', async () => {
    const seen: unknown[] = [];
    const { url } = await server({ methods: { log: ([n]) => seen.push(n) } });
    const peer = closing(new Peer(new WebSocket(url)));
    const opens = events(peer, 'open');
    expect(peer.state).toBe('connecting');
    peer.notify('log', [1]);
    await Promise.all([peer.request('log', [2]), peer.ready()]);
    expect([seen, peer.state, opens.all]).toEqual([[1, 2], 'open', [{ resumed: false }]]);
  });

  test('if it never opens, calls reject as not sent', async () => {
    const peer = new Peer(new WebSocket(`ws://127.0.0.1:${await freePort()}`));
    const [call, ready] = await Promise.all([failure(peer.request('a')), failure(peer.ready())]);
    expect(call).toMatchObject({ sent: false, closeCode: 1006, cause: { code: 'ECONNREFUSED' } });
    expect(ready).toBeInstanceOf(ConnectionClosedError);
  });

  test('one that is already closed closes the peer', async () => {
    const { peer: first, socket } = scripted();
    await first.close();
    expect(await events(new Peer(socket), 'close').next()).toMatchObject({ code: 1006 });
  });

  test('frames sent to a socketPair end wait for its peer', async () => {
    const [left, right] = socketPair();
    const call = closing(new Peer(left)).request('a');
    await Promise.resolve();
    new Peer(right, { methods: { a: () => 'A' } });
    expect(await call).toBe('A');
  });

  test.each<[string, object]>([
    ['timeout', { timeout: -1 }],
    ['limits.maxDept', { limits: { maxDept: 1 } }],
    ['limits.maxBatch', { limits: { maxBatch: 0 } }],
    ['version', { version: '3.0' }],
    ['codec', { codec: {} }],
    ['generateId', { generateId: 'nanoid' }],
    ['middleware', { middleware: [5] }],
  ])('a bad %s is refused by name', (name, options) => {
    expect(() => new Peer(socketPair()[0], options)).toThrow(name);
  });

  test('a URL in place of a socket points to connect', () => {
    expect(() => new Peer('ws://127.0.0.1' as any)).toThrow('connect()');
  });
});

describe('closing', () => {
  test('rejects what is pending at both ends, and is told once', async () => {
    const { caller, callee } = pair({ methods: { never } }, { methods: { never } });
    const closes = [caller, callee].map((peer) => events(peer, 'close'));
    const calls = [caller, callee].map((peer) => failure(peer.request('never')));
    await Promise.all([caller.close(4000, 'bye'), caller.close()]);
    for (const call of calls) {
      expect(await call).toBeInstanceOf(ConnectionClosedError);
      expect(await call).toMatchObject({ sent: true, closeCode: 4000 });
    }
    for (const { all } of closes) expect(all).toEqual([{ code: 4000, reason: 'bye' }]);
  });

  test('afterwards nothing is sent', async () => {
    const { peer } = scripted();
    await peer[Symbol.asyncDispose]();
    expect(peer.state).toBe('closed');
    expect(peer.notify('n')).toBe(false);
    await expect(peer.request('a')).rejects.toMatchObject({ sent: false, closeCode: 1000 });
    await expect(peer.ready()).rejects.toThrow(ConnectionClosedError);
    await expect(peer.drain()).rejects.toThrow(ConnectionClosedError);
  });

  test.skipIf(isBrowserBuild)(
    'flushes, cuts the reason to 123 bytes, and leaves no listener',
    async () => {
      const { url, connections } = await bareServer();
      const socket = new WebSocket(url);
      const peer = new Peer(socket);
      await peer.ready();
      for (let n = 0; n < 100; n++) peer.notify('n', [n]);
      await peer.close(1000, '😀'.repeat(100));
      const other = await connections.next();
      expect(await other.closed).toEqual({ code: 1000, reason: '😀'.repeat(30) });
      expect(other.frames.all).toHaveLength(100);
      expect(socket.eventNames()).toEqual([]);
    },
  );

  test('while connecting is quiet', async () => {
    const peer = new Peer(new WebSocket((await bareServer()).url));
    const call = failure(peer.request('a'));
    await peer.close();
    expect(await call).toMatchObject({ sent: false, closeCode: 1000 });
  });

  test('does not wait for ever for an end that does not answer', async () => {
    vi.useFakeTimers();
    const [socket] = socketPair();
    socket.close = () => {};
    const closed = vi.fn();
    new Peer(socket).close().then(closed);
    await vi.advanceTimersByTimeAsync(2000);
    expect(closed).toHaveBeenCalled();
  });

  test('refuses a code that no socket may send', async () => {
    const { peer } = scripted();
    await expect(peer.close(1005)).rejects.toThrow('not a close code');
    expect(peer.state).toBe('open');
  });

  test('a call made while the socket is closing was not sent', async () => {
    const { peer, socket } = scripted();
    socket.close(4000);
    await expect(peer.request('a')).rejects.toMatchObject({ sent: false, closeCode: 4000 });
  });

  test('a write that rejects later closes the peer', async () => {
    const [socket] = socketPair();
    socket.send = () => Promise.reject(new Error('EPIPE'));
    await expect(new Peer(socket).request('a')).rejects.toMatchObject({ closeCode: 1006 });
  });

  test('a failed write rejects the call and closes the peer', async () => {
    const [socket] = socketPair();
    const cause = new Error('EPIPE');
    socket.send = () => {
      throw cause;
    };
    const peer = new Peer(socket);
    await expect(peer.request('a')).rejects.toMatchObject({ closeCode: 1006, cause });
    expect(peer.state).toBe('closed');
  });
});

describe('events', () => {
  test('frame shows both directions; once and off work', async () => {
    const { caller } = pair({ methods: { a: () => 1 } });
    const [always, first, removed] = [vi.fn(), vi.fn(), vi.fn()];
    caller.on('frame', always).once('frame', first).on('frame', removed).off('frame', removed);
    await caller.request('a');
    expect(always.mock.calls).toEqual([
      [{ direction: 'out', text: '{"jsonrpc":"2.0","method":"a","id":1}' }],
      [{ direction: 'in', text: '{"jsonrpc":"2.0","id":1,"result":1}' }],
    ]);
    expect([first.mock.calls.length, removed.mock.calls.length]).toEqual([1, 0]);
  });

  test('a failing listener is an error event, and a failing error listener is logged', async () => {
    const log = vi.spyOn(console, 'error').mockImplementation(() => {});
    const { caller } = pair({ methods: { a: () => 1 } });
    caller.once('frame', () => {
      throw new Error('unheard');
    });
    expect(await caller.request('a')).toBe(1);
    caller.once('frame', () => Promise.reject(new Error('heard')));
    caller.on('error', (error) => Promise.reject(new Error(`${error.message} again`)));
    await caller.request('a');
    await vi.waitFor(() => expect(log).toHaveBeenCalledTimes(2));
    expect(log.mock.calls.map(([, error]) => error.message)).toEqual(['unheard', 'heard again']);
  });

  test('once fires once for each registration, whatever listeners do meanwhile', () => {
    const { peer } = scripted();
    const again = vi.fn(() => peer.once('frame', again));
    const single = vi.fn();
    peer
      .once('frame', () => peer.notify('nested'))
      .once('frame', single)
      .once('frame', again);
    peer.notify('a');
    peer.notify('b');
    peer.notify('c');
    expect([single.mock.calls.length, again.mock.calls.length]).toEqual([1, 3]);
  });

  test('open is heard on a socket that was open already', async () => {
    expect(await events(scripted().peer, 'open').next()).toEqual({ resumed: false });
  });

  test('a peer has an id without crypto', async () => {
    // Under Node a dependency can import node:crypto. Bundled for a browser, it has only the global.
    const { outputFiles } = await build({
      entryPoints: ['src/index.ts'],
      bundle: true,
      platform: 'browser',
      globalName: 'wirepeer',
      write: false,
    });
    vi.stubGlobal('crypto', undefined);
    const bundled: typeof import('wirepeer') = new Function(
      `${outputFiles[0]!.text}; return wirepeer`,
    )();
    const [left, right] = bundled.socketPair();
    const caller = closing(new bundled.Peer(left));
    const callee = closing(new bundled.Peer(right));
    expect(caller.id).toBe(caller.id);
    expect(caller.id).not.toBe(callee.id);
  });
});

test('a peer takes no names beyond its public members', () => {
  const { caller } = pair();
  const members = 'constructor id data state remote request notify batch send stream subscribe';
  const more = 'register onNotification use on once off ready drain close';
  expect(Object.getOwnPropertyNames(caller)).toEqual([]);
  const names = [Peer.prototype, Object.getPrototypeOf(Peer.prototype)].flatMap((prototype) =>
    Object.getOwnPropertyNames(prototype),
  );
  expect([...new Set(names)].sort()).toEqual(`${members} ${more}`.split(' ').sort());
});
