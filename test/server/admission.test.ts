import { once } from 'node:events';
import http2 from 'node:http2';
import { describe, expect, test, vi } from 'vitest';
import type { Peer } from 'wirepeer';
import type { ServeOptions } from 'wirepeer/server';
import { createServer } from 'wirepeer/web';
import { WebSocket } from 'ws';
import { closing } from '../support/cleanup.js';
import { bare, client, events, failure, gate, Inbox, never, server } from '../support/peers.js';
import { relay } from '../support/relay.js';

const status = (url: string, options?: WebSocket.ClientOptions) =>
  bare(url, options).then(
    () => 101,
    ({ message }) => +message.slice(-3),
  );
const reconnect = { minDelay: 1, maxDelay: 10 };
const data = (_: unknown, { peer }: { peer: Peer }) => peer.data;

describe('authenticate', () => {
  test.each([0, '', { user: 'ada' }])('lets in with %j as the data', async (found) => {
    const { url } = await server({ authenticate: async () => found, methods: { data } });
    expect(await client(url).request('data')).toEqual(found);
  });

  test.each([
    () => false,
    () => null,
    () => {},
    () => Promise.reject(new Error('x')),
    () => JSON.parse(''),
  ])('gives 401 for %s', async (authenticate) =>
    expect(await status((await server({ authenticate })).url)).toBe(401),
  );

  test('runs again on a resume, with the URL as the client gave it', async () => {
    const urls: unknown[] = [];
    const started = await server({ authenticate: ({ url }) => urls.push(url) < 3 });
    const link = await relay(started.port);
    const peer = client(`${link.url}/?token=T`, { resume: true, reconnect });
    const opens = events(peer, 'open');
    await opens.next();
    link.wire.cut();
    expect(await opens.next()).toEqual({ resumed: true });
    link.wire.cut();
    await events(peer, 'close').next();
    expect(urls).toEqual(Array(3).fill('/?token=T'));
  });

  test('a client that leaves during the check frees its place', async () => {
    const [asked, verdict] = [new Inbox(), gate<boolean>()];
    const started = await server({
      maxConnections: 1,
      authenticate: (request) => (asked.push(request), verdict),
    });
    const joins = events(started, 'connection');
    const leaving = new WebSocket(started.url).on('error', () => {});
    const { socket } = await asked.next();
    expect(await status(started.url)).toBe(503);
    leaving.terminate();
    await once(socket, 'close');
    verdict.open(true);
    expect([await status(started.url), joins.all.length]).toEqual([101, 1]);
  });

  test('a hook that hangs is given ten seconds, or until the server closes', async () => {
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
    const asked = new Inbox();
    const started = await server({ authenticate: () => (asked.push(1), never()) });
    const errors = events(started, 'error');
    for (const end of [() => vi.advanceTimersByTime(10_000), () => started.close()]) {
      const refused = status(started.url);
      await asked.next();
      await end();
      expect(await refused).toBe(503);
    }
    expect(errors.all).toMatchObject([{ message: expect.stringContaining('no answer') }]);
  });
});

test('each connection has its own copy of the data option', async () => {
  const pool = new (class Pool {})();
  const started = await server({ data: { roles: [], seen: new Set(), pool } });
  const joins = events(started, 'connection');
  await Promise.all([bare(started.url), bare(started.url)]);
  const [first, second] = await joins.take(2);
  first.data.roles.push('admin');
  first.data.seen.add(1);
  expect(second.data).toEqual({ roles: [], seen: new Set(), pool });
  expect(second.data.pool).toBe(pool);
});

test.each<[ServeOptions['origins'], (string | undefined)[], string[]]>([
  [
    undefined,
    [undefined, 'http://localhost:3000', 'https://127.0.0.1', 'http://[::1]:1'],
    ['https://evil.test', 'http://localhost.evil.test', 'null', ''],
  ],
  [
    ['https://App.test:443/'],
    [undefined, 'https://app.test'],
    ['http://app.test', 'https://app.test:8443', 'http://localhost'],
  ],
  [async (origin) => origin.endsWith('.test'), ['https://a.test'], ['http://localhost']],
  ['*', ['https://evil.test', 'null'], []],
])('origins: %s', async (origins, allowed, refused) => {
  const authenticate = vi.fn(() => true);
  const { url } = await server({ origins, authenticate });
  const from = (origin?: string) =>
    status(url, { headers: origin === undefined ? {} : { origin } });
  for (const origin of allowed) expect(await from(origin), origin).toBe(101);
  for (const origin of refused) expect(await from(origin), origin).toBe(403);
  expect(authenticate).toHaveBeenCalledTimes(allowed.length);
});

test.each<[any, string]>([
  [['file://'], '"file://"'],
  [['https://*.app.test'], '"https://*.app.test"'],
  [[/app/], '/app/ is not like'],
  [/app/, 'must be a list'],
])('origins: %s is refused, and the error points to a function', async (origins, text) => {
  const { message } = await failure(server({ origins }));
  expect(message).toContain(text);
  expect(message).toContain('give a function');
});

