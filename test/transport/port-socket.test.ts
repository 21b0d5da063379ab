import { EventEmitter, once } from 'node:events';
import { MessageChannel, type MessagePort, Worker } from 'node:worker_threads';
import { expect, test, vi } from 'vitest';
import { Peer, type PeerOptions, portSocket, richValues } from 'wirepeer';
import { atEnd, closing } from '../support/cleanup.js';
import { collect, events, failure, Inbox, never } from '../support/peers.js';
import { root } from '../support/programs.js';

const methods = { echo: (params: unknown) => params, never };

function channel() {
  const { port1, port2 } = new MessageChannel();
  return { port1: closing(port1), port2 };
}

const adopt = (port: Parameters<typeof portSocket>[0], options: PeerOptions = {}) =>
  closing(new Peer(portSocket(port), { methods, ...options }));

function thread(code: string) {
  const worker = new Worker(
    `const { parentPort, workerData } = require('node:worker_threads');
    const { Peer, portSocket } = require(workerData);
    const peer = new Peer(portSocket(parentPort), { methods: { never: () => new Promise(() => {}) } });
    ${code}`,
    { eval: true, workerData: `${root}dist/index.cjs` },
  );
  atEnd(() => worker.terminate());
  return worker;
}

test("closing one end rejects the other's calls, and leaves the port as it was", async () => {
  const { port1, port2 } = channel();
  const [left, right] = [adopt(port1), adopt(port2)];
  expect(await left.request('echo', ['żółć'])).toEqual(['żółć']);
  const pending = failure(left.request('never'));
  await right.close(4001, 'Done');
  expect(await pending).toMatchObject({ closeCode: 4001, closeReason: 'Done' });
  expect([port1, port2].flatMap((port) => port.eventNames())).not.toContain('message');
  adopt(port2);
  expect(await adopt(port1).request('echo', [2])).toEqual([2]);
});

test('closing the port rejects calls', async () => {
  const { port1, port2 } = channel();
  const pending = failure(adopt(port1).request('never'));
  port2.close();
  expect(await pending).toMatchObject({ closeCode: 1006, closeReason: 'The port was closed' });
});

test.each(['queued', 'dropped'])('early messages arrive once, if the port %s them', async (how) => {
  const { port1, port2 } = channel();
  const notes = new Inbox();
  const early = adopt(port1);
  early.notify('note', [1]);
  if (how === 'dropped') await events(port2, 'message').take(2);
  early.notify('note', [2]);
  adopt(port2, { methods: { ...methods, note: notes.push } });
  early.notify('note', [3]);
  await early.request('echo');
  await early.request('echo');
  expect(notes.all).toEqual([[1], [2], [3]]);
});

test('other messages on the port are left alone', async () => {
  const { port1, port2 } = channel();
  const [left, right] = [adopt(port1), adopt(port2)];
  const frames = events(right, 'frame');
  const seen = events(port2, 'message');
  const foreign = [
    ...[null, 7, '{"jsonrpc":"2.0","method":"echo","id":1}', new Uint8Array(2), { type: 'close' }],
    ...['message', 'replay', 'ack', 'close', 'other'].map((wirepeer) => ({ wirepeer })),
  ];
  for (const message of foreign) port1.postMessage(message);
  await left.request('echo');
  expect(frames.all).toHaveLength(2);
  expect(seen.all).toEqual(expect.arrayContaining(foreign));
});

test('a second peer on a port is closed, rather than given replies that are not its own', async () => {
  const { port1, port2 } = channel();
  adopt(port2);
  await adopt(port1).request('echo');
  expect((await failure(adopt(port1, { timeout: 3000 }).request('echo'))).closeCode).toBe(1008);
});

test('bytes go raw, and a stream of them keeps flowing', async () => {
  const { port1, port2 } = channel();
  const bytes = new Uint8Array(100_000).fill(7);
  async function* chunks() {
    for (let n = 0; n < 40; n++) yield bytes;
  }
  adopt(port2, { values: richValues, methods: { ...methods, chunks } });
  const peer = adopt(port1, { values: richValues });
  await peer.request('echo');
  const posted = events(port1, 'message');
  const received = await collect<any>(peer.stream('chunks'));
  expect(Buffer.concat(received).equals(Buffer.alloc(4_000_000, 7))).toBe(true);
  expect(posted.all.filter(({ data }) => data instanceof Uint8Array)).toHaveLength(40);
});

