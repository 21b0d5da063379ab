import { once } from 'node:events';
import { PassThrough, Readable } from 'node:stream';
import { describe, expect, test, vi } from 'vitest';
import { Peer, richValues } from 'wirepeer';
import { streamSocket } from 'wirepeer/stdio';
import { collect, events, failure, gate, never, notification, result } from '../support/peers.js';
import { frame, framings, piped, pipedPair, TEXT } from './pipes.js';

describe.each(framings)('two peers over %s', (framing) => {
  test('call each other, stream, and keep rich values', async () => {
    const methods = {
      relay: (params: any, { peer }: any) => peer.request('echo', params),
      async *count() {
        for (let n = 0; n < 2000; n++) yield n;
      },
    };
    const { caller } = pipedPair(
      framing,
      { methods, values: richValues },
      { methods: { echo: (params: unknown) => params }, values: richValues },
    );
    const params = [TEXT, new Date(5), Uint8Array.of(10, 13, 0x1e, 0xff)];
    expect(await caller.request('relay', params)).toEqual(params);
    expect(await collect(caller.stream('count'))).toEqual([...Array(2000).keys()]);
  });

  test("closing one flushes what it wrote, and rejects the other's calls", async () => {
    const notes: unknown[] = [];
    const { callee, caller, up, down } = pipedPair(
      framing,
      { methods: { never } },
      { methods: { note: ([n]: any) => void notes.push(n) } },
    );
    const pending = failure(caller.request('never'));
    for (let n = 0; n < 5000; n++) callee.notify('note', [n]);
    await callee.close();
    expect(await pending).toMatchObject({ closeCode: 1006, closeReason: 'The input ended' });
    expect(notes).toEqual([...Array(5000).keys()]);
    expect([up.readableEnded, down.readableEnded]).toEqual([true, true]);
  });
});

test('a burst with rich values is plain lines, with no mark, hello or pack', async () => {
  const { peer, written } = piped('lines', { values: richValues });
  for (let n = 0; n < 50; n++) peer.notify('note', [n]);
  expect(await written.take(50)).toEqual(
    Array.from({ length: 50 }, (_, n) => frame('lines', notification('note', [n]))),
  );
});

test('slow handlers stop the reading, and so hold back the sender', async () => {
  const go = gate();
  let handled = 0;
  const { caller, up } = pipedPair('lines', {
    methods: { work: () => go.then(() => void handled++) },
    limits: { maxInFlightBytes: 1000, maxBufferedBytes: 100_000 },
  });
  for (let n = 0; n < 200; n++) caller.notify('work', ['x'.repeat(10_000)]);
  const drained = vi.fn();
  const draining = caller.drain().then(drained);
  for (let turn = 0; turn < 300; turn++) await new Promise(setImmediate);
  expect(up.writableLength).toBeGreaterThan(1_500_000);
  expect(drained).not.toHaveBeenCalled();
  go.open();
  await draining;
  await vi.waitFor(() => expect(handled).toBe(200));
});

test('an output that nobody reads is bounded, and is destroyed in the end', async () => {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  const [input, output] = [new PassThrough(), new PassThrough()];
  const peer = new Peer(streamSocket(input, output), { limits: { maxBufferedBytes: 200_000 } });
  const closes = events(peer, 'close');
  for (let n = 0; n < 100; n++) peer.notify('note', ['漢'.repeat(5000)]);
  expect((await closes.next()).code).toBe(1013);
  expect(output.writableLength).toBeLessThan(220_000);
  await vi.runAllTimersAsync();
  await peer.close();
  expect([input.destroyed, output.destroyed]).toEqual([true, true]);
});

test('a failed input rejects calls with its error, after what had arrived', async () => {
  const { peer, input } = piped('lines');
  const [first, second] = [peer.request('a'), failure(peer.request('b'))];
  const cause = new Error('Broken');
  input.write(frame('lines', result(1, 'ok')));
  input.destroy(cause);
  expect(await first).toBe('ok');
  expect(await second).toMatchObject({ closeCode: 1006, closeReason: 'Broken', cause });
});

test('after the output fails, replies are still read until the input goes quiet', async () => {
  const { peer, input, output } = piped('lines');
  const [first, second] = [peer.request('a'), failure(peer.request('b'))];
  await once(output.destroy(new Error('EPIPE')), 'error');
  await new Promise(setImmediate);
  const late = failure(peer.request('c'));
  input.write(frame('lines', result(1, 'ok')));
  expect(await first).toBe('ok');
  expect(await second).toMatchObject({ closeReason: 'The output closed: EPIPE', sent: true });
  expect((await late).sent).toBe(false);
});

test('streams that are already gone close the peer', async () => {
  const [input, output] = [new PassThrough().destroy(), new PassThrough().destroy()];
  await once(output, 'close');
  const peer = new Peer(streamSocket(input, output));
  expect((await failure(peer.request('a'))).closeCode).toBe(1006);
  await peer.close();
});

test('refuses what is not a stream or a framing', () => {
  const stream = new PassThrough();
  expect(() => streamSocket(null as any, stream)).toThrow('needs a readable');
  expect(() => streamSocket(stream, new WritableStream() as any)).toThrow('needs a readable');
  expect(() => streamSocket(stream, stream, 'lines' as any)).toThrow('must be an object');
  expect(() => streamSocket(stream, stream, { framing: 'lsp' as any })).toThrow('framing must');
});

test.each(['x', ' '])('a source of %j that never waits lets the event loop run', async (byte) => {
  const total = 50_000;
  let pushed = 0;
  const input = new Readable({
    read: () => void input.push(pushed++ < total ? byte : null),
  });
  const { closes } = piped('lines', {}, input as PassThrough);
  await new Promise(setImmediate);
  await new Promise(setImmediate);
  expect(pushed).toBeLessThan(total);
  expect(await closes.next()).toMatchObject({ reason: 'The input ended' });
});