test('an HTTP/2 POST from our own origin is let in, and one from another is not', async () => {
  const http = closing(http2.createServer((_, response) => response.end('A page')));
  await once(http.listen(0, '127.0.0.1'), 'listening');
  const own = (await server({ server: http as never, http: true })).url.replace('ws', 'http');
  const session = http2.connect(own);
  async function post(origin: string) {
    const stream = session.request({
      ':method': 'POST',
      'content-type': 'application/json',
      origin,
    });
    stream.end('{"jsonrpc":"2.0","id":1,"method":"rpc.ping"}');
    const [headers] = await once(stream, 'response');
    return `${headers[':status']} ${(await stream.toArray()).join('')}`;
  }
  const answers = [await post(own), await post('https://other.test')];
  session.close();
  expect(answers).toEqual([expect.stringMatching(/^200 .*pong/), expect.stringMatching(/^403/)]);
});

describe('path', () => {
  const fetchFrom = async (path: string, asked: string) =>
    (await closing(await createServer({ path })).fetch(new Request(`http://app.test${asked}`)))
      .status;

  test.each(['/my app', '/my%20app', '/é/語', '/%c3%a9', '/{a}|"b"^', '/100%'])(
    '%s is reached at server.url, and as it is written',
    async (path) => {
      const { url, port } = await server({ path });
      expect([await status(url), await status(`ws://127.0.0.1:${port}${path}`)]).toEqual([
        101, 101,
      ]);
      expect(await fetchFrom(path, path)).toBe(426);
    },
  );

  test.each([
    ['/rpc', '/rpc/'],
    ['/rpc/', '/rpc'],
  ])('%s is not %s, and each server says so once', async (path, asked) => {
    const warn = vi.spyOn(console, 'warn').mockImplementation(() => {});
    const { port } = await server({ path });
    for (const each of ['/other', asked, asked]) {
      expect(await status(`ws://127.0.0.1:${port}${each}`)).toBe(404);
    }
    expect(await fetchFrom(path, asked)).toBe(404);
    const warning = [expect.stringContaining(`"${asked}", but path is "${path}"`)];
    expect(warn.mock.calls).toEqual([warning, warning]);
  });
});

test('with resume.identity a token resumes only the same user', async () => {
  const started = await server({
    authenticate: ({ url }) => ({ user: url }),
    resume: { identity: ({ user }) => user },
    methods: { data, never },
  });
  const link = await relay(started.port);
  let user = 'ada';
  const peer = client(() => `${link.url}/${user}`, { resume: true, reconnect });
  const opens = events(peer, 'open');
  await opens.next();
  link.wire.cut();
  expect(await opens.next()).toEqual({ resumed: true });
  const call = failure(peer.request('never'));
  user = 'eve';
  link.wire.cut();
  expect([await opens.next(), (await call).sent]).toEqual([{ resumed: false }, true]);
  expect(await peer.request('data')).toEqual({ user: '/eve' });
});

test('an absent peer keeps its place under maxConnections, and its rooms', async () => {
  const started = await server({ maxConnections: 1 });
  const link = await relay(started.port);
  const heard = new Inbox();
  const peer = client(link.url, { resume: true, reconnect, methods: { news: heard.push } });
  await peer.ready();
  const [remote] = started.peers;
  await started.room('r').join(remote!);
  link.down();
  await vi.waitUntil(() => remote!.state === 'reconnecting');
  started.room('r').notify('news', ['while away']);
  expect(await status(started.url)).toBe(503);
  const impostor = await bare(`${started.url}?rpc.resume`);
  impostor.send('{}');
  expect((await impostor.closed).code).toBe(1013);
  link.up = true;
  expect(await heard.next()).toEqual(['while away']);
});

test('a place taken during the check is not given twice', async () => {
  const [asked, verdict] = [gate(), gate<boolean>()];
  const started = await server({
    maxConnections: 1,
    authenticate: ({ url }) => url === '/' || (asked.open(), verdict),
  });
  const stale = await bare(`${started.url}/?rpc.resume`);
  const slow = status(`${started.url}/slow`);
  await asked;
  stale.send({ jsonrpc: '2.0', id: 0, method: 'rpc.resume', params: ['old', 0] });
  await stale.next();
  verdict.open(true);
  expect([await slow, started.peers.size]).toEqual([503, 1]);
});

describe('DNS rebinding', () => {
  const as = (url: string, host: string, origin = `http://${host}`) =>
    status(url, { headers: { host, origin } });

  test.each(['127.0.0.1', '::ffff:127.0.0.1'])(
    'on %s, our own port under a name that is not local gets 403',
    async (host) => {
      const { port } = await server({ host });
      const url = `ws://127.0.0.1:${port}`;
      for (const name of [
        'other.test',
        'OTHER.test.',
        'localhost.other.test',
        '127.0.0.1.other.test',
        'notlocalhost',
      ]) {
        expect(await as(url, `${name}:${port}`), name).toBe(403);
      }
      expect(await as(url, `other.test:${port}`, 'http://other.test:81')).toBe(403);
      for (const name of [
        'localhost',
        'LOCALHOST.',
        'app.localhost',
        '127.0.0.2',
        '0.0.0.0',
        '[::1]',
      ]) {
        expect(await as(url, `${name}:${port}`), name).toBe(101);
      }
    },
  );

  test('a proxy, a client that is no page, and a listed alias get in', async () => {
    const { url, port } = await server();
    expect(await as(url, 'app.test', 'https://app.test')).toBe(101);
    expect(await as(url, 'app.test')).toBe(101);
    expect(await as(url, `app.test:${port - 1}`)).toBe(101);
    expect(await status(url, { headers: { host: `app.test:${port}` } })).toBe(101);
    const listed = await server({ origins: ['http://app.test:5173'] });
    expect(await as(listed.url, `app.test:${listed.port}`, 'http://app.test:5173')).toBe(101);
  });
});
