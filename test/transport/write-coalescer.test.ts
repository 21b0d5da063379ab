import { expect, test, vi } from 'vitest';
import { Peer } from 'wirepeer';
import { closing } from '../support/cleanup.js';
import { bare, bareServer } from '../support/peers.js';
import { run } from '../support/programs.js';

test('a lone message goes at once, and a burst in few writes, each message its own frame', async () => {
  const { url, connections } = await bareServer();
  const { socket } = await bare(url);
  const tcp = (socket as any)._socket;
  const writes = vi.spyOn(tcp, '_writev');
  const peer = closing(new Peer(socket));

  peer.notify('n', [0]);
  expect([writes.mock.calls.length, tcp.writableLength]).toEqual([1, 0]);
  for (let n = 1; n < 100; n++) peer.notify('n', [n]);
  await new Promise(process.nextTick);
  expect([writes.mock.calls.length, tcp.writableLength]).toEqual([5, 0]);

  const frames = await (await connections.next()).frames.take(100);
  expect(frames.map((text) => JSON.parse(text).params[0])).toEqual([...Array(100).keys()]);
});

test('what is behind the cork leaves before process.exit', async () => {
  const { url, connections } = await bareServer();
  const program = `const peer = require('wirepeer').connect('${url}');
    peer.ready().then(() => { for (let n = 0; n < 5; n++) peer.notify('n'); process.exit(); });`;
  await run('node', ['-e', program]);
  const { closed, frames } = await connections.next();
  await closed;
  expect(frames.all).toHaveLength(5);
});
