import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import type { ConnectOptions } from 'wirepeer';
import { closing } from '../support/cleanup.js';
import { client, events, Inbox } from '../support/peers.js';
import { anvil, anvilPath, aria2, aria2Path, inspector } from './servers.js';

describe.skipIf(!aria2Path)('aria2', () => {
  test('a call, an error and a batch', async () => {
    const peer = client((await aria2()).url);
    expect(await peer.request('aria2.getVersion')).toHaveProperty('enabledFeatures');
    await expect(peer.request('nothing')).rejects.toMatchObject({ name: 'RpcError', code: 1 });
    expect(await peer.batch().request('aria2.tellActive').request('nothing').send()).toMatchObject([
      { value: [] },
      { reason: { code: 1 } },
    ]);
  });

  test('the notifications of a download', async () => {
    const files = closing(createServer((_, response) => response.end('contents')));
    await once(files.listen(0, '127.0.0.1'), 'listening');
    const { url, folder } = await aria2();
    const peer = client(url);
    const heard = new Inbox();
    for (const name of ['aria2.onDownloadStart', 'aria2.onDownloadComplete']) {
      peer.onNotification(name, ([{ gid }]) => heard.push([name, gid]));
    }
    const { port } = files.address() as AddressInfo;
    const gid = await peer.request('aria2.addUri', [[`http://127.0.0.1:${port}/file.txt`]]);
    expect(await heard.take(2)).toEqual([
      ['aria2.onDownloadStart', gid],
      ['aria2.onDownloadComplete', gid],
    ]);
    expect(readFileSync(join(folder, 'file.txt'), 'utf8')).toBe('contents');
  });

  test('its error for our notification starts no loop', async () => {
    const peer = client((await aria2()).url);
    const frames = events(peer, 'frame');
    peer.notify('aria2.getVersion');
    await events(peer, 'protocolError').next();
    await peer.request('aria2.getVersion');
    expect(frames.all.map(({ direction }) => direction)).toEqual(['out', 'in', 'out', 'in']);
  });
});

describe('node --inspect', () => {
  test('calls, errors and events', async () => {
    const peer = client(await inspector(), { version: 'none' });
    const contexts = new Inbox();
    peer.onNotification('Runtime.executionContextCreated', contexts.push);
    await peer.request('Runtime.enable');
    expect(await contexts.next()).toHaveProperty('context.id');
    expect(await peer.request('Runtime.evaluate', { expression: '6 * 7' })).toMatchObject({
      result: { value: 42 },
    });
    await expect(peer.request('Nothing.here')).rejects.toMatchObject({ code: -32601 });
  });

  test('its refusal of a batch rejects the batch', async () => {
    const peer = client(await inspector(), { version: 'none' });
    await expect(peer.batch().request('Runtime.enable').send()).rejects.toMatchObject({
      name: 'RpcError',
    });
  });
});

describe.skipIf(!anvilPath)('anvil', () => {
  test('a subscription gives each new head, and leaving it unsubscribes', async () => {
    const peer = client(await anvil());
    const frames = events(peer, 'frame');
    const heads = peer.subscribe<any>('eth_subscribe', ['newHeads'], {
      unsubscribe: 'eth_unsubscribe',
    });
    await peer.request('eth_chainId');
    for (let block = 0; block < 3; block++) await peer.request('evm_mine');
    const numbers = [];
    for await (const head of heads) if (numbers.push(head.number) === 3) break;
    expect(numbers).toEqual(['0x1', '0x2', '0x3']);
    while (!(await frames.next()).text.includes('eth_unsubscribe'));
    expect(JSON.parse((await frames.next()).text).result).toBe(true);
  });

  test('a stream gets a clear error', async () => {
    await expect(
      client(await anvil())
        .stream('count')
        .next(),
    ).rejects.toThrow('without streams');
  });

  test('a call, an error and a batch', async () => {
    const peer = client(await anvil());
    expect(await peer.request('eth_chainId')).toBe('0x7a69');
    await expect(peer.request('nothing')).rejects.toMatchObject({ name: 'RpcError' });
    const batch = await peer.batch().request('eth_blockNumber').request('net_version').send();
    expect(batch).toMatchObject([{ value: '0x0' }, { value: '31337' }]);
    const closes = events(peer, 'close');
    await peer.close();
    expect(closes.all).toEqual([{ code: 1000, reason: '' }]);
  });
});

describe.each<[string, unknown, () => Promise<string>, string, unknown, ConnectOptions]>([
  [
    'aria2',
    aria2Path,
    async () => (await aria2()).url,
    'aria2.getVersion',
    { version: expect.stringMatching(/^\d+\.\d+/), enabledFeatures: expect.any(Array) },
    {},
  ],
  ['anvil', anvilPath, anvil, 'eth_chainId', '0x7a69', {}],
  ['node --inspect', true, inspector, 'Runtime.enable', {}, { version: 'none' }],
])('%s', (_, found, start, method, answer, options) => {
  test.skipIf(!found)('answers a call that leaves with the request for a session', async () => {
    const peer = client(await start(), { ...options, resume: true });
    const trouble = events(peer, 'reconnecting');
    peer.on('protocolError', trouble.push);
    expect(await peer.request(method)).toEqual(answer);
    await peer.ready();
    expect(trouble.all).toEqual([]);
    await peer.close();
  });

  test.skipIf(!found)('gives an ordinary connection for resume, and survives probes', async () => {
    const heartbeat = { interval: 20, timeout: 5000 };
    const peer = client(await start(), { ...options, resume: true, heartbeat });
    const [frames, trouble] = [events(peer, 'frame'), events(peer, 'reconnecting')];
    peer.on('protocolError', trouble.push);
    for (let probes = 0; probes < 3;)
      if (/"method":"rpc.ping"/.test((await frames.next()).text)) probes++;
    expect(await peer.request(method)).toEqual(answer);
    expect(trouble.all).toEqual([]);
    await peer.close();
  });
});
