import { getEventListeners } from 'node:events';
import { setTimeout as delay } from 'node:timers/promises';
import { expect, test, vi } from 'vitest';
import { ConnectionClosedError, type Context, TimeoutError } from 'wirepeer';
import {
  error,
  events,
  failure,
  gate,
  Inbox,
  never,
  notification,
  pair,
  request,
  result,
  scripted,
} from '../support/peers.js';

const cancel = (id: unknown) => notification('$/cancelRequest', { id });

test('abort and timeout reject at once and cancel; the late reply is harmless', async () => {
  const { peer, frames, send } = scripted();
  const faults = events(peer, 'protocolError');
  const controller = new AbortController();
  const aborted = failure(peer.request('a', [], { signal: controller.signal }));
  controller.abort('enough');
  expect(await aborted).toBe('enough');
  await expect(peer.request('b', [], { timeout: 1 })).rejects.toThrow(TimeoutError);
  expect((await frames.take(4)).map((text) => JSON.parse(text))).toEqual([
    request(1, 'a', []),
    cancel(1),
    request(2, 'b', []),
    cancel(2),
  ]);
  const last = peer.request('c');
  send([result(1, 'late'), error(2, -32800), result(3, 'C')]);
  expect([await last, faults.all]).toEqual(['C', []]);
});

test('a signal that is already aborted sends nothing', async () => {
  const { peer, frames } = scripted();
  const signal = AbortSignal.abort('no');
  await expect(peer.request('a', [], { signal })).rejects.toBe('no');
  await expect(peer.batch().request('a').send({ signal })).rejects.toBe('no');
  await expect(peer.stream('a', [], { signal }).next()).rejects.toBe('no');
  await expect(peer.subscribe('a', [], { signal, unsubscribe: 'b' }).next()).rejects.toBe('no');
  expect(frames.all).toEqual([]);
});

test('aborting a batch cancels each of its requests', async () => {
  const { peer, next } = scripted();
  const controller = new AbortController();
  const batch = failure(peer.batch().request('a').request('b').send({ signal: controller.signal }));
  await next();
  controller.abort('enough');
  expect([await batch, await next(), await next()]).toEqual(['enough', cancel(1), cancel(2)]);
});

test('a cancelled request is answered once, and its handler may stop by throwing', async () => {
  const finish = gate<string>();
  const { peer, send, next } = scripted({
    methods: { deaf: () => finish, heeds: (_, { signal }) => delay(60_000, 0, { signal }) },
  });
  const errors = events(peer, 'error');
  for (const frame of [
    request(0, 'deaf'),
    request('0', 'heeds'),
    cancel('0'),
    cancel(0),
    cancel(0),
    cancel(9),
  ])
    send(frame);
  expect([await next(), await next()]).toMatchObject([
    { id: '0', error: { code: -32800 } },
    { id: 0, error: { code: -32800 } },
  ]);
  finish.open('late');
  send(request(1, 'deaf'));
  expect([await next(), errors.all]).toEqual([result(1, 'late'), []]);
});

test('a cancel tells big ids apart', async () => {
  const { send, frames } = scripted({ methods: { never } });
  for (const id of ['9007199254740992', '9007199254740993'])
    send(`{"jsonrpc":"2.0","id":${id},"method":"never"}`);
  send('{"jsonrpc":"2.0","method":"$/cancelRequest","params":{"id":9007199254740992}}');
  expect(await frames.next()).toContain('"id":9007199254740992,');
});

test.each(['cancel', 'close'])('context.signal fires on %s, read before or after', async (how) => {
  const contexts = new Inbox<Context>();
  const { peer, send, next } = scripted({
    methods: { wait: (_, context) => (contexts.push(context), never()) },
  });
  send([request(1, 'wait'), request(2, 'wait')]);
  const [early, late] = await contexts.take(2);
  const fired = vi.fn();
  early!.signal.addEventListener('abort', fired);
  if (how === 'close') await peer.close();
  else await (send([cancel(1), cancel(2)]), next());
  expect(fired).toHaveBeenCalledOnce();
  expect(late!.signal.reason).toEqual(
    how === 'close' ? expect.any(ConnectionClosedError) : expect.objectContaining({ code: -32800 }),
  );
});

test('ten thousand calls on one signal leave no listener and print no warning', async () => {
  const warn = vi.spyOn(process, 'emitWarning');
  const { signal } = new AbortController();
  const callers = Array.from({ length: 20 }, () => pair({ methods: { a() {} } }).caller);
  const calls = Array.from({ length: 10_000 }, (_, n) =>
    callers[n % 20]!.request('a', [], { signal }),
  );
  expect(getEventListeners(signal, 'abort')).toHaveLength(1);
  await Promise.all(calls);
  expect(getEventListeners(signal, 'abort')).toEqual([]);
  expect(warn).not.toHaveBeenCalled();
});

test('cancelling works under 1.0, and where requests must have ids', async () => {
  const stopped = gate<unknown>();
  const { caller } = pair(
    {
      version: '1.0',
      validation: { request: { requireIdMember: true } },
      methods: {
        wait: (_, { signal }) => (signal.addEventListener('abort', stopped.open), stopped),
      },
    },
    { version: '1.0' },
  );
  await expect(caller.request('wait', [], { timeout: 1 })).rejects.toThrow(TimeoutError);
  await stopped;
});
