import { once } from 'node:events';
import { createServer, request as httpRequest } from 'node:http';
import { text } from 'node:stream/consumers';
import { connect as dial } from 'node:net';
import { describe, expect, test } from 'vitest';
import { serve } from 'wirepeer/server';
import { WebSocketServer } from 'ws';
import { inProcess } from '../../../src/server/cluster/backplane.js';
import { closing } from '../../support/cleanup.js';
import { bare, client, events, gate, Inbox, notification, server } from '../../support/peers.js';

async function httpServer() {
  const http = closing(
    createServer((_, response) => response.setHeader('connection', 'close').end('page')),
  );
  await once(http.listen(0, '127.0.0.1'), 'listening');
  return http;
}

async function statusOfPost(url: string) {
  const sent = httpRequest(url.replace('ws', 'http'), { method: 'POST', agent: false }).end();
  return (await once(sent, 'response'))[0].resume().statusCode;
}

describe('serve', () => {
  test('a client and the server call each other', async () => {
    const { url, port } = await server({
      methods: { ask: (_, { peer }) => peer.request('confirm') },
    });
    expect(url).toBe(`ws://127.0.0.1:${port}`);
    const peer = client(new URL(`http://127.0.0.1:${port}/#top`), {
      methods: { confirm: () => 'yes' },
    });
    expect(await peer.request('ask')).toBe('yes');
  });

  test('a frame in the same packet as the upgrade reaches a connection listener', async () => {
    const started = await server();
    const heard = gate<unknown>();
    started.on('connection', (peer) => peer.onNotification('early', heard.open));
    const payload = JSON.stringify(notification('early', [1]));
    const socket = dial(started.port, '127.0.0.1');
    socket.write(
      'GET / HTTP/1.1\r\nHost: 127.0.0.1\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n' +
        `Sec-WebSocket-Key: ${'A'.repeat(22)}==\r\nSec-WebSocket-Version: 13\r\n\r\n` +
        `\x81${String.fromCharCode(0x80 | payload.length)}\0\0\0\0${payload}`,
      'latin1',
    );
    expect(await heard).toEqual([1]);
    socket.destroy();
  });

  test('peers follows connections, and broadcast reaches all but one', async () => {
    const started = await server({
      methods: { shout: (params, { peer }) => started.broadcast('news', params, { except: peer }) },
    });
    const heard = [new Inbox(), new Inbox()];
    const peers = heard.map(({ push }) => client(started.url, { methods: { news: push } }));
    await Promise.all(peers.map((peer) => peer.ready()));
    await peers[0]!.request('shout', ['others']);
    started.broadcast('news', ['all']);
    expect(await heard[0]!.take(1)).toEqual([['all']]);
    expect(await heard[1]!.take(2)).toEqual([['others'], ['all']]);

    const left = Promise.race([...started.peers].map((peer) => events(peer, 'close').next()));
    await Promise.all([peers[0]!.close(), left]);
    expect(started.peers.size).toBe(1);
  });

  test("a peer's unheard errors, and a failing connection listener, reach the server", async () => {
    const started = await server({ methods: { fail: () => Promise.reject(new Error('handler')) } });
    const errors = events(started, 'error');
    started.on('connection', () => Promise.reject(new Error('listener')));
    client(started.url).notify('fail');
    expect(await errors.take(2)).toMatchObject([{ message: 'listener' }, { message: 'handler' }]);
  });

  test('a port in use, and options that make no sense, reject clearly', async () => {
    const { port } = await server();
    await expect(serve({ port })).rejects.toThrow(`127.0.0.1:${port}: the port is already in use`);
    await expect(serve({})).rejects.toThrow('a port or a server');
    await expect(serve({ port: 0, path: 'rpc' })).rejects.toThrow('must start with "/"');
    await expect(serve({ server: (() => {}) as any })).rejects.toThrow('HTTP server');
    await expect(serve({ port: 0, origins: ['example.com'] })).rejects.toThrow(
      'https://example.com',
    );
  });
});

