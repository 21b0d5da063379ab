import fc from 'fast-check';
import { expect, test, vi } from 'vitest';
import { type ConnectOptions, RpcError } from 'wirepeer';
import { deployment } from '../support/deploy.js';
import {
  bareServer,
  client,
  events,
  failure,
  gate,
  Inbox,
  never,
  result,
  server,
} from '../support/peers.js';
import { reconnect } from '../support/session.js';

const refusal = { code: -32000, message: 'The server is shutting down', data: { retry: true } };

async function deploy(options: ConnectOptions = {}) {
  const ran = new Inbox<string>();
  const finish = gate();
  const setup = await deployment((name) => ({
    methods: {
      note: ([n]) => (ran.push(`${name} ${n}`), n),
      slow: () => (ran.push(`${name} slow`), finish),
      async *quiet(_, { cursor }) {
        ran.push(`${name} quiet ${cursor}`);
        yield await never();
      },
      async *items() {
        ran.push(`${name} items`);
        yield name;
      },
    },
  }));
  const peer = client(setup.link.url, { resume: true, reconnect, ...options });
  await peer.ready();
  return { ...setup, ran, finish, peer };
}

test('refused calls, and those after them, run once and in order on the next server', async () => {
  const { peer, ran, finish, retire } = await deploy();
  const slow = peer.request('slow');
  await ran.next();
  const retired = retire();
  const frames = events(peer, 'frame');
  const early = [
    peer.request('note', [1]),
    peer.batch().request('note', [2]).notify('note', ['once']).send(),
  ];
  const stream = peer.stream('items');
  while (!(await frames.next()).text.includes('retry'));
  const late = peer.request('note', [3]);
  peer.notify('note', [4]);
  const controller = new AbortController();
  const aborted = failure(peer.request('note', ['aborted'], { signal: controller.signal }));
  controller.abort('enough');
  finish.open();
  await Promise.all([slow, retired, aborted]);
  expect(await Promise.all([...early, late])).toEqual([1, [{ status: 'fulfilled', value: 2 }], 3]);
  expect((await stream.next()).value).toBe('new');
  await stream.next();
  expect(await ran.take(6)).toEqual(['old once', 'new 1', 'new 2', 'new items', 'new 3', 'new 4']);
});

test('calls and notifications that cross the close on the wire are sent again', async () => {
  const { peer, ran, retire } = await deploy();
  peer.notify('note', [1]);
  await ran.next();
  const controller = new AbortController();
  const aborted = failure(peer.request('note', ['aborted'], { signal: controller.signal }));
  const call = peer.request('note', [2]);
  peer.notify('note', [3]);
  peer.notify('note', [4]);
  controller.abort();
  await Promise.all([retire(), aborted, call]);
  await peer.request('note', [5]);
  expect(ran.all).toEqual(['old 1', 'new 2', 'new 3', 'new 4', 'new 5']);
});

test('whenever the server closes, every message of a steady client runs once, in order', async () => {
  await fc.assert(
    fc.asyncProperty(fc.integer({ min: 0, max: 60 }), fc.boolean(), async (closeAt, isBusy) => {
      const { peer, ran, finish, retire } = await deploy();
      const work: unknown[] = isBusy ? [peer.request('slow')] : [];
      for (let n = 0; n < 80; n++) {
        if (n === closeAt) work.push(retire());
        if (n === closeAt + 10) finish.open();
        work.push(peer.request('note', [n]));
        if (n % 3 === 0) await new Promise(setImmediate);
      }
      await Promise.all(work);
      const notes = ran.all.map((line) => Number(line.slice(4))).filter((n) => n >= 0);
      expect(notes).toEqual([...Array(80).keys()]);
    }),
    { seed: 16, numRuns: 20 },
  );
});

test('a held call still times out, and is "not sent" if the peer closes', async () => {
  const { peer, ran, finish, link, retire } = await deploy();
  const slow = failure(peer.request('slow'));
  await ran.next();
  link.up = false;
  const retired = retire();
  const held = failure(peer.request('note', [1]));
  await expect(peer.request('note', [2], { timeout: 200 })).rejects.toThrow('No reply');
  await peer.close();
  expect(await held).toMatchObject({ name: 'ConnectionClosedError', sent: false });
  finish.open();
  await Promise.all([slow, retired]);
  expect(ran.all).toEqual(['old slow']);
});

/** A server played by hand, which has given the client a session. */
async function scriptedSession() {
  const { url, connections } = await bareServer();
  const peer = client(url, { resume: true, reconnect, heartbeat: false, timeout: Infinity });
  const accept = async () => {
    const end = await connections.next();
    const { id } = await end.next();
    end.send(result(id, { token: 't', window: 1000, ackBytes: 1e6, received: 0 }));
    return end;
  };
  return { peer, accept, end: await accept() };
}

test('with no last ack, what came before the refusal may have run, and is not repeated', async () => {
  const { peer, accept, end } = await scriptedSession();
  const [before, ...held] = ['a', 'b', 'c'].map((name) => peer.request(name));
  await end.frames.take(3);
  end.send({ jsonrpc: '2.0', id: 2, error: refusal });
  end.socket.close(1001);
  await expect(before).rejects.toMatchObject({ sent: true });
  const next = await accept();
  for (const method of ['b', 'c']) {
    const call = await next.next();
    expect(call.method).toBe(method);
    next.send(result(call.id, method));
  }
  expect(await Promise.all(held)).toEqual(['b', 'c']);
});

test('a hold ends after 30 s if the connection stays', async () => {
  const { peer, end } = await scriptedSession();
  await peer.ready();
  const frames = events(peer, 'frame');
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  const call = peer.request('a');
  end.send({ jsonrpc: '2.0', id: (await end.next()).id, error: refusal });
  await frames.take(2);
  vi.advanceTimersByTime(30_000);
  let again;
  while ((again = await end.next()).method !== 'a');
  end.send(result(again.id, 'done'));
  expect(await call).toBe('done');
  await peer.close();
});

test("a handler's own -32000, or another server's refusal that it passes on, is not held", async () => {
  const started = await server({
    methods: {
      fail: ([message]) => Promise.reject(new RpcError(-32000, message, { retry: true })),
    },
  });
  const peer = client(started.url, { resume: true });
  await expect(peer.request('fail', ['Busy'])).rejects.toMatchObject({ data: { retry: true } });
  await expect(peer.request('fail', [refusal.message])).rejects.toMatchObject({ data: undefined });
});

test('the end of a quiet tracked stream does not make a later, running call run again', async () => {
  const { peer, ran, retire } = await deploy();
  const stream = peer.stream('quiet', [], { cursor: 'a' });
  const slow = failure(peer.request('slow'));
  await ran.take(2);
  await retire({ timeout: 0 });
  await peer.request('note', [1]);
  expect(ran.all).toEqual(['old quiet a', 'old slow', 'new quiet a', 'new 1']);
  expect(await slow).toMatchObject({ closeCode: 1001, sent: true });
  await stream.return!();
});

test('a held stream still times out, though the server that refused it sent a start', async () => {
  const { peer, ran, finish, link, retire } = await deploy({ timeout: 200 });
  const slow = peer.request('slow', [], { timeout: Infinity });
  await ran.next();
  link.up = false;
  const retired = retire({ timeout: Infinity });
  await expect(peer.stream('items').next()).rejects.toThrow('No reply');
  finish.open();
  await Promise.all([slow, retired]);
});
