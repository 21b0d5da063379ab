import { once } from 'node:events';
import { createServer } from 'node:net';
import { afterAll, describe, expect, test, vi } from 'vitest';
import type { Peer } from 'wirepeer';
import { liveResources, pendingCalls } from './support/leaks.js';
import { failure, scripted } from './support/peers.js';
import { findProgram } from './support/programs.js';

test('the harness sees a pending call, and its timer', async () => {
  const { peer } = scripted();
  const call = failure(peer.request('unanswered'));
  expect(await pendingCalls(0)).toEqual(['1 pending call(s)']);
  expect(await liveResources(0)).toEqual([expect.stringMatching(/^timer .*timeouts/)]);
  await peer.close();
  await call;
});

test.each<[string, (peer: Peer) => Promise<unknown>]>([
  ['a call with no timeout', (peer) => peer.request('a', [], { timeout: Infinity })],
  ['a batch', (peer) => peer.batch().request('a').send()],
  ['a stream', (peer) => peer.stream('a').next()],
  ['a subscription', (peer) => peer.subscribe('a', [], { unsubscribe: 'b' }).next()],
])('the harness sees %s that is pending', async (_, start) => {
  const { peer } = scripted();
  const outcome = failure(start(peer));
  expect(await pendingCalls(0)).toEqual(['1 pending call(s)']);
  await peer.close();
  await outcome;
});

test('the harness sees an unreferenced timer and a socket', async () => {
  const timer = setInterval(() => {}, 1000).unref();
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const found = await liveResources(0);
  clearInterval(timer);
  server.close();
  expect(found).toEqual([expect.stringMatching(/^timer/), expect.stringMatching(/^socket/)]);
});

describe('a test that leaves a call pending', () => {
  let errors: unknown;

  test.fails('fails', ({ onTestFinished }) => {
    onTestFinished(({ task }) => void (errors = task.result?.errors));
    scripted()
      .peer.request('unanswered')
      .catch(() => {});
  });

  // `test.fails` accepts any error, so check here that the leak was the only one.
  afterAll(() => {
    expect(errors).toMatchObject([
      {
        message: expect.stringContaining('left behind'),
        actual: expect.stringContaining('1 pending call(s)'),
      },
    ]);
  });
});

test('a missing program is a notice, but under CI a failure', () => {
  const write = vi.spyOn(process.stderr, 'write').mockReturnValue(true);
  vi.stubEnv('CI', '');
  expect(findProgram(['no-such-program'], 'get it')).toBeUndefined();
  expect(write).toHaveBeenCalledWith(expect.stringMatching(/Left out.*get it/));
  vi.stubEnv('CI', 'true');
  expect(() => findProgram(['no-such-program'], 'get it')).toThrow('get it');
  vi.unstubAllEnvs();
});
