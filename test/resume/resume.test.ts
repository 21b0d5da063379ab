import { describe, expect, test, vi } from 'vitest';
import type { ConnectOptions } from 'wirepeer';
import type { ServeOptions } from 'wirepeer/server';
import { pass, simulated } from '../support/fake-socket.js';
import {
  bare,
  bareServer,
  client,
  error,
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

describe('within the window', () => {
  test('the same peers live on, and what happened meanwhile arrives in order', async () => {
    const [heard, running, finish, onOpen] = [new Inbox(), gate(), gate(), vi.fn()];
    const { link, peer, remote, opens, joins } = await session(
      {
        methods: {
          async slow(_, { peer, signal }) {
            running.open();
            await finish;
            peer.notify('note', ['before the reply']);
            return signal.aborted ? 'aborted' : 'reply';
          },
          data: (_, { peer }) => peer.data,
        },
      },
      { methods: { note: ([text]) => heard.push(text) }, onOpen },
    );
    remote.data = 'kept';
    const call = peer.request('slow').then(heard.push);
    await running;
    link.down();
    await vi.waitUntil(() => remote.state === 'reconnecting' && peer.state === 'reconnecting');
    finish.open();
    const offline = [peer.request('data'), remote.request('rpc.ping')];
    link.up = true;
    await call;
    expect([heard.all, await Promise.all(offline)]).toEqual([
      ['before the reply', 'reply'],
      ['kept', 'pong'],
    ]);
    expect([await opens.next(), joins.all.length, onOpen.mock.calls.length]).toEqual([
      { resumed: true },
      1,
      1,
    ]);
  });

  test('a resuming socket replaces a half-open one', async () => {
    const { link, peer, remote, opens } = await session();
    const old = link.wire;
    old.freeze('client');
    const lost = remote.request('rpc.ping');
    expect([await opens.next(), await lost, await peer.request('rpc.ping')]).toEqual([
      { resumed: true },
      'pong',
      'pong',
    ]);
    await vi.waitUntil(() => old.server.destroyed);
  });

  test('a burst and a large message, far past maxBytes, pass on a healthy link', async () => {
    let count = 0;
    const { peer, remote, opens, link } = await session(
      { resume: { maxBytes: 10_000 }, methods: { echo: (params) => params } },
      { methods: { n: () => void count++, count: () => count } },
    );
    for (let n = 0; n < 50_000; n++) remote.notify('n', ['é', n]);
    const large = ['x'.repeat(5_000_000)];
    expect([await remote.request('count'), await peer.request('echo', large)]).toEqual([
      50_000,
      large,
    ]);
    // Acknowledged frames are freed, or this cut would be over maxBytes.
    await remote.drain();
    link.wire.cut();
    expect(await opens.next()).toEqual({ resumed: true });
  });

  test('the token is in no URL or frame event, and is not the id', async () => {
    const { link, peer, remote, opens } = await session();
    const frames = events(peer, 'frame');
    remote.on('frame', frames.push);
    const [, token] = /"token":"(.{32})"/.exec(link.wire.seen.down)!;
    link.wire.cut();
    await opens.next();
    await peer.request('rpc.ping');
    expect(link.wire.seen.up).toMatch(/^GET \/\?rpc\.resume /);
    expect(frames.all).toHaveLength(4);
    expect(
      JSON.stringify([frames.all, remote.id, peer.id, link.wire.seen.up.split('\r\n\r\n')[0]]),
    ).not.toContain(token);
  });
});

describe('when resume is impossible', () => {
  type Setting = Awaited<ReturnType<typeof session>>;
  async function away({ link, remote }: Setting, meanwhile = () => {}) {
    link.down();
    const closed = events(remote, 'close').next();
    await vi.waitUntil(() => remote.state !== 'open', { interval: 1 });
    meanwhile();
    await closed;
    link.up = true;
  }

  test.each<[string, ServeOptions, ConnectOptions, (setting: Setting) => unknown]>([
    ['the window passes', { resume: { window: 30 } }, {}, away],
    [
      'too much is kept',
      { resume: { maxBytes: 500 } },
      {},
      (s) => away(s, () => s.remote.notify('n', ['é'.repeat(300)])),
    ],
    [
      'another server answers',
      {},
      {},
      async ({ link }) => ((link.port = (await server()).port), link.wire.cut()),
    ],
    [
      'a server with resume off answers',
      {},
      {},
      async ({ link }) => ((link.port = (await server({ resume: false })).port), link.wire.cut()),
    ],
    ['the server closes the peer', {}, {}, ({ remote }) => remote.close()],
    [
      'the server refuses a message',
      { limits: { maxMessageBytes: 500 } },
      {},
      ({ peer }) => peer.notify('n', ['x'.repeat(600)]),
    ],
    [
      'the server cuts one off unread',
      { limits: { maxMessageBytes: 500 } },
      {},
      ({ peer }) => peer.notify('n', ['x'.repeat(6000)]),
    ],
    [
      'the client refuses a message',
      {},
      { limits: { maxMessageBytes: 500 } },
      ({ remote }) => remote.notify('n', ['x'.repeat(600)]),
    ],
  ])(
    'because %s, calls reject as sent and the client starts afresh',
    async (_, serverOptions, clientOptions, mishap) => {
      const ran = new Inbox();
      const setting = await session(
        { ...serverOptions, methods: { once: () => (ran.push(1), never()) } },
        clientOptions,
      );
      const call = failure(setting.peer.request('once'));
      await ran.next();
      await mishap(setting);
      expect([(await call).sent, await setting.opens.next()]).toEqual([true, { resumed: false }]);
      expect([await setting.peer.request('rpc.ping'), ran.all.length]).toEqual(['pong', 1]);
    },
  );

  test('a deliberate close frees the server at once', async () => {
    const { peer, remote, started } = await session();
    await Promise.all([events(remote, 'close').next(), peer.close()]);
    expect(started.peers.size).toBe(0);
  });

  test('a server that knows nothing of it gets plain frames', async () => {
    const { url, connections } = await bareServer();
    const peer = client(url, { resume: true, reconnect });
    const call = peer.request('m');
    const other = await connections.next();
    other.send(error((await other.next()).id, -32601));
    other.send(result((await other.next()).id, 'x'.repeat(100_000)));
    await call;
    const lost = failure(peer.request('m'));
    expect(await other.next()).toEqual(request(2, 'm'));
    other.socket.terminate();
    expect((await lost).sent).toBe(true);
  });

  test('a server that ignores the handshake is not waited for, and a late answer still counts', async () => {
    const { peer, sockets, redial } = simulated({ resume: true });
    const grant = { token: 'T', window: 60_000, ackBytes: 1000, received: 0 };
    peer.notify('first');
    sockets[0]!.open();
    await pass(1000);
    sockets[0]!.receive(result(sockets[0]!.sent[0].id, grant));
    peer.notify('second');
    sockets[0]!.drop();
    const socket = await redial();
    socket.open();
    socket.receive(result(socket.sent[0].id, { ...grant, received: 1 }));
    expect(sockets.map(({ methods }) => methods)).toEqual([
      ['rpc.resume', 'first', 'second'],
      ['rpc.resume', 'second'],
    ]);
  });
});

test('a bare socket can speak the frames of docs/protocol.md', async () => {
  const { url } = await server({ methods: { echo: (params) => params } });
  const first = await bare(url);
  first.send(request(0, 'rpc.resume', []));
  const { result: grant } = await first.next();
  expect(grant).toEqual({
    token: expect.any(String),
    window: 60_000,
    ackBytes: 32_768,
    received: 0,
  });
  first.send(request(1, 'echo', [1]));
  expect([await first.next(), await first.next()]).toEqual([
    result(1, [1]),
    notification('rpc.ack', [1]),
  ]);
  first.socket.terminate();

  const second = await bare(`${url}?rpc.resume`);
  second.send(request(0, 'rpc.resume', [grant.token, 0]));
  expect([await second.next(), await second.next()]).toEqual([
    result(0, { ...grant, received: 1 }),
    result(1, [1]),
  ]);

  for (const params of [['guess', 0], [grant.token, 99], [grant.token, -1], [{}], {}]) {
    const stranger = await bare(`${url}?rpc.resume`);
    stranger.send(request(0, 'rpc.resume', params));
    expect((await stranger.next()).result.token).not.toBe(grant.token);
  }
});

describe('behind a proxy that rewrites the query', () => {
  async function resumeAt(url: string, params: unknown[], user = 'ada') {
    const end = await bare(url, { headers: { user } });
    end.send(request(0, 'rpc.resume', params));
    return { ...end, token: (await end.next()).result.token };
  }

  test.each([
    ['/?rpc.resume&via=proxy', '/?via=proxy'],
    ['/?a=%20&rpc.resume&b', '/?a=%20&b'],
    ['/?rpc.resume=&a=1', '/?a=1'],
    ['/?rpc%2Eresume', '/'],
    ['/?rpc.resume&rpc.resume', '/'],
    ['/?rpc.resume?a=1', '/?a=1'],
    ['/?&rpc.resume', '/?'],
  ])('%s resumes, and authenticate sees %s', async (path, unflagged) => {
    const urls: unknown[] = [];
    const { url } = await server({ authenticate: ({ url }) => urls.push(url) });
    const { token } = await resumeAt(url, []);
    expect([(await resumeAt(url + path, [token, 0])).token, urls[1]]).toEqual([token, unflagged]);
  });

  test.each(['/?a=rpc.resume', '/?rpc.resumes', '/?rpc.resume=1', '/a&rpc.resume'])(
    '%s has no flag',
    async (path) => {
      const started = await server({ authenticate: ({ url }) => url });
      await bare(started.url + path);
      expect([...started.peers]).toMatchObject([{ data: path }]);
    },
  );

  test('without the flag, the stale peer ends, absent or half open, with one warning', async () => {
    const warn = vi.spyOn(console, 'warn').mockImplementation(() => {});
    const started = await server();
    let last = await resumeAt(started.url, []);
    for (const isAbsent of [true, false]) {
      const [stale] = started.peers;
      const closes = events(stale!, 'close');
      if (isAbsent) {
        last.socket.terminate();
        await vi.waitUntil(() => stale!.state === 'reconnecting');
      }
      const { closed } = last;
      last = await resumeAt(started.url, [last.token, 0]);
      expect(await closes.next()).toMatchObject({
        code: 1006,
        reason: expect.stringContaining('without rpc.resume'),
      });
      expect([(await closed).code, started.peers.size]).toEqual([1006, 1]);
    }
    expect(warn.mock.calls).toEqual([[expect.stringContaining('dropped the query')]]);
  });

  test('a wrong token, another user or a wrong count ends nothing, and warns of nothing', async () => {
    const warn = vi.spyOn(console, 'warn');
    const { url } = await server({
      authenticate: ({ headers }) => headers.user,
      resume: { identity: (user) => user },
    });
    const { token } = await resumeAt(url, []);
    await resumeAt(url, ['guess', 0]);
    await resumeAt(url, [token, 0], 'eve');
    await resumeAt(`${url}?rpc.resume`, [token, 99]);
    expect((await resumeAt(`${url}?rpc.resume`, [token, 0])).token).toBe(token);
    expect(warn).not.toHaveBeenCalled();
  });
});
