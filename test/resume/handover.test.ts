// A client with resume goes on to the next server at once, while the old one finishes what it runs.

import { setTimeout as delay } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { type ConnectOptions, type Peer, tracked } from 'wirepeer';
import type { Backplane, BackplaneListener, ServeOptions } from 'wirepeer/server';
import { deployment } from '../support/deploy.js';
import {
  bare,
  bareServer,
  client,
  collect,
  events,
  failure,
  gate,
  Inbox,
  never,
  notification,
  request,
  result,
  server,
} from '../support/peers.js';
import { reconnect } from '../support/session.js';

/** A client whose first server is busy with a long stream, until `finish` is opened. */
async function busy(options: ConnectOptions = {}, serverOptions: ServeOptions<any, any> = {}) {
  const finish = gate();
  const ran = new Inbox<string>();
  const optionsFor = (name: string): ServeOptions<any, any> => ({
    ...serverOptions,
    methods: {
      where: () => name,
      note: ([n]) => void ran.push(`${name} ${n}`),
      slow: () => finish.then(() => name),
      async *answer(_, { peer }) {
        yield name;
        await finish;
        yield await peer.request('approve');
      },
      async *feed(_, { cursor }) {
        yield tracked(name, `${name} after ${cursor}`);
        await never();
      },
      subscribe: () => 'same id',
    },
  });
  const setup = await deployment(optionsFor);
  const methods = { approve: () => 'approved' };
  const peer = client(setup.link.url, { resume: true, reconnect, methods, ...options });
  const answer = peer.stream('answer');
  await answer.next();
  const [oldWire, opens] = [setup.link.wire, events(peer, 'open')];
  const retire = () => setup.retire({ timeout: Infinity });
  return { ...setup, optionsFor, peer, answer, oldWire, opens, ran, finish, retire };
}

test('new calls go to the next server, and a stream finishes on the old with its callback', async () => {
  const { peer, answer, opens, finish, retire } = await busy();
  const [states, retries] = [events(peer, 'state'), events(peer, 'reconnecting')];
  const retired = retire();
  expect(await peer.request('where')).toBe('new');
  finish.open();
  expect(await collect(answer)).toEqual(['approved']);
  await retired;
  expect(await peer.request('where')).toBe('new');
  expect(states.all).toEqual(['reconnecting', 'open']);
  expect(opens.all).toEqual([{ resumed: false }]);
  expect(retries.all).toMatchObject([{ attempt: 1, delay: 0, cause: { closeCode: 1001 } }]);
});

test('a tracked stream goes on from its cursor while the old server is still busy', async () => {
  const { peer, answer, retire } = await busy();
  const feed = peer.stream('feed');
  await feed.next();
  const retired = retire();
  expect((await feed.next()).value).toBe('new after old');
  await Promise.all([feed.return!(), answer.return!(), retired]);
});

test('calls that cross the notice on the wire keep their order', async () => {
  const { peer, answer, ran, retire } = await busy();
  const retired = retire();
  const calls = [];
  for (let n = 0; n < 30; n++) {
    calls.push(peer.request('note', [n]));
    await new Promise(setImmediate);
  }
  await Promise.all([...calls, answer.return!(), retired]);
  expect(ran.all).toEqual(calls.map((_, n) => `new ${n}`));
});

test('an entry that is refused in a batch with a running one is sent on when that is answered', async () => {
  const ballast = ['x'.repeat(1200)];
  const limits = { maxInFlightBytes: 2000 };
  const { peer, answer, opens, finish, retire } = await busy({}, { limits });
  const batch = peer.batch().request('slow', ballast).request('where', ballast).send();
  await peer.request('rpc.ping');
  const retired = retire();
  await opens.next();
  expect(await peer.request('where')).toBe('new');
  finish.open();
  expect(await batch).toMatchObject([{ value: 'old' }, { value: 'new' }]);
  await Promise.all([collect(answer), retired]);
});

