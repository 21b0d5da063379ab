import { expect, test } from 'vitest';
import { socketPair } from 'wirepeer';
import { peerSettings } from '../../src/peer/options.js';
import { allFeatures } from '../../src/peer/peer.js';
import { createTransport } from '../../src/transport/create-transport.js';
import { atEnd } from '../support/cleanup.js';
import { bare, bareServer, Inbox } from '../support/peers.js';

async function wsPair() {
  const { url, connections } = await bareServer();
  return [(await bare(url)).socket, (await connections.next()).socket];
}

test.each([
  ['standard sockets', socketPair],
  ['ws', wsPair],
])('a transport over %s carries text as text and bytes as bytes', async (_, makeSockets) => {
  const frames = new Inbox();
  const [sender] = (await makeSockets()).map((socket) => {
    const transport = createTransport(
      socket as any,
      peerSettings({ pack: false }, 'socket', allFeatures()),
    );
    transport.attach({ onOpen() {}, onMessage: frames.push, onClose() {} });
    atEnd(() => transport.close({ code: 1000, reason: '' }));
    return transport;
  });
  sender!.send('é');
  sender!.send(new Uint8Array([9, 0, 255, 9]).subarray(1, 3));
  expect(await frames.next()).toBe('é');
  expect([...(await frames.next())]).toEqual([0, 255]);
});
