import { expect, test } from 'vitest';
import { ConnectionClosedError } from 'wirepeer';
import {
  collect,
  error,
  failure,
  notification,
  request,
  result,
  scripted,
} from '../support/peers.js';

const event = (subscription: unknown, result: unknown) =>
  notification('news', { subscription, result });
const options = { unsubscribe: 'stop' };

test.each(['0x1', 0, 7])(
  'with the id %j no event is lost, and leaving unsubscribes',
  async (id) => {
    const { peer, send, next } = scripted();
    const events = peer.subscribe('watch', ['x'], options);
    expect(await next()).toEqual(request(1, 'watch', ['x']));
    const packet = [event(id, 'before'), event('other', 0), result(1, id), event(id, 'with')];
    send(packet.map((message) => JSON.stringify(message)).join('\n'));
    send(event(id, null));
    const seen = [];
    for await (const value of events) if (seen.push(value) === 3) break;
    expect(seen).toEqual(['before', 'with', null]);
    expect(await next()).toEqual(request(2, 'stop', [id]));
    send(error(2, 1));
  },
);

test('an abort before the reply ends the loop at once, and unsubscribes after it', async () => {
  const { peer, send, next } = scripted();
  const controller = new AbortController();
  const reading = failure(
    collect(peer.subscribe('watch', [], { ...options, signal: controller.signal })),
  );
  await next();
  controller.abort('enough');
  expect(await reading).toBe('enough');
  expect((await next()).method).toBe('$/cancelRequest');
  send(result(1, 'S'));
  expect(await next()).toEqual(request(2, 'stop', ['S']));
  send(result(2, true));
});

test.each(['after', 'before'])(
  'overflow %s the reply ends the loop with an error',
  async (when) => {
    const { peer, send, next } = scripted();
    const events = peer.subscribe('watch', [], options);
    await next();
    if (when === 'after') send(result(1, 'S'));
    for (let n = 0; n < 10_050; n++) send(event('S', n));
    if (when === 'before') await next().then(() => send(result(1, 'S')));
    expect(await next()).toEqual(request(2, 'stop', ['S']));
    send(result(2, true));
    const seen: unknown[] = [];
    await expect(collect(events, seen)).rejects.toThrow('overflowed');
    expect(seen).toEqual([...Array(when === 'after' ? 10_000 : 0).keys()]);
  },
);

test('two loops that share an id both hear it, and the last one out unsubscribes', async () => {
  const { peer, send, next, frames } = scripted();
  const [first, second] = [
    peer.subscribe('watch', [], options),
    peer.subscribe('watch', [], options),
  ];
  await frames.take(2);
  for (const frame of [result(1, 5), result(2, 5), event(5, 'a')]) send(frame);
  expect([(await first.next()).value, (await second.next()).value]).toEqual(['a', 'a']);
  await first.return!();
  send(event(5, 'b'));
  expect((await second.next()).value).toBe('b');
  expect(frames.all).toHaveLength(2);
  await second.return!();
  send(result((await next()).id, true));
});

test("a refusal, a reply with no id, the server's error and a close each end the loop", async () => {
  const { peer, send, frames } = scripted();
  const endings = [1, 2, 3, 4].map(() => failure(collect(peer.subscribe('watch', [], options))));
  send([error(1, 42), result(2, true), result(3, 'C'), result(4, 'D')]);
  send(notification('news', { subscription: 'C', error: 'Gone' }));
  await frames.take(5);
  await peer.close();
  expect(await Promise.all(endings)).toMatchObject([
    { code: 42 },
    { rule: 'subscription' },
    { message: 'Gone' },
    expect.any(ConnectionClosedError),
  ]);
  await expect(peer.subscribe('watch', [], {} as any).next()).rejects.toThrow('unsubscribe');
});

test('leaving does not end an equal subscription that is still being asked for', async () => {
  const { peer, send, frames } = scripted();
  const first = peer.subscribe('watch', [], options);
  send(result(1, 5));
  await frames.next();
  const second = peer.subscribe('watch', [], options);
  await first.return!();
  for (const frame of [result(2, 5), event(5, 'a')]) send(frame);
  expect((await second.next()).value).toBe('a');
  expect(frames.all.join()).not.toContain('stop');
});

test('a reply after the timeout is unsubscribed from', async () => {
  const { peer, send, next, frames } = scripted({ timeout: 20 });
  await expect(peer.subscribe('watch', [], options).next()).rejects.toThrow('No reply');
  await frames.take(2);
  send(result(1, 'S'));
  expect(await next()).toEqual(request(2, 'stop', ['S']));
});

test('middleware cannot reorder or withhold events', async () => {
  const { peer, send } = scripted({ middleware: [() => {}] });
  const events = peer.subscribe('watch', [], options);
  send([result(1, 'S'), event('S', 1)]);
  expect((await events.next()).value).toBe(1);
});

test('unread events are bounded in bytes too', async () => {
  const { peer, send, next } = scripted({ limits: { maxBufferedBytes: 10_000 } });
  const events = peer.subscribe('watch', [], options);
  send(result((await next()).id, 'S'));
  for (let n = 0; n < 5; n++) send(event('S', 'x'.repeat(4000)));
  send(result((await next()).id, true));
  const seen: unknown[] = [];
  await expect(collect(events, seen)).rejects.toThrow('limits.maxBufferedBytes');
  expect(seen).toHaveLength(3);
});

test('an event with a null id is delivered, and not answered', async () => {
  const { peer, send, next } = scripted({ methods: { served: () => 'thanks' } });
  const heard: unknown[] = [];
  peer.onNotification('tick', (params) => heard.push(params));
  const events = peer.subscribe('watch', [], options);
  await next();
  send({ ...event('S', 'early'), id: null });
  send([result(1, 'S'), { ...event('S', 'batched'), id: null }]);
  send(request(null, 'tick', [1]));
  send(request(null, 'served', { subscription: 'S', result: 'served' }));
  send(request(null, 'missing'));
  expect(await next()).toEqual(result(null, 'thanks'));
  expect(await next()).toEqual(error(null, -32601, 'Method not found'));
  for (const value of ['early', 'batched', 'served']) {
    expect((await events.next()).value).toBe(value);
  }
  expect(heard).toEqual([[1]]);
});