test('drain waits for the other end, and maxBufferedBytes bounds a sender that does not', async () => {
  const { port1, port2 } = channel();
  const peer = adopt(port1, { limits: { maxBufferedBytes: 500_000 } });
  const params = ['x'.repeat(100_000)];
  peer.notify('echo', params);
  const drained = vi.fn();
  const draining = peer.drain().then(drained);
  await new Promise(setImmediate);
  expect(drained).not.toHaveBeenCalled();
  const closes = events(adopt(port2), 'close');
  await draining;
  const sent = Array.from({ length: 20 }, () => peer.notify('echo', params));
  expect(sent.filter(Boolean)).toHaveLength(5);
  expect((await closes.next()).code).toBe(1013);
});

test('a thread calls and is called, and ends by itself once the peer is closed', async () => {
  const worker = thread(`peer.register('relay', (params) => peer.request('echo', params));`);
  const peer = adopt(worker);
  expect(await peer.request('relay', ['🙂'])).toEqual(['🙂']);
  await peer.close();
  expect(await once(worker, 'exit')).toEqual([0]);
});

test('what a thread sent before its Worker was adopted is not lost', async () => {
  const worker = thread(`peer.notify('note', [1]); parentPort.postMessage('ready');`);
  await events(worker, 'message').take(3);
  const notes = new Inbox();
  adopt(worker, { methods: { note: notes.push } });
  expect(await notes.next()).toEqual([1]);
});

test.each([
  ['process.exit(3)', { closeReason: 'The worker exited with code 3' }],
  ['throw new Error("Oops")', { closeReason: 'Oops', cause: { message: 'Oops' } }],
])('a thread that ends with %s rejects calls, after its last message', async (end, expected) => {
  const notes = new Inbox();
  const worker = thread(`peer.notify('note', [1]); ${end}`);
  const peer = adopt(worker, { methods: { note: notes.push } });
  expect(await failure(peer.request('never'))).toMatchObject({ closeCode: 1006, ...expected });
  expect(notes.all).toEqual([[1]]);
});

test('a thread that is terminated, or already was, rejects calls', async () => {
  const worker = thread('');
  const pending = failure(adopt(worker).request('never'));
  await worker.terminate();
  expect((await pending).closeCode).toBe(1006);
  expect((await failure(adopt(worker).request('never'))).closeReason).toBe('The worker has exited');
});

test.each([null, {}, new EventTarget()])('refuses %o', (port) => {
  expect(() => portSocket(port as any)).toThrow('needs a MessagePort or a Worker');
});

/** A port with the interface of Electron's: an emitter, which may be silent until it is started. */
function likeElectron(port: MessagePort, toEvent: (data: unknown) => unknown, needsStart = false) {
  const emitter = new EventEmitter();
  const start = () => void port.on('message', (data) => emitter.emit('message', toEvent(data)));
  port.on('close', () => emitter.emit('close'));
  if (!needsStart) start();
  const postMessage = (message: unknown) => port.postMessage(message);
  return Object.assign(emitter, { postMessage }, needsStart ? { start } : {});
}

test.each([
  ['MessagePortMain', (data: unknown) => ({ data, ports: [] }), true],
  ['process.parentPort', (data: unknown) => ({ data, ports: [] }), false],
  ['UtilityProcess', (data: unknown) => data, false],
])(
  "a port like Electron's %s carries calls, and tells of its end",
  async (_, toEvent, needsStart) => {
    const { port1, port2 } = channel();
    const port = likeElectron(port1, toEvent, needsStart);
    const [ours, theirs] = [adopt(port), adopt(port2)];
    port2.postMessage(null);
    expect(await Promise.all([ours.request('echo', [1]), theirs.request('echo', [2])])).toEqual([
      [1],
      [2],
    ]);
    const pending = failure(ours.request('never'));
    port2.close();
    expect(await pending).toMatchObject({ closeCode: 1006 });
    expect(port.eventNames()).toEqual([]);
  },
);
