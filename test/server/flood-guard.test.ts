import { expect, test } from 'vitest';
import type { Peer } from 'wirepeer';
import {
  bare,
  bareServer,
  client,
  events,
  never,
  request,
  result,
  server,
} from '../support/peers.js';

test('a few invalid frames are answered, and a flood closes with 1008', async () => {
  const { send, next, frames, closed } = await bare((await server()).url);
  for (let n = 0; n < 1000; n++) send('x');
  await frames.take(1000);
  send(request(1, 'rpc.ping'));
  expect(await next()).toEqual(result(1, 'pong'));
  for (let n = 0; n < 10_000; n++) send(result(n, 'stray'));
  expect(await closed).toEqual({ code: 1008, reason: expect.stringContaining('stray replies') });
});

test('invalid frames count against maxCallsPerSecond', async () => {
  const { send, frames } = await bare((await server({ limits: { maxCallsPerSecond: 1 } })).url);
  send('x');
  send(request(1, 'm'));
  expect((await frames.take(2))[1]).toContain('maxCallsPerSecond');
});

test('a client stays with a server that floods it with such frames', async () => {
  const { url, connections } = await bareServer();
  const call = client(url, { reconnect: false }).request('m');
  const { send, next } = await connections.next();
  const { id } = await next();
  for (let n = 0; n < 5000; n++) send(result('stray', 0));
  send(result(id, 'still here'));
  expect(await call).toBe('still here');
});

test('late replies to any number of cancelled requests are no flood', async () => {
  const started = await server();
  const joins = events<Peer>(started, 'connection');
  client(started.url, { methods: { never }, limits: { maxConcurrent: Infinity } });
  const remote = await joins.next();
  const controller = new AbortController();
  const { signal } = controller;
  const calls = Array.from({ length: 20_000 }, () => remote.request('never', [], { signal }));
  controller.abort();
  await Promise.allSettled(calls);
  expect(await remote.request('rpc.ping')).toBe('pong');
});