test('broadcasts and rooms leave out the old connection, which can still be named', async () => {
  const { peer, answer, old, next, opens, retire } = await busy();
  const heard = new Inbox();
  peer.onNotification('say', ([text]) => heard.push(text));
  const [oldPeer] = old.peers as Set<Peer>;
  await old.room('team').join(oldPeer!);
  const retired = retire();
  await opens.next();
  await next.room('team').join([...next.peers][0]!);
  for (const each of [old, next]) {
    each.broadcast('say', ['all']);
    each.room('team').notify('say', ['room']);
  }
  old.peer(oldPeer!.id).notify('say', ['by id']);
  expect((await heard.take(3)).sort()).toEqual(['all', 'by id', 'room']);
  expect(await old.room('team').members()).toEqual([]);
  await Promise.all([answer.return!(), retired]);
  expect(heard.all).toHaveLength(3);
});

test('a broadcast that is still on its way to the next server is not heard there again', async () => {
  const nodes = new Set<BackplaneListener>();
  const backplane: Backplane = {
    connect: async (listener) => (
      nodes.add(listener),
      {
        subscribe: async () => {},
        unsubscribe: async () => {},
        close: async () => {},
        async publish(channel, message) {
          await delay(100);
          for (const node of nodes) node.onMessage(channel, message);
          return nodes.size;
        },
      }
    ),
  };
  const { peer, answer, old, opens, retire } = await busy({}, { backplane });
  const heard = new Inbox();
  peer.onNotification('say', ([text]) => heard.push(text));
  old.broadcast('say', ['first']);
  const retired = retire();
  await opens.next();
  old.broadcast('say', ['second']);
  expect(await heard.take(2)).toEqual(['first', 'second']);
  await Promise.all([answer.return!(), retired]);
});

test('a subscription is renewed on the next server, and hears no more of the old', async () => {
  const { peer, answer, old, next, retire } = await busy();
  const gaps = new Inbox<void>();
  const updates = peer.subscribe('subscribe', [], { unsubscribe: 'where', onGap: gaps.push });
  await peer.request('where');
  const [oldPeer] = old.peers as Set<Peer>;
  const retired = retire();
  await gaps.next();
  oldPeer!.notify('update', { subscription: 'same id', result: 'old' });
  await oldPeer!.request('approve');
  next.broadcast('update', { subscription: 'same id', result: 'new' });
  expect((await updates.next()).value).toBe('new');
  await Promise.all([updates.return!(), answer.return!(), retired]);
});

test('with no next server the state is reconnecting, and running calls still finish', async () => {
  const { peer, answer, link, finish, retire } = await busy({
    reconnect: { ...reconnect, maxAttempts: 2 },
  });
  const retries = events(peer, 'reconnecting');
  link.up = false;
  const retired = retire();
  const waiting = peer.request('where');
  await retries.take(3);
  // More than `maxAttempts` have time to fail, and the peer must not give up over them.
  await peer.request('where', [], { timeout: 100 }).catch(() => {});
  expect(peer.state).toBe('reconnecting');
  link.up = true;
  finish.open();
  expect(await collect(answer)).toEqual(['approved']);
  await retired;
  expect(await waiting).toBe('new');
});

describe('a cut', () => {
  test('of the old connection fails only what ran there', async () => {
    const { peer, answer, old, oldWire, opens, retire } = await busy();
    const retired = retire();
    await opens.next();
    oldWire.cut();
    expect(await failure(answer.next())).toMatchObject({ closeCode: 1006, sent: true });
    expect([await peer.request('where'), opens.all.length]).toEqual(['new', 1]);
    await Promise.all([...[...old.peers].map((each) => each.close()), retired]);
  });

  test('of the new connection is resumed, and the old one is not disturbed', async () => {
    const { answer, link, opens, finish, retire } = await busy();
    const retired = retire();
    await opens.next();
    link.wire.cut();
    expect(await opens.next()).toEqual({ resumed: true });
    finish.open();
    expect(await collect(answer)).toEqual(['approved']);
    await retired;
  });

  test('that nobody notices holds new calls for a moment only', async () => {
    const { peer, answer, old, oldWire, retire } = await busy();
    peer.once('state', () => oldWire.freeze());
    const states = events(peer, 'state');
    const retired = retire();
    await states.next();
    expect(await peer.request('where')).toBe('new');
    oldWire.cut();
    await failure(answer.next());
    await Promise.all([...[...old.peers].map((each) => each.close()), retired]);
  });
});

