import { once } from 'node:events';
import { expect, test, vi } from 'vitest';
import { connect, type Peer, richValues, RpcError } from 'wirepeer';
import { connect as connectLite } from 'wirepeer/lite';
import { WebSocket } from 'ws';
import { pass, simulated } from '../support/fake-socket.js';
import {
  bare,
  client,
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
import { reconnect, session } from '../support/session.js';

const methods = { whoami: (_: unknown, { peer }: any) => peer.data };
const login = (token: string) => token.startsWith('secret') && { token };

test('login runs after authenticate and before onOpen, and its result is peer.data', async () => {
  const started = await server({
    methods,
    authenticate: () => 'from the upgrade',
    login: (credentials, { request, data }) => ({ credentials, url: request.url, data }),
  });
  const seen = new Inbox();
  client(`${started.url}/x`, {
    credentials: async () => ({ user: 'ann' }),
    onOpen: (peer) => peer.request('whoami').then(seen.push),
  });
  expect(await seen.next()).toEqual({
    credentials: { user: 'ann' },
    url: '/x',
    data: 'from the upgrade',
  });
});

test.each([
  [() => false, 'Unauthorized'],
  [() => null, 'Unauthorized'],
  [async () => undefined, 'Unauthorized'],
  [() => Promise.reject(new RpcError(1, 'Revoked')), 'Revoked'],
])('a refusal closes with 4401, and is final: %s', async (login, reason) => {
  const started = await server({ login });
  const [joins, refusals] = [events(started, 'connection'), events(started, 'refused')];
  const peer = client(started.url, { credentials: 'x', reconnect: { shouldRetry: () => true } });
  const [call, closes] = [failure(peer.request('any')), events(peer, 'close')];
  expect(await closes.next()).toEqual({ code: 4401, reason });
  expect(await call).toMatchObject({ closeCode: 4401, sent: false });
  expect(await refusals.next()).toMatchObject({ status: 401 });
  expect(joins.all).toEqual([]);
});

test('a client without credentials is told so, and does not try again', async () => {
  const started = await server({ login });
  const peer = client(started.url, { reconnect });
  await expect(peer.request('any')).rejects.toThrow(
    '4401: Log in first (see the credentials option)',
  );
  expect(peer.state).toBe('closed');
});

test("an application's own 4401 is still retried by a client without credentials", async () => {
  const { remote, opens } = await session();
  await remote.close(4401, 'Token expired');
  expect(await opens.next()).toEqual({ resumed: false });
});

test('any other throw is an error event, and the client tries again with its session', async () => {
  let calls = 0;
  const { started, link, opens, peer } = await session(
    {
      methods,
      login: (token) => (++calls === 2 ? Promise.reject(new Error('Database down')) : login(token)),
    },
    { credentials: () => `secret ${calls}` },
  );
  const errors = events<Error>(started, 'error');
  link.wire.cut();
  expect(await opens.next()).toEqual({ resumed: true });
  expect(errors.all.map(({ message }) => message)).toEqual(['Database down']);
  expect(await peer.request('whoami')).toEqual({ token: 'secret 2' });
});

test('until it has logged in a connection gets nothing, and calls behind the login wait for it', async () => {
  const [asked, verdict] = [gate(), gate<object>()];
  const started = await server({ methods, login: () => (asked.open(), verdict) });
  const end = await bare(started.url);
  end.send(request(1, 'rpc.login', ['x']));
  end.send(request(2, 'whoami'));
  await asked;
  started.broadcast('news');
  expect(started.peers.size).toBe(0);
  verdict.open({ user: 'ann' });
  expect(await end.next()).toMatchObject({ id: 1, result: { expiresIn: null } });
  expect(await end.next()).toMatchObject({ id: 2, result: { user: 'ann' } });
});

test.each([
  request(1, 'whoami'),
  request(1, 'rpc.ping'),
  request(1, 'rpc.resume', []),
  notification('rpc.login', ['secret']),
  [request(1, 'rpc.login', ['secret'])],
  request(1, 'rpc.login', ['secret'.repeat(6000)]),
  'secret {',
])('a first message that is not a login closes with 4401: %#', async (message) => {
  const end = await bare((await server({ methods, login })).url);
  end.send(message);
  end.send(request(2, 'rpc.login', ['secret']));
  expect((await end.closed).code).toBe(4401);
  expect(end.frames.all).toEqual([]);
});

test.each([[[]], [[request(1, 'rpc.login', ['wrong'])]]])(
  'a message that never ends is not read: after %j',
  async (before) => {
    const end = await bare((await server({ login })).url);
    // Paused, so that it does not answer a close frame.
    end.socket.pause();
    before.forEach(end.send);
    let sent = 0;
    const write = () =>
      new Promise((done) => end.socket.send('x'.repeat(0x10000), { fin: false }, done));
    while (!(await write()) && sent < 300) sent++;
    expect(sent).toBeLessThan(150);
  },
);

test('one that waits holds a place, and is closed after 10 s', async () => {
  const started = await server({ login, maxConnections: 1, heartbeat: false });
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  const end = await bare(started.url);
  await expect(bare(started.url)).rejects.toThrow('503');
  vi.advanceTimersByTime(10_000);
  expect((await end.closed).code).toBe(4401);
  await started.close();
});

test.each(['login', 'authenticate'])(
  'the signal of %s fires if its check is given up, and not after a verdict',
  async (hook) => {
    const signals = new Inbox<AbortSignal>();
    const started = await server({
      heartbeat: false,
      [hook]: (_: unknown, { signal }: { signal: AbortSignal }) => {
        signals.push(signal);
        return (
          signals.all.length === 1 || once(signal, 'abort').then(() => signal.throwIfAborted())
        );
      },
    });
    const errors = events<Error>(started, 'error');
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
    function dial() {
      const socket = new WebSocket(started.url).on('error', () => {});
      return socket.on('open', () => socket.send(JSON.stringify(request(1, 'rpc.login', ['x']))));
    }
    const accepted = dial();
    await Promise.all([signals.next(), once(accepted, 'message')]);
    const ends: ((socket: WebSocket) => unknown)[] = [
      (socket) => socket.terminate(),
      () => vi.advanceTimersByTime(10_000),
      () => started.close(),
    ];
    for (const end of ends) {
      const socket = dial();
      const signal = await signals.next();
      await Promise.all([once(signal, 'abort'), end(socket)]);
      expect(signal.reason).toMatchObject({ name: 'AbortError' });
    }
    expect(signals.all[0]!.aborted).toBe(false);
    expect(errors.all).toMatchObject([{ message: expect.stringContaining('no answer') }]);
  },
);

test('a login that hangs is no refusal', async () => {
  const asked = gate();
  const started = await server({ login: () => (asked.open(), never()), heartbeat: false });
  const errors = events<Error>(started, 'error');
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  const end = await bare(started.url);
  end.send(request(1, 'rpc.login', ['x']));
  await asked;
  vi.advanceTimersByTime(10_000);
  expect((await end.closed).code).toBe(1013);
  expect((await errors.next()).message).toBe('login gave no answer in 10000 ms');
  await started.close();
});

/** Each token lasts 400 ms, and `tokens` has those that the server was sent. */
async function expiring(next: (count: number) => unknown, check = (token: any): any => token) {
  const tokens = new Inbox();
  let count = 0;
  const setup = await session(
    {
      methods,
      values: richValues,
      login: async (token) => (tokens.push(token), check(token)),
      expiresAt: () => new Date(Date.now() + 400),
      resume: { identity: ({ user }: any) => user },
    },
    { values: richValues, credentials: () => next(count++) },
  );
  return { ...setup, tokens };
}

test('the login is renewed on the live connection, and no frame event or URL has it', async () => {
  const { peer, remote, link, tokens, opens } = await expiring((n) => ({ user: 'ann', secret: n }));
  const frames = [events(peer, 'frame'), events(remote, 'frame')];
  await tokens.take(4);
  await vi.waitUntil(() => (remote.data as any).secret >= 3, { interval: 2 });
  expect(opens.all).toHaveLength(1);
  expect(frames.flatMap(({ all }) => all)).toEqual([]);
  // Renewals are not among the session's frames, so its counts still agree.
  link.wire.cut();
  expect(await peer.request('whoami')).toMatchObject({ user: 'ann' });
  expect(opens.all[1]).toEqual({ resumed: true });
  expect(link.wires.all.map(({ seen }) => seen.up.split('\r\n\r\n')[0]).join()).not.toContain(
    'ann',
  );
});

test.each([
  ['is refused', (n: number) => n === 0 && { user: 'ann' }, 'Unauthorized'],
  [
    "is another user's",
    (n: number) => ({ user: n ? 'bob' : 'ann' }),
    'The credentials are those of another user',
  ],
])('a renewal that %s closes both ends with 4401', async (_, next, reason) => {
  const { peer, remote } = await expiring(next);
  expect(await events(peer, 'close').next()).toEqual({ code: 4401, reason });
  expect(remote).toMatchObject({ state: 'closed', data: { user: 'ann' } });
});

test('a renewal that fails at either end is tried again', async () => {
  const fail = () => Promise.reject(new Error('Down'));
  const atClient = await expiring((n) => (n === 1 ? fail() : { user: 'ann', n }));
  const clientErrors = events(atClient.peer, 'error');
  const atServer = await expiring(
    (n) => ({ user: 'ann', n }),
    (token) => (token.n === 1 ? fail() : token),
  );
  const serverErrors = events(atServer.started, 'error');
  await Promise.all([
    clientErrors.next(),
    serverErrors.next(),
    atClient.tokens.take(3),
    atServer.tokens.take(3),
  ]);
  expect([atClient.joins.all.length, atServer.joins.all.length]).toEqual([1, 1]);
});

function setClock(by: number) {
  const { now } = Date;
  vi.spyOn(Date, 'now').mockImplementation(() => now() + by);
}

test.each([3_600_000, -3_600_000])(
  'a failed renewal is tried again in time, though the clock moved by %i ms',
  async (by) => {
    let count = 0;
    const credentials = () => {
      if (++count !== 2) return count;
      setClock(by);
      throw new Error('Down');
    };
    const { peer, sockets } = simulated({ credentials, heartbeat: false });
    peer.on('error', () => {});
    await pass(0);
    const socket = sockets[0]!;
    socket.open();
    socket.receive(result(socket.sent[0].id, { expiresIn: 10_000 }));
    await pass(9999);
    expect(socket.sent.map(({ params }) => params)).toEqual([[1], [3]]);
    vi.restoreAllMocks();
  },
);

test("a token lasts no longer for being sent again after the server's clock was set back", async () => {
  const end = await bare((await server({ login: (exp) => exp, expiresAt: (exp) => exp })).url);
  const logIn = request(1, 'rpc.login', [Date.now() + 60_000]);
  end.send(logIn);
  await end.next();
  setClock(-3_600_000);
  end.send(logIn);
  expect((await end.next()).result.expiresIn).toBeLessThanOrEqual(60_000);
});

test('at expiry the connection is cut, and the session resumes with new credentials', async () => {
  const { peer, remote, opens } = await expiring((n) => (n === 1 ? never() : { user: 'ann', n }));
  expect((await events(peer, 'reconnecting').next()).cause.closeCode).toBe(1006);
  expect(await opens.next()).toEqual({ resumed: true });
  expect(remote.data).toEqual({ user: 'ann', n: 2 });
});

test("another user's login does not get the session", async () => {
  const users = ['bob', 'ann'];
  const { link, opens, joins } = await session(
    { login: (user) => ({ user }), resume: { identity: ({ user }: any) => user } },
    { credentials: () => users.pop() },
  );
  link.wire.cut();
  expect(await opens.next()).toEqual({ resumed: false });
  expect((await joins.next()).data).toEqual({ user: 'bob' });
});

test('an expiry in the past is a refusal, and one that is no time is an error', async () => {
  const started = await server({ login: (exp) => ({ exp }), expiresAt: ({ exp }) => exp * 1000 });
  const errors = events<Error>(started, 'error');
  const closeOf = (credentials: string) =>
    events(client(started.url, { credentials, reconnect: false }), 'close').next();
  expect(await closeOf('5')).toEqual({ code: 4401, reason: 'The credentials have expired' });
  expect(await closeOf('soon')).toMatchObject({ code: 1011 });
  expect((await errors.next()).message).toContain('expiresAt must give a Date');
});

test('a flood of renewals is closed', async () => {
  const end = await bare((await server({ login })).url);
  for (let id = 0; id < 100; id++) end.send(request(id, 'rpc.login', ['secret']));
  expect((await end.closed).code).toBe(1008);
});

test('a server without login is still used, with resume, and shows no credentials', async () => {
  const warn = vi.spyOn(console, 'warn').mockImplementation(() => {});
  const started = await server({ methods });
  const texts: string[] = [];
  started.on('connection', (peer: Peer) =>
    peer.on('frame', ({ text }) => texts.push(text)).notify('hello'),
  );
  const peer = client(started.url, { credentials: 'secret', resume: true, reconnect });
  const frames = events(peer, 'frame');
  expect(await peer.request('whoami')).toBe(null);
  expect(warn.mock.calls).toEqual([[expect.stringContaining('has no login')]]);
  expect([...texts, ...frames.all.map(({ text }) => text)].join()).not.toMatch(/secret|login/i);
});

test('bad credentials and options are refused at once', async () => {
  const url = 'ws://127.0.0.1:1';
  expect(() => connect(url, { credentials: 'x'.repeat(40_000) })).toThrow('over 32768 bytes');
  expect(() => connect(url, { credentials: { big: 1n } })).toThrow('cannot be written as JSON');
  expect(() => connectLite(url, { credentials: 'x' as never })).toThrow('not in "wirepeer/lite"');
  await expect(server({ login: 'x' as never })).rejects.toThrow('login must be a function');
  await expect(server({ expiresAt: () => 1 })).rejects.toThrow(
    'expiresAt needs login or authenticate',
  );
});

test("a POST's credentials are its bearer token", async () => {
  const started = await server({
    methods,
    http: true,
    login: (token) => (token === 'boom' ? JSON.parse('{') : login(token)),
  });
  started.on('error', () => {});
  const post = async (authorization?: string) => {
    const headers = { 'content-type': 'application/json', ...(authorization && { authorization }) };
    const body = JSON.stringify(request(1, 'whoami'));
    const response = await fetch(started.url.replace('ws', 'http'), {
      method: 'POST',
      headers,
      body,
    });
    expect(response.headers.has('www-authenticate')).toBe(response.status === 401);
    return `${response.status} ${await response.text()}`;
  };
  expect(await post('bearer secret')).toMatch(/^200 .*"token":"secret"/);
  expect(await post('Bearer wrong')).toBe('401 Unauthorized');
  expect(await post('Basic secret')).toMatch(/^401 Send/);
  expect(await post()).toMatch(/^401 Send/);
  expect(await post('Bearer boom')).toBe('500 The login could not be checked');
});

test.each([
  [429, 429],
  [503, 503],
  [404, 401],
  [undefined, 401],
])('authenticate throws with status %s: %i, and a refused event', async (status, sent) => {
  const cause = Object.assign(new Error('Private'), { status });
  const started = await server({ authenticate: () => Promise.reject(cause) });
  const refusals = events(started, 'refused');
  await expect(bare(`${started.url}/x`)).rejects.toThrow(`response: ${sent}`);
  expect(await refusals.next()).toMatchObject({ status: sent, cause, request: { url: '/x' } });
});

test("resume.merge chooses a resumed peer's data, before its open event", async () => {
  let count = 0;
  const { link, remote } = await session({
    authenticate: () => ({ n: count++ }),
    resume: { merge: (kept: any, fresh: any) => ({ ...fresh, first: kept.n }) },
  });
  const seen = new Inbox();
  remote.on('open', () => seen.push(remote.data));
  link.wire.cut();
  expect(await seen.next()).toEqual({ n: 1, first: 0 });
});

test('expiresAt also cuts a connection that authenticate let in', async () => {
  const started = await server({ authenticate: () => true, expiresAt: () => Date.now() + 50 });
  const [code] = await once((await bare(started.url)).socket, 'close');
  expect(code).toBe(1006);
});

test('a renewal that hangs leaves the last login standing, and its late verdict is ignored', async () => {
  const [asked, verdict] = [gate(), gate<false>()];
  const started = await server({
    methods,
    login: (token) => (token === 'slow' ? (asked.open(), verdict) : { token }),
    heartbeat: false,
  });
  const errors = events<Error>(started, 'error');
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  const end = await bare(started.url);
  end.send(request(1, 'rpc.login', ['first']));
  await end.next();
  end.send(request(2, 'rpc.login', ['slow']));
  await asked;
  vi.advanceTimersByTime(10_000);
  expect(await Promise.race([end.next(), end.closed])).toMatchObject({ error: { code: -32603 } });
  expect((await errors.next()).message).toBe('login gave no answer in 10000 ms');
  end.send(request(3, 'rpc.login', ['third']));
  await end.next();
  verdict.open(false);
  end.send(request(4, 'whoami'));
  expect(await end.next()).toMatchObject({ id: 4, result: { token: 'third' } });
  await started.close();
});