describe('on an existing HTTP server', () => {
  test('leaves other paths and upgrades alone, and the server open', async () => {
    const http = await httpServer();
    const rpc = await server({ server: http, path: '/rpc', methods: { a: () => 'A' } });
    const theirs = new WebSocketServer({ noServer: true });
    http.on('upgrade', (request, socket, head) => {
      if (request.url === '/theirs')
        theirs.handleUpgrade(request, socket, head, (ws) => ws.send('hi'));
    });
    expect(await client(`${rpc.url}?query`, { reconnect: false }).request('a')).toBe('A');
    expect(await (await bare(`ws://127.0.0.1:${rpc.port}/theirs`)).frames.next()).toBe('hi');

    await rpc.close();
    expect(await (await fetch(`http://127.0.0.1:${rpc.port}/rpc`)).text()).toBe('page');
    expect(http.listenerCount('upgrade')).toBe(1);
  });

  test('no later listener sees an upgrade on our path, until we close', async () => {
    const http = await httpServer();
    const seen: unknown[] = [];
    const hangUp = () =>
      http.on('upgrade', ({ url }, socket) => (seen.push(url), socket.destroy()));
    const rpc = await server({ server: http, path: '/rpc', methods: { a: () => 'A' } });
    hangUp();
    http.prependListener('upgrade', ({ url }, socket) => (seen.push(url), socket.destroy()));
    expect(await client(rpc.url, { reconnect: false }).request('a')).toBe('A');
    expect(seen).toEqual([]);
    await rpc.close();
    await expect(bare(rpc.url)).rejects.toThrow('hang up');
    expect(seen).toEqual(['/rpc', '/rpc']);
  });

  test('a listener that was there before us still guards our path', async () => {
    const http = await httpServer();
    http.on('upgrade', ({ url }, socket) => url!.endsWith('?key') || socket.destroy());
    const rpc = await server({ server: http, path: '/rpc', methods: { a: () => 'A' } });
    await expect(bare(rpc.url)).rejects.toThrow('hang up');
    expect(await client(`${rpc.url}?key`, { reconnect: false }).request('a')).toBe('A');
  });

  test('a request that offers h2c is still served', async () => {
    const http = closing(createServer((request, response) => request.pipe(response)));
    await once(http.listen(0, '127.0.0.1'), 'listening');
    const { port } = await server({ server: http, path: '/rpc' });
    const headers = { connection: 'Upgrade, close', upgrade: 'h2c' };
    const sent = httpRequest({ host: '127.0.0.1', port, method: 'POST', headers }).end('body');
    expect(await text((await once(sent, 'response'))[0])).toBe('body');
  });

  test('emit is restored when the last server closes', async () => {
    const http = await httpServer();
    const start = (path: string) => server({ server: http, path, http: true });
    const [a, b] = [await start('/a'), await start('/b')];
    await a.close();
    expect(await statusOfPost(b.url)).toBe(415);
    await b.close();
    expect(Object.hasOwn(http, 'emit')).toBe(false);
    expect(await statusOfPost((await start('/a')).url)).toBe(415);
  });

  test.each(['before', 'after'])('a wrapper put on emit %s ours outlives it', async (when) => {
    const http = await httpServer();
    const wrap = () => (http.emit = http.emit.bind(http));
    let theirs = when === 'before' && wrap();
    const rpc = await server({ server: http, http: true });
    theirs ||= wrap();
    await rpc.close();
    expect([http.emit, await statusOfPost(rpc.url)]).toEqual([theirs, 200]);
  });

  test('two servers share it, and a path that nobody serves gets 404', async () => {
    const http = await httpServer();
    const [a, b] = await Promise.all(
      ['/a', '/b'].map((path) => server({ server: http, path, methods: { where: () => path } })),
    );
    expect(await client(a!.url).request('where')).toBe('/a');
    expect(await client(b!.url).request('where')).toBe('/b');
    await expect(bare(`${a!.url}x`)).rejects.toThrow('404');
    await expect(serve({ server: http, path: '/a' })).rejects.toThrow('already');
  });
});

test('close gives the application its path back without waiting for the backplane', async () => {
  const [leaving, left] = [gate(), gate()];
  const connect = async (listener: any) => ({
    ...(await inProcess.connect(listener)),
    close: () => (leaving.open(), left),
  });
  const started = await server({ server: await httpServer(), http: true, backplane: { connect } });
  const closed = started.close();
  await leaving;
  const response = await fetch(`http://127.0.0.1:${started.port}`, { method: 'POST' });
  left.open();
  expect(await response.text()).toBe('page');
  await closed;
});
