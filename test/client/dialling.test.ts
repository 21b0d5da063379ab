import { once } from 'node:events';
import { createServer as createHttpServer, type IncomingHttpHeaders } from 'node:http';
import { createServer } from 'node:https';
import { join } from 'node:path';
import { describe, expect, test, vi } from 'vitest';
import { connect, type ConnectOptions } from 'wirepeer';
import { isBrowserBuild } from '../support/browser-build.js';
import { closing } from '../support/cleanup.js';
import { pass, simulated } from '../support/fake-socket.js';
import {
  bareServer,
  client,
  error,
  events,
  failure,
  gate,
  Inbox,
  notification,
  scripted,
  server,
} from '../support/peers.js';
import { scratch } from '../support/programs.js';
import { relay } from '../support/relay.js';
import { certificates, opensslPath } from '../support/tls.js';

const reconnect = { minDelay: 1, maxDelay: 5 };

/** A server that records each upgrade's headers, and answers with the next of `setCookies`. */
async function recording(setCookies: string[][] = []) {
  const started = await bareServer();
  const seen = new Inbox<IncomingHttpHeaders>();
  started.wss.on('headers', (response, { headers }) => {
    seen.push(headers);
    response.push(...(setCookies.shift() ?? []).map((cookie) => `Set-Cookie: ${cookie}`));
  });
  /** Drops the next connection, and gives the headers that it came with. */
  async function drop() {
    (await started.connections.next()).socket.close();
    return seen.next();
  }
  return { ...started, seen, drop };
}

describe('headers and protocols', () => {
  test.each([
    new Headers({ token: 'T' }),
    new Map([['token', 'T']]),
    { token: 'T', no: undefined },
  ])('headers may be %o', async (headers: any) => {
    const { url, seen } = await recording();
    client(url, { headers });
    expect((await seen.next()).token).toBe('T');
  });

  test('a function is asked at each attempt, and its failure is a failed attempt', async () => {
    const { url, drop } = await recording();
    let attempt = 0;
    client(url, {
      reconnect,
      protocols: () => `p${++attempt}`,
      headers: async () => (attempt === 2 ? Promise.reject(new Error()) : { token: `T${attempt}` }),
    });
    expect(await drop()).toMatchObject({ token: 'T1', 'sec-websocket-protocol': 'p1' });
    expect(await drop()).toMatchObject({ token: 'T3', 'sec-websocket-protocol': 'p3' });
  });

  test('with a function, a 401 is tried again', async () => {
    const { url } = await server({ authenticate: ({ headers }) => headers.token === '2' });
    let attempt = 0;
    const peer = client(url, { reconnect, headers: () => ({ token: `${++attempt}` }) });
    expect(await peer.request('rpc.ping')).toBe('pong');
  });

  test('an answer that comes after close() makes no socket', async () => {
    const headers = gate<Record<string, string>>();
    const { peer, sockets } = simulated({ headers: () => headers });
    await peer.close();
    headers.open({});
    await pass(0);
    expect(sockets).toEqual([]);
  });

  test.each<[string, any]>([
    ['headers', { token: 'secret\n' }],
    ['headers', { 'a b': 'secret' }],
    ['headers', { token: 'secret語' }],
    ['headers', { token: Promise.resolve('secret') }],
    ['headers', { token: () => 'secret' }],
    ['protocols', ['bearer', undefined]],
    ['protocols', 'a b'],
    ['protocols', ['a', 'a']],
    ['protocols', ''],
  ])('bad %s, %j, throw; from a function they close the peer', async (name, value) => {
    const message = expect.stringMatching(/^(?!.*secret).*(header|protocols)/);
    expect(() => connect('ws://127.0.0.1', { [name]: value })).toThrow(
      expect.objectContaining({ message }),
    );
    const { peer, sockets } = simulated({ [name]: () => value });
    const errors = events(peer, 'error');
    expect(await failure(peer.request('m'))).toMatchObject({ sent: false, message });
    expect(errors.all).toMatchObject([{ message }]);
    expect(sockets).toEqual([]);
  });
});

test('a name that a list of headers repeats is sent with each value', async () => {
  const { url, seen } = await recording();
  client(url, { headers: ['a', 'b'].map((value) => ['tag', value] as const) });
  expect((await seen.next()).tag).toBe('a, b');
});

