import { expect, test, vi } from 'vitest';
import { ConnectionClosedError } from 'wirepeer';
import { pass, simulated } from '../support/fake-socket.js';
import { bareServer, client, error, failure, notification, result } from '../support/peers.js';

const event = (subscription: unknown, result: unknown) =>
  notification('news', { subscription, result });

test('a subscription that is cut before its first answer is renewed', async () => {
  const { url, connections } = await bareServer();
  const onGap = vi.fn();
  const peer = client(url, { reconnect: { minDelay: 1 } });
  const events = peer.subscribe('watch', ['x'], { unsubscribe: 'stop', onGap });
  const first = await connections.next();
  await first.next();
  first.socket.terminate();
  const second = await connections.next();
  const { id, params } = await second.next();
  second.send([result(id, 'S'), event('S', 1)]);
  expect([params, (await events.next()).value, onGap.mock.calls.length]).toEqual([['x'], 1, 1]);
});

test('it throws if no connection follows that cut', async () => {
  const { url, connections } = await bareServer();
  const events = client(url, { reconnect: false }).subscribe('watch', [], { unsubscribe: 'stop' });
  const first = await connections.next();
  await first.next();
  first.socket.terminate();
  expect(await failure(events.next())).toBeInstanceOf(ConnectionClosedError);
});

/** A subscription under virtual time, whose renewal has just been sent on a second connection. */
async function renewing() {
  const { peer, sockets, redial } = simulated({ heartbeat: false });
  const onGap = vi.fn();
  const events = peer.subscribe('watch', [], { unsubscribe: 'stop', onGap });
  await pass(0);
  sockets[0]!.open();
  await pass(0);
  sockets[0]!.receive(result(1, 'S'));
  async function reconnect() {
    sockets.at(-1)!.drop();
    (await redial()).open();
    await pass(0);
  }
  await reconnect();
  const requests = () => sockets.at(-1)!.sent.filter(({ method }) => method === 'watch');
  const answer = (members: object) =>
    sockets.at(-1)!.receive({ jsonrpc: '2.0', id: requests().at(-1).id, ...members });
  /** Lets time pass until the next request, and returns how long that took. */
  async function retry() {
    const [count, start] = [requests().length, Date.now()];
    while (requests().length === count && vi.getTimerCount() > 0) {
      await vi.advanceTimersToNextTimerAsync();
    }
    return Date.now() - start;
  }
  return { peer, sockets, events, onGap, requests, answer, retry, reconnect };
}

const LIMITED = { error: { code: -32005, message: 'No' } };

test.each([
  LIMITED.error,
  { code: 429, message: 'No' },
  { code: -32029, message: 'Rate limit exceeded' },
  { code: -32000, message: 'Too many requests' },
  'rate limited',
])('a renewal that is refused with %j is sent again, ever later', async (refusal) => {
  const { sockets, events, onGap, answer, retry } = await renewing();
  for (const longest of [500, 1000, 2000, 4000]) {
    answer({ error: refusal });
    const waited = await retry();
    expect(waited).toBeGreaterThanOrEqual(longest / 2);
    expect(waited).toBeLessThanOrEqual(longest);
  }
  expect(onGap).not.toHaveBeenCalled();
  answer({ result: 'T' });
  sockets[1]!.receive(event('T', 1));
  expect([(await events.next()).value, onGap.mock.calls.length]).toEqual([1, 1]);
});

test.each([{ retryAfter: 20_000 }, { backoff_seconds: 20 }, { rate: { backoff_seconds: 20 } }])(
  'it waits as long as %j asks',
  async (data) => {
    const { answer, retry } = await renewing();
    answer({ error: { ...LIMITED.error, data } });
    expect(await retry()).toBeGreaterThan(20_000);
    answer({ result: 'T' });
  },
);

test('a renewal that times out is sent again, and its late answer is unsubscribed from', async () => {
  const { sockets, requests, answer, retry } = await renewing();
  await retry();
  sockets[1]!.receive(result(requests()[0].id, 'late'));
  answer({ result: 'T' });
  const { id, ...last } = sockets[1]!.sent.at(-1);
  expect(last).toMatchObject({ method: 'stop', params: ['late'] });
  sockets[1]!.receive(result(id, true));
});

test('any other refusal ends the loop, and so does a limit that never lifts', async () => {
  const refused = await renewing();
  refused.answer(error(2, 401));
  expect(await failure(refused.events.next())).toMatchObject({ code: 401 });

  const { events, requests, answer, retry } = await renewing();
  for (let n = 0; n <= 20; n++) {
    answer(LIMITED);
    await retry();
  }
  expect(await failure(events.next())).toMatchObject({ code: -32005 });
  expect(requests()).toHaveLength(21);
});

test('a new connection during the wait renews it once', async () => {
  const { requests, answer, reconnect } = await renewing();
  answer({ error: { ...LIMITED.error, data: { retryAfter: 20_000 } } });
  await reconnect();
  answer({ result: 'T' });
  await pass(60_000);
  expect(requests()).toHaveLength(1);
});

test.each(['leaving', 'closing'])('%s during the wait stops it', async (how) => {
  const { peer, events, requests, answer } = await renewing();
  answer(LIMITED);
  await (how === 'leaving' ? events.return!() : peer.close());
  await pass(60_000);
  expect(requests()).toHaveLength(1);
});

test('a renewal that a closing server refuses is sent again on the next', async () => {
  const { sockets, events, answer, reconnect } = await renewing();
  const message = 'The server is shutting down';
  answer({ error: { code: -32000, message, data: { retry: true } } });
  await reconnect();
  answer({ result: 'T' });
  sockets.at(-1)!.receive(event('T', 1));
  expect((await events.next()).value).toBe(1);
});
