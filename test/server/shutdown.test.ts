import { once } from 'node:events';
import { connect as dial } from 'node:net';
import { expect, test } from 'vitest';
import { bare, client, events, failure, gate, Inbox, never, server } from '../support/peers.js';

test('close refuses what is new, lets what runs finish, and then says 1001', async () => {
  const [running, finish] = [gate(), gate()];
  const started = await server({
    methods: { slow: async (_, { peer }) => (running.open(), await finish, peer.request('back')) },
  });
  const { url } = started;
  const peer = client(url, { reconnect: false, methods: { back: () => 'done' } });
  const [call, closes] = [peer.request('slow'), events(peer, 'close')];
  await running;
  const closing = Promise.all([started.close({ timeout: Infinity }), started.close()]);
  await expect(peer.request('slow')).rejects.toMatchObject({
    code: -32000,
    message: 'The server is shutting down',
  });
  await expect(bare(url)).rejects.toThrow('ECONNREFUSED');
  finish.open();
  await closing;
  expect([await call, (await closes.next()).code, started.peers.size, started.url]).toEqual([
    'done',
    1001,
    0,
    url,
  ]);
});

test('at the timeout handlers are aborted, and no silent client holds it up', async () => {
  const signals = new Inbox<AbortSignal>();
  const started = await server({
    methods: { stuck: (_, { signal }) => (signals.push(signal), never()) },
  });
  const call = failure(client(started.url).request('stuck'));
  const signal = await signals.next();
  const idle = dial(started.port, '127.0.0.1');
  (await bare(started.url)).socket.pause();
  await Promise.all([started.close({ timeout: 10 }), once(idle, 'close')]);
  expect([signal.aborted, await call]).toMatchObject([true, { closeCode: 1001, sent: true }]);
});

async function* endless() {
  yield 1;
  await never();
}

test('an idle peer goes at once, while a busy one finishes', async () => {
  const [running, finish] = [gate(), gate<string>()];
  const started = await server({ methods: { slow: () => (running.open(), finish) } });
  const [idle, busy] = [0, 1].map(() => client(started.url, { reconnect: false }));
  const call = busy!.request('slow');
  await Promise.all([idle!.ready(), running]);
  const closed = started.close({ timeout: Infinity });
  expect(await events(idle!, 'close').next()).toMatchObject({ code: 1001 });
  await expect(busy!.request('slow')).rejects.toMatchObject({ data: { retry: true } });
  finish.open('done');
  await closed;
  expect(await call).toBe('done');
});

test('streamTimeout ends plain streams, and leaves other handlers their time', async () => {
  const finish = gate<string>();
  const started = await server({ methods: { endless, slow: () => finish } });
  const peer = client(started.url, { reconnect: false, resume: true });
  const [call, stream] = [peer.request('slow'), peer.stream('endless')];
  await stream.next();
  await expect(started.close({ streamTimeout: -1 })).rejects.toThrow('streamTimeout must be');
  const closed = started.close({ timeout: Infinity, streamTimeout: 0 });
  await expect(stream.next()).rejects.toMatchObject({ code: -32000, data: undefined });
  finish.open('done');
  await closed;
  expect(await call).toBe('done');
});

test('a streamTimeout above timeout lets a stream outlast the other handlers', async () => {
  const finish = gate();
  const started = await server({
    methods: {
      never,
      async *two() {
        yield 1;
        yield await finish.then(() => 2);
      },
    },
  });
  const peer = client(started.url, { reconnect: false });
  const [call, stream] = [failure(peer.request('never')), peer.stream('two')];
  await stream.next();
  const closed = started.close({ timeout: 0, streamTimeout: Infinity });
  expect(await call).toMatchObject({ code: -32000 });
  finish.open();
  expect((await stream.next()).value).toBe(2);
  expect((await stream.next()).done).toBe(true);
  await closed;
});

test('a notification that comes during the shutdown is given time to finish', async () => {
  const [gates, signals] = [[gate(), gate()], new Inbox<AbortSignal>()];
  const started = await server({
    methods: { work: ([n], { signal }) => (signals.push(signal), gates[n]) },
  });
  const peer = client(started.url, { reconnect: false });
  const first = peer.request('work', [0]);
  await signals.next();
  const closed = started.close();
  peer.notify('work', [1]);
  const signal = await signals.next();
  gates[0]!.open();
  await first;
  gates[1]!.open();
  await closed;
  expect(signal.aborted).toBe(false);
});