describe('socketOptions', () => {
  test.skipIf(isBrowserBuild)(
    'has its headers sent or refused as the headers option has',
    async () => {
      const { url, seen } = await recording();
      client(url, { socketOptions: { headers: new Headers({ token: 'T' }) } });
      expect((await seen.next()).token).toBe('T');
      expect(() => client(url, { socketOptions: { headers: { token: 'T\n' } } })).toThrow('token');
    },
  );

  test.skipIf(isBrowserBuild).each([{ protocolVersion: 3 }, { agent: {} }, { origin: 'a\n' }])(
    'that ws refuses, %j, close the peer',
    async (socketOptions) => {
      const { url } = await recording();
      const peer = client(url, { socketOptions, timeout: 1000 });
      const errors = events(peer, 'error');
      const message = expect.stringContaining('socketOptions cannot be used');
      expect(await failure(peer.request('m'))).toMatchObject({ sent: false, message });
      expect(errors.all).toMatchObject([{ message }]);
      expect(peer.state).toBe('closed');
    },
  );
});

describe.skipIf(isBrowserBuild)('cookies', () => {
  test("go back until they are replaced or expire, and the user's own win", async () => {
    const { url, drop } = await recording([
      ['node=a; Path=/; HttpOnly', 'brief=1', 'mine=theirs', 'nonsense'],
      ['node=b', 'brief=; Max-Age=0', 'old=1; Expires=Thu, 01 Jan 1970 00:00:00 GMT'],
    ]);
    client(url, { reconnect, headers: { cookie: 'mine=1' } });
    expect((await drop()).cookie).toBe('mine=1');
    expect((await drop()).cookie).toBe('mine=1; node=a; brief=1');
    expect((await drop()).cookie).toBe('mine=1; node=b');
  });

  test('go to no other origin, and at most 50 are kept', async () => {
    const first = await recording([Array.from({ length: 80 }, (_, n) => `c${n}=1`)]);
    const second = await recording();
    const urls = [first.url, second.url];
    client(() => urls.shift() ?? first.url, { reconnect });
    await first.drop();
    expect((await second.drop()).cookie).toBeUndefined();
    expect((await first.drop()).cookie!.split('; ')).toHaveLength(50);
  });
});

test.skipIf(isBrowserBuild).each([
  [429, () => '30'],
  [503, () => new Date(Date.now() + 31_000).toUTCString()],
])('a %i with Retry-After is waited for', async (status, retryAfter) => {
  const { url } = await bareServer({
    verifyClient: (_, done) => done(false, status, 'No', { 'Retry-After': retryAfter() }),
  });
  const { delay, cause } = await events(client(url), 'reconnecting').next();
  expect(cause.status).toBe(status);
  expect(delay).toBeGreaterThan(25_000);
  expect(delay).toBeLessThan(32_000);
});

test.skipIf(isBrowserBuild)(
  "the dates of Retry-After and of a cookie are read by the server's clock",
  async () => {
    const headers = {
      Date: 'Mon, 01 Jan 2001 00:00:00 GMT',
      'Retry-After': 'Mon, 01 Jan 2001 00:00:30 GMT',
    };
    const { url } = await bareServer({
      verifyClient: (_, done) => done(false, 503, 'No', headers),
    });
    expect((await events(client(url), 'reconnecting').next()).delay).toBeGreaterThanOrEqual(30_000);

    const { wss, connections, url: sticky } = await bareServer();
    const cookies = new Inbox();
    wss.on('headers', (lines, request) => {
      cookies.push(request.headers.cookie);
      lines.push(`Date: ${headers.Date}`, `Set-Cookie: a=1; Expires=${headers['Retry-After']}`);
      lines.push('Set-Cookie: b=2; Max-Age=30');
    });
    await client(sticky, { reconnect }).ready();
    vi.spyOn(Date, 'now').mockReturnValue(Date.now() + 3_600_000);
    (await connections.next()).socket.terminate();
    expect(await cookies.take(2)).toEqual([undefined, 'a=1; b=2']);
    vi.restoreAllMocks();
  },
);

