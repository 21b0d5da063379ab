import { expect, test } from 'vitest';
import { serverSettings } from '../src/server/options.js';
import { rhythmOf } from '../src/transport/heartbeat.js';
import { bareServer, client } from './support/peers.js';

const MIB = 2 ** 20;

test('the defaults are those of the reference', () => {
  expect(serverSettings({ port: 0 })).toMatchObject({
    timeout: 30_000,
    version: '2.0',
    limits: {
      maxMessageBytes: 10 * MIB,
      maxBatch: 1000,
      maxDepth: 256,
      maxConcurrent: 10_000,
      maxCallsPerSecond: Infinity,
      maxBufferedBytes: 64 * MIB,
    },
    maxConnections: 100_000,
    rhythm: rhythmOf({ interval: 15_000, timeout: 10_000 }),
    resume: { window: 60_000, maxBytes: 4 * MIB },
    http: undefined,
    discover: undefined,
  });
});

test('a client takes messages of up to 100 MiB', async () => {
  const { url, connections } = await bareServer();
  client(url, { reconnect: false });
  const { socket, closed } = await connections.next();
  socket.send(Buffer.alloc(100 * MIB + 1));
  expect(await closed).toEqual({
    code: 1009,
    reason: `Over limits.maxMessageBytes (${100 * MIB})`,
  });
});
