import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { describe, expect, test, vi } from 'vitest';
import WebSocket from 'ws';
import {
  bytesBeingWritten,
  declaredBytes,
  hasUpgradeRequest,
  incompleteBytes,
  maxPayloadOf,
  tcpOf,
  unmaskByWords,
} from '../../src/transport/ws-internals.js';
import { bare, bareServer, client, Inbox, request, result, server } from '../support/peers.js';

describe('the installed ws has the private members that we read', () => {
  async function connected(options?: WebSocket.ServerOptions) {
    const { url, connections } = await bareServer(options);
    const sender = (await bare(url)).socket;
    return { url, sender, receiver: (await connections.next()).socket };
  }

  test('maxPayload, and the upgrade request', async () => {
    const { url, receiver } = await connected({ maxPayload: 1234 });
    expect(maxPayloadOf(receiver)).toBe(1234);
    const dialling = new WebSocket(url).on('error', () => {});
    expect(hasUpgradeRequest(dialling)).toBe(true);
    dialling.terminate();
  });

  test('the size of a frame that is arriving', async () => {
    const { sender, receiver } = await connected();
    const header = Buffer.from([0x81, 0x80 | 126, 0x10, 0x00, 0, 0, 0, 0]);
    (tcpOf(sender) as any).write(Buffer.concat([header, Buffer.alloc(1000, 'x')]));
    await vi.waitFor(() => expect(incompleteBytes(receiver)).toBeGreaterThanOrEqual(1000));
    expect(declaredBytes(receiver)).toBe(0x1000);
  });

  test('the fragments that have come', async () => {
    const { sender, receiver } = await connected();
    sender.send('x'.repeat(1000), { fin: false });
    await vi.waitFor(() => expect(incompleteBytes(receiver)).toBeGreaterThanOrEqual(1000));
    expect(declaredBytes(receiver)).toBe(Infinity);
  });

  test('the mask, so that payloads of any length and alignment are unmasked by words', async () => {
    const { sender, receiver } = await connected();
    sender.send('first');
    await once(receiver, 'message');
    unmaskByWords(receiver);
    expect(Object.keys((receiver as any)._receiver)).toContain('consume');
    const lengths = [1023, 1024, 1025, 1026, 1027, 5, 1029, 1030, 70_001, 200_002];
    const sent = lengths.map((length) => randomBytes(length));
    const received = new Inbox<Buffer>();
    receiver.on('message', received.push);
    for (const bytes of sent) {
      sender.send(bytes);
      sender.send(bytes, { fin: false });
      sender.send(bytes);
    }
    const expected = sent.flatMap((bytes) => [bytes, Buffer.concat([bytes, bytes])]);
    for (const bytes of expected) expect((await received.next()).equals(bytes)).toBe(true);
  });

  test('what the kernel has not taken of a write', async () => {
    const { sender, receiver } = await connected();
    sender.pause();
    receiver.send(Buffer.alloc(32 * 2 ** 20));
    expect(bytesBeingWritten(receiver)).toBeGreaterThan(0);
  });
});

describe('the limits and queues inside ws', () => {
  test('9 MB in fragments of 512 bytes is answered', async () => {
    const { url } = await server({ methods: { length: ([text]: [string]) => text.length } });
    const { socket, next } = await bare(url);
    const message = JSON.stringify(request(1, 'length', ['x'.repeat(9e6)]));
    for (let at = 0; at < message.length; at += 512) {
      socket.send(message.slice(at, at + 512), { fin: at + 512 >= message.length });
    }
    expect(await next()).toEqual(result(1, 9e6));
  });

  test('frames behind one that is being compressed do not pile up in ws', async () => {
    const COUNT = 20_000;
    const started = await server({ compression: true, pack: false });
    const seen: number[] = [];
    const peer = client(started.url, {
      compression: true,
      methods: { large: () => {}, small: ([n]: [number]) => void seen.push(n) },
    });
    await peer.ready();
    const send = vi.spyOn(WebSocket.prototype, 'send');
    const [accepted] = started.peers;
    accepted!.notify('large', ['x'.repeat(2000)]);
    for (let n = 0; n < COUNT; n++) accepted!.notify('small', [n]);
    // What `ws` is given meanwhile goes into an array, which it drains in quadratic time.
    expect(send).toHaveBeenCalledTimes(1);
    send.mockRestore();
    await vi.waitFor(() => expect(seen).toHaveLength(COUNT), { timeout: 10_000 });
    expect(seen.every((n, index) => n === index)).toBe(true);
  });
});