test.each(['', ':/', ':/?a=1'])('a session resumes over ws+unix:///socket%s', async (rest) => {
  const [http, path] = [closing(createHttpServer()), join(scratch(), 'socket')];
  await once(http.listen(path), 'listening');
  await server({ server: http });
  const sockets = events(http, 'connection');
  const opens = events(client(`ws+unix://${path}${rest}`, { resume: true, reconnect }), 'open');
  await opens.next();
  (await sockets.next()).destroy();
  expect(await opens.next()).toEqual({ resumed: true });
});

test('outside a page, a relative URL is refused as such', () => {
  for (const url of ['/rpc', './rpc', 'rpc', '?a=1']) {
    expect(() => connect(url)).toThrow('A relative URL needs a page');
  }
  expect(() => connect('ftp://127.0.0.1')).toThrow('must start with ws:');
});

test.skipIf(!opensslPath)('socketOptions bring an own CA and a client certificate', async () => {
  const { ca, server: own, client: certificate } = await certificates();
  const https = closing(createServer({ ...own, ca, requestCert: true }));
  await once(https.listen(0, '127.0.0.1'), 'listening');
  const { url } = await server({
    server: https,
    authenticate: ({ socket }: any) => socket.getPeerCertificate().subject.CN,
    methods: { me: (_, { peer }) => peer.data },
  });
  const me = (socketOptions: object) =>
    client(url, { reconnect: false, socketOptions }).request('me');
  expect(await me({ ca, ...certificate })).toBe('client');
  await expect(me(certificate)).rejects.toThrow('certificate');
  await expect(me({ ca })).rejects.toMatchObject({ sent: false });
});

test.each([
  [true, true, true],
  [true, false, false],
  [false, true, false],
])(
  'with compression %s at the server and %s at the client, large frames shrink: %s',
  async (ofServer, compression, shrinks) => {
    const started = await server({ compression: ofServer, methods: { echo: (params) => params } });
    const link = await relay(started.port);
    const peer = client(link.url, { compression });
    const [small, large] = [['s'.repeat(500)], ['x'.repeat(100_000)]];
    expect(await peer.request('echo', small)).toEqual(small);
    expect(await peer.request('echo', large)).toEqual(large);
    const { client: up, server: down, seen } = link.wire;
    expect(seen.down).toContain(small[0]);
    expect(up.bytesRead < 10_000).toBe(shrinks);
    expect(down.bytesRead < 10_000).toBe(shrinks);
  },
);

describe("for other people's servers", () => {
  async function pingsOf(options: ConnectOptions, busy = false) {
    const { sockets } = simulated(options);
    const [socket] = sockets;
    socket!.open();
    for (let second = 0; second < 61; second++) {
      if (busy) socket!.receive(notification('news'));
      await pass(1000);
      for (const { id } of socket!.sent.slice(-1))
        if (!busy && second % 15 === 0) socket!.receive(error(id, 1));
    }
    return socket!.sent.map(({ method, params }) => ({ method, params }));
  }

  test('the ping has params, and may be another call', async () => {
    expect((await pingsOf({}))[0]).toEqual({ method: 'rpc.ping', params: [] });
    const heartbeat = { method: 'public/test', params: { a: 1 } };
    expect((await pingsOf({ heartbeat }))[0]).toEqual(heartbeat);
    expect(() => connect('ws://127.0.0.1', { heartbeat: { method: '' } })).toThrow('method');
  });

  test('heartbeat.always pings after each interval while frames arrive', async () => {
    expect(await pingsOf({ heartbeat: { always: true } }, true)).toHaveLength(4);
  });

  test('cancel: false sends no cancel, and still ignores the late reply', async () => {
    const { peer, send, frames } = scripted({ cancel: false, timeout: 1 });
    const violations = events(peer, 'protocolError');
    await expect(peer.request('slow')).rejects.toThrow('No reply');
    send([error(1, 1), { jsonrpc: '2.0', id: 'sync', method: 'rpc.ping' }]);
    expect((await frames.take(2))[1]).toContain('pong');
    expect(violations.all).toEqual([]);
  });
});

test("a path is dialled as given where URL adds a final slash, as React Native's does", () => {
  vi.stubGlobal(
    'URL',
    class {
      constructor(readonly given: string) {}
      get href() {
        return `${this.given}/`;
      }
    },
  );
  for (const url of ['ws://127.0.0.1/rpc', 'ws://127.0.0.1/rpc?a=1']) {
    expect(simulated({}, url).sockets[0]!.url).toBe(url);
  }
});
