// On its first connection a client sends its login, its request for a session and its calls together.

import { describe, expect, test } from 'vitest';
import { type ConnectOptions, RpcError } from 'wirepeer';
import {
  bareServer,
  client,
  collect,
  error,
  events,
  failure,
  gate,
  Inbox,
  result,
  server,
} from '../support/peers.js';
import { relay } from '../support/relay.js';
import { reconnect } from '../support/session.js';

const both = { credentials: 'good', resume: true, reconnect };
const grant = { token: 't', window: 1000, ackBytes: 1e6, received: 0 };

/** The methods that a server which answers nothing gets, up to a marker that `close` flushes. */
async function sentUnanswered(options: ConnectOptions, act: (peer: any) => void) {
  const { url, connections } = await bareServer();
  const peer = client(url, options);
  act(peer);
  const end = await connections.next();
  await end.next();
  await Promise.all([peer.close(), end.closed]);
  return end.frames.all.map((text) => [JSON.parse(text)].flat()[0].method);
}

test.each([
  [both, ['rpc.login', 'rpc.resume', 'a', 'b', 'c', 'rpc.stream']],
  [{ resume: true }, ['rpc.resume', 'a', 'b', 'c', 'rpc.stream']],
  [{ credentials: 'good' }, ['rpc.login', 'a', 'b', 'c', 'rpc.stream']],
  [{ ...both, onOpen() {} }, ['rpc.login', 'rpc.resume']],
])('with %j, %j leave before any answer', async (options, expected) => {
  const methods = await sentUnanswered(options, (peer) => {
    void failure(peer.request('a'));
    peer.notify('b');
    void failure(peer.batch().request('c').notify('d').send());
    void failure(peer.stream('e').next());
  });
  expect(methods).toEqual(expected);
});

test('what does not fit before a login waits, with all behind it, and then runs in order', async () => {
  const act = (peer: any) =>
    [10, 10_000, 10_000, 10_000, 10].map((size, n) => peer.request('note', [n, 'x'.repeat(size)]));
  const sent = await sentUnanswered(both, (peer) => act(peer).forEach(failure));
  expect(sent).toEqual(['rpc.login', 'rpc.resume', 'note', 'note', 'note']);

  const ran: number[] = [];
  const { url } = await server({ login: () => ({}), methods: { note: ([n]) => ran.push(n) } });
  await Promise.all(act(client(url, { ...both, credentials: 'x'.repeat(32_000) })));
  expect(ran).toEqual([0, 1, 2, 3, 4]);
});

test('calls that went ahead are sent again after a cut, if the server had not read them', async () => {
  const { url, connections } = await bareServer();
  const peer = client(url, { resume: true, reconnect, heartbeat: false });
  const calls = [peer.request('read'), peer.request('unread')];
  const first = await connections.next();
  first.send(result((await first.next()).id, grant));
  await peer.ready();
  first.socket.terminate();

  const second = await connections.next();
  second.send(result((await second.next()).id, { ...grant, received: 1 }));
  expect(await second.next()).toMatchObject({ id: 2, method: 'unread' });
  for (const id of [1, 2]) second.send(result(id, id));
  expect(await Promise.all(calls)).toEqual([1, 2]);
});

test('a call that went ahead can be cancelled while the login is checked', async () => {
  const [checking, checked] = [gate(), gate<object>()];
  const aborted = gate();
  const { url } = await server({
    login: () => (checking.open(), checked),
    methods: {
      slow: (_, { signal }) => (signal.addEventListener('abort', () => aborted.open()), aborted),
    },
  });
  const peer = client(url, both);
  const errors = events(peer, 'protocolError');
  const controller = new AbortController();
  const call = failure(peer.request('slow', [], { signal: controller.signal }));
  await checking;
  controller.abort('enough');
  checked.open({});
  await aborted;
  await peer.request('rpc.ping');
  expect([await call, errors.all]).toEqual(['enough', []]);
});

describe('calls that went ahead', () => {
  test('reject with sent: false after a refused login', async () => {
    const { url } = await server({ login: () => false });
    const peer = client(url, both);
    const errors = await Promise.all(
      [peer.request('a'), peer.batch().request('b').send(), collect(peer.stream('c'))].map(failure),
    );
    expect(errors).toMatchObject(Array(3).fill({ closeCode: 4401, sent: false }));
  });

  test.each([both, { ...both, resume: false }])(
    'run once on the next connection, if the login could not be checked (%j)',
    async (options) => {
      const ran: string[] = [];
      let logins = 0;
      const started = await server({
        login: () => (logins++ === 0 ? Promise.reject(new Error('Down')) : {}),
        methods: { note: ([name]) => ran.push(name) },
      });
      started.on('error', () => {});
      const peer = client(started.url, options);
      peer.notify('note', ['first']);
      await peer.request('note', ['second']);
      expect([ran, logins]).toEqual([['first', 'second'], 2]);
    },
  );

  test.each([
    ['a cut', (end: any) => end.socket.terminate()],
    ["a proxy's 1011", (end: any) => end.socket.close(1011)],
    ["another server's error", (end: any) => end.send(error(0x7ffffffe, 401))],
  ])('may have run after %s, and are not repeated', async (_, ending) => {
    const { url, connections } = await bareServer();
    const call = failure(client(url, both).request('a'));
    const end = await connections.next();
    await end.frames.take(3);
    ending(end);
    expect(await call).toMatchObject({ name: 'ConnectionClosedError', sent: true });
  });
});