test('a second deploy during the first leaves two connections to finish', async () => {
  const { peer, answer, link, next, optionsFor, finish, retire } = await busy();
  const first = retire();
  const second = peer.stream('answer');
  expect((await second.next()).value).toBe('new');
  link.port = (await server(optionsFor('third'))).port;
  const retired = [first, next.close({ timeout: Infinity })];
  expect(await peer.request('where')).toBe('third');
  finish.open();
  expect([await collect(answer), await collect(second)]).toEqual([['approved'], ['approved']]);
  await Promise.all(retired);
});

test('a running call is not sent again when an older one, which came after it, is refused', async () => {
  const { url, connections } = await bareServer();
  const peer = client(url, { resume: true, reconnect, heartbeat: false });
  const refusal = { code: -32000, message: 'The server is shutting down', data: { retry: true } };
  const refuse = (id: unknown) => ({ jsonrpc: '2.0', id, error: refusal });
  async function accept() {
    const end = await connections.next();
    const grant = { token: 't', window: 1000, ackBytes: 1e6, received: 0 };
    end.send(result((await end.next()).id, grant));
    return end;
  }
  void failure(peer.request('older'));
  const first = await accept();
  const { id } = await first.next();
  first.send(notification('rpc.goaway', []));
  first.send(result((await first.next()).id, null));

  const second = await accept();
  const running = failure(peer.request('running', [], { timeout: 1000 }));
  await second.next();
  first.send(refuse(id));
  second.send(refuse((await second.next()).id));
  second.socket.close(1001);
  expect(await running).toMatchObject({ closeCode: 1001, sent: true });
  await peer.close();
});

test('a next server that is busy is tried beyond maxAttempts while the old one runs a call', async () => {
  let [logins, failures] = [0, 4];
  const { peer, answer, next, finish, retire } = await busy(
    { credentials: 'token', reconnect: { ...reconnect, maxAttempts: 1 } },
    { login: () => (logins++ > 0 && failures-- > 0 ? Promise.reject(new Error('Down')) : {}) },
  );
  next.on('error', () => {});
  const retired = retire();
  expect(await peer.request('where')).toBe('new');
  finish.open();
  expect(await collect(answer)).toEqual(['approved']);
  await retired;
});

describe('after the old server has refused a renewal', () => {
  /** Only the first login expires, and only the next server takes the token that follows it. */
  async function refusedByOld() {
    const asked: boolean[] = [];
    const handedOver = gate();
    let logins = 0;
    const setup = await busy(
      { credentials: ({ refused }) => (asked.push(refused) > 1 ? 'new key' : 'old key') },
      {
        async login(token, { request }) {
          if (logins++ === 0) return { expiresAt: Date.now() + 1500 };
          if (request.socket.localPort === setup.next.port) return { token };
          return handedOver.then(() => false);
        },
        expiresAt: (data) => data.expiresAt,
      },
    );
    const retired = setup.retire();
    await setup.opens.next();
    handedOver.open();
    expect(await failure(setup.answer.next())).toMatchObject({ closeCode: 4401 });
    await retired;
    return { ...setup, asked };
  }

  test('a cut of the new connection is resumed with the same credentials', async () => {
    const { peer, link, asked } = await refusedByOld();
    link.wire.cut();
    expect(await peer.request('where')).toBe('new');
    expect(asked).not.toContain(true);
  });

  test("a 4401 of the next server's own code is final", async () => {
    const { peer, next, asked } = await refusedByOld();
    const closes = events(peer, 'close');
    await [...next.peers][0]!.close(4401, 'Signed out');
    expect(await closes.next()).toEqual({ code: 4401, reason: 'Signed out' });
    expect(asked).not.toContain(true);
  });
});

