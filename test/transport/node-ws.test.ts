import { describe, expect, test } from 'vitest';
import { Peer } from 'wirepeer';
import { closing } from '../support/cleanup.js';
import { bare, type Bare, bareServer, client, events, server } from '../support/peers.js';

/** A frame as a client sends it, with a mask of zeros. */
const masked = (first: number, payload: number[] = []) => [
  first,
  0x80 | payload.length,
  0,
  0,
  0,
  0,
  ...payload,
];
const writeBytes = ({ socket }: Bare, bytes: number[]) =>
  (socket as any)._socket.write(Buffer.from(bytes));

describe('when ws refuses a frame, the code that it sent is reported', () => {
  test.each([
    ['invalid UTF-8', 1007, masked(0x81, [0xff])],
    ['invalid UTF-8 in a close reason', 1007, masked(0x88, [3, 232, 0xff])],
    ['an overlong ping', 1002, [0x89, 0xfe, 0, 126]],
    ['a fragmented ping', 1002, masked(0x09)],
    ['a reserved opcode', 1002, masked(0x83)],
    ['RSV1', 1002, masked(0xc1)],
    ['RSV2', 1002, masked(0xa1)],
    ['a reserved close code', 1002, masked(0x88, [3, 237])],
    ['no mask', 1002, [0x81, 0]],
    ['a length over maxPayload', 1009, [0x81, 0xff, 0, 0, 0, 1, 0, 0, 0, 0]],
    ['a length over 2^53', 1009, [0x81, 0xff, 0x7f, 0, 0, 0, 0, 0, 0, 0]],
    [
      'too many fragments',
      1008,
      [masked(0x01, [32]), ...Array(20_000).fill(masked(0, [32]))].flat(),
    ],
  ])('by a server, for %s', async (_, code, bytes) => {
    const started = await server();
    const other = await bare(started.url);
    const closes = events([...started.peers][0]!, 'close');
    writeBytes(other, bytes);
    expect([(await other.closed).code, (await closes.next()).code]).toEqual([code, code]);
  });

  test.each([
    ['invalid UTF-8', 1007, [0x81, 1, 0xff]],
    ['an overlong ping', 1002, [0x89, 126, 0, 126]],
    ['a mask', 1002, masked(0x81)],
    ['too many fragments', 1008, [[0x01, 1, 32], ...Array(20_000).fill([0, 1, 32])].flat()],
  ])('by a client, for %s, and it tries again', async (_, code, bytes) => {
    const { url, connections } = await bareServer();
    const peer = client(url);
    const retries = events(peer, 'reconnecting');
    await peer.ready();
    const other = await connections.next();
    writeBytes(other, bytes);
    const { cause } = await retries.next();
    expect([(await other.closed).code, cause.closeCode]).toEqual([code, code]);
  });

  test('for a frame that does not inflate', async () => {
    const { url, connections } = await bareServer({ perMessageDeflate: true });
    const closes = events(closing(new Peer((await bare(url)).socket)), 'close');
    const other = await connections.next();
    writeBytes(other, [0xc1, 2, 0xff, 0xff]);
    expect([(await other.closed).code, (await closes.next()).code]).toEqual([1007, 1007]);
  });
});