test('a later connection sends its two handshakes together, and its calls after their answers', async () => {
  const started = await server({ login: () => ({}) });
  const link = await relay(started.port);
  const peer = client(link.url, both);
  await peer.ready();
  const { url, connections } = await bareServer();
  link.port = Number(new URL(url).port);
  const retries = events(peer, 'reconnecting');
  link.wire.cut();
  await retries.next();
  const call = failure(peer.request('a'));
  const end = await connections.next();
  await end.next();
  await Promise.all([peer.close(), end.closed]);
  expect(end.frames.all.map((text) => JSON.parse(text).method)).toEqual([
    'rpc.login',
    'rpc.resume',
  ]);
  expect(await call).toMatchObject({ sent: false });
});

describe('after a refused login', () => {
  async function refusing(tokens: unknown[], options: ConnectOptions = {}, lifetime = Infinity) {
    const tried = new Inbox<string>();
    const asked: boolean[] = [];
    const started = await server({
      login(token: any) {
        tried.push(token);
        if (!token.startsWith('good')) throw new RpcError(1, `Not ${token}`);
        return { until: Date.now() + (token === 'good but brief' ? lifetime : 1e6) };
      },
      expiresAt: ({ until }) => until,
      methods: { hello: () => 'hi' },
    });
    const peer = client(started.url, {
      reconnect,
      ...options,
      credentials({ refused }) {
        const token = tokens[Math.min(asked.push(refused), tokens.length) - 1];
        if (token instanceof Error) throw token;
        return token;
      },
    });
    return { started, peer, tried, asked, retries: events(peer, 'reconnecting') };
  }

  test.each([{}, { resume: true }, { reconnect: false as const }])(
    'another value is tried, and the calls go on (%j)',
    async (options) => {
      const { peer, tried, asked } = await refusing(['stale', 'good'], options);
      expect(await peer.request('hello')).toBe('hi');
      expect([tried.all, asked]).toEqual([
        ['stale', 'good'],
        [false, true],
      ]);
    },
  );

  test.each([
    ['the same value', ['stale'], ['stale']],
    ['a second bad value', ['stale', 'worse', 'good'], ['stale', 'worse']],
  ])('%s closes the peer', async (_, tokens, expected) => {
    const { peer, tried, asked, retries } = await refusing(tokens);
    const closeReason = `Not ${expected.at(-1)}`;
    expect(await failure(peer.request('hello'))).toMatchObject({
      closeCode: 4401,
      closeReason,
      sent: false,
    });
    expect([tried.all, asked, retries.all]).toEqual([expected, [false, true], []]);
  });

  test('an error from credentials is reported, and closes the peer', async () => {
    const { peer } = await refusing(['stale', new Error('Signed out')]);
    const errors = events(peer, 'error');
    expect(await failure(peer.request('hello'))).toMatchObject({ closeCode: 4401, sent: false });
    expect(errors.all).toMatchObject([{ message: 'Signed out' }]);
  });

  test('a renewal has its own second try, though the first login used one', async () => {
    const tokens = ['stale', 'good but brief', 'stale', 'good'];
    const { peer, tried, asked } = await refusing(tokens, {}, 1000);
    expect(await tried.take(4)).toEqual(tokens);
    expect(await peer.request('hello')).toBe('hi');
    expect(asked).toEqual([false, true, false, true]);
  });

  test("but not after a 4401 of the server's own code", async () => {
    const { started, peer, asked } = await refusing(['good', 'good too']);
    const closes = events(peer, 'close');
    await peer.ready();
    await [...started.peers][0]!.close(4401, 'Out');
    expect([await closes.next(), asked]).toEqual([{ code: 4401, reason: 'Out' }, [false]]);
  });
});

test('both ends emit state at each change, with peer.state already set', async () => {
  const started = await server();
  const link = await relay(started.port);
  const watch = (peer: any) => {
    const seen = new Inbox<string>();
    peer.on('state', (state: string) => seen.push(state === peer.state ? state : 'stale'));
    return seen;
  };
  const peer = client(link.url, { resume: true, reconnect });
  const ours = watch(peer);
  await peer.ready();
  const [remote] = started.peers;
  const theirs = watch(remote);
  link.down();
  await Promise.all([events(peer, 'reconnecting').take(3), theirs.next()]);
  link.up = true;
  await peer.ready();
  await Promise.all([peer.close(), theirs.take(2)]);
  expect(ours.all).toEqual(['open', 'reconnecting', 'open', 'closed']);
  expect(theirs.all).toEqual(['reconnecting', 'open', 'closed']);
});

test('a listener of state may close the peer, and then no open follows', async () => {
  const peer = client((await server()).url);
  const [opens, states] = [events(peer, 'open'), events(peer, 'state')];
  peer.once('state', () => peer.close());
  expect([await states.take(2), opens.all]).toEqual([['open', 'closed'], []]);
});