test('closing the peer closes both connections', async () => {
  const { peer, answer, next, opens, retire } = await busy();
  const retired = retire();
  await opens.next();
  const closes = events([...next.peers][0]!, 'close');
  await peer.close(4000);
  expect(await failure(answer.next())).toMatchObject({ closeCode: 4000, sent: true });
  await Promise.all([retired, closes.next()]);
});

test("the old server's verdict still closes the peer", async () => {
  const { peer, answer, old, opens, retire } = await busy();
  const closes = events(peer, 'close');
  const retired = retire();
  await opens.next();
  await [...old.peers][0]!.close(1008, 'Banned');
  expect(await closes.next()).toEqual({ code: 1008, reason: 'Banned' });
  await Promise.all([failure(answer.next()), retired]);
});

test('another user on the next server ends the old connection, and its callbacks', async () => {
  let user = 'ann';
  const { peer, answer, old, opens, retire } = await busy(
    { credentials: () => user },
    { login: (name) => name, resume: { identity: (name) => name } },
  );
  user = 'bob';
  const retired = retire();
  await opens.next();
  expect((await failure(answer.next())).closeReason).toBe('Another user has logged in');
  expect(await peer.request('where')).toBe('new');
  await Promise.all([...[...old.peers].map((each) => each.close()), retired]);
});

test.each([
  ['reconnect: false', false as const],
  ['a shouldRetry that says no', { shouldRetry: () => false }],
])('a client with %s stays until its calls have finished', async (_, reconnect) => {
  const { peer, answer, link, finish, retire } = await busy({ reconnect });
  const closes = events(peer, 'close');
  const retired = retire();
  await peer.request('rpc.ping');
  expect(peer.state).toBe('open');
  finish.open();
  expect(await collect(answer)).toEqual(['approved']);
  await Promise.all([retired, closes.next()]);
  expect(link.wires.all).toHaveLength(1);
});

test('an onOpen that the deploy interrupts runs again on the next server, with no error', async () => {
  const entered = new Inbox<void>();
  const { link, retire } = await deployment((name) => ({
    methods: { setUp: () => (entered.push(), name === 'old' ? never() : name) },
  }));
  const peer = client(link.url, { resume: true, reconnect, onOpen: (it) => it.request('setUp') });
  const errors = events(peer, 'error');
  await entered.next();
  await Promise.all([retire({ timeout: Infinity }), peer.ready()]);
  expect([entered.all.length, errors.all]).toEqual([2, []]);
});

test.each([
  [
    ['rpc.refused', 'rpc.goaway'],
    ['rpc.goaway', 'rpc.ack'],
  ],
  [['rpc.refused'], ['rpc.ack']],
])('a client that lists %j is sent %j', async (features, expected) => {
  const started = await server();
  const end = await bare(started.url);
  end.send(request(0, 'rpc.resume', [null, 0, features]));
  await end.next();
  await Promise.all([started.close(), end.closed]);
  expect(end.frames.all.slice(1).map((text) => JSON.parse(text).method)).toEqual(expected);
});

test('a server that sends every connection on, and closes none, is dialled slowly and kept in bounds', async () => {
  const { url, connections } = await bareServer();
  const peer = client(url, { resume: true, reconnect: { minDelay: 20 }, heartbeat: false });
  const retries = events(peer, 'reconnecting');
  for (let count = 0; count < 9; count++) {
    const end = await connections.next();
    const grant = { token: 't', window: 1000, ackBytes: 1e6, received: 0 };
    end.send(result((await end.next()).id, grant));
    end.send(notification('rpc.goaway', []));
  }
  await connections.all[0]!.closed;
  expect(connections.all[1]!.socket.readyState).toBe(1);
  expect(retries.all.some(({ delay }) => delay > 0)).toBe(true);
  await peer.close();
});
