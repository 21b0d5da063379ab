import { once } from 'node:events';
import { describe, expect, test } from 'vitest';
import type { ConnectOptions, Peer } from 'wirepeer';
import type { ServeOptions } from 'wirepeer/server';
import { collect, events, failure, Inbox, never, notification, request } from '../support/peers.js';
import { relay } from '../support/relay.js';
import { type Build, current, mixes, releases, upTo } from './builds.js';

/** Characters of one to four bytes, and some that JSON escapes. */
const TEXT = 'aé漢😀"\\\n\0';

/** The methods that both ends serve, and what they have seen. */
function service(build: Build) {
  const seen = {
    notes: new Inbox(),
    signals: new Inbox<AbortSignal>(),
    /** How many items each stream had given when it stopped. */
    stops: new Inbox<number>(),
  };
  const methods: ConnectOptions['methods'] = {
    echo: (params) => params,
    nothing() {},
    note: (params) => seen.notes.push(params),
    callBack: (params, { peer }) => peer.request('echo', params),
    refuse: () => Promise.reject(new build.RpcError(4001, 'No', { short: 5 })),
    wait: (_, { signal }) => (seen.signals.push(signal), never()),
    async *items({ count, repeat = 0, fail = false }) {
      let n = 0;
      try {
        while (n < count) yield [n++, TEXT.repeat(repeat)];
        if (fail) throw new build.RpcError(4002, 'Ran dry', { after: n });
      } finally {
        seen.stops.push(n);
      }
    },
  };
  return { build, methods, ...seen };
}

const itemsOf = (count: number, repeat = 0) => upTo(count).map((n) => [n, TEXT.repeat(repeat)]);

describe.each(mixes)('the %s client and the %s server', (_, __, clientBuild, serverBuild) => {
  /** Connects the two through a relay. */
  async function connected(clientOptions: ConnectOptions = {}, serverOptions: ServeOptions = {}) {
    const atClient = service(clientBuild);
    const atServer = service(serverBuild);
    const started = await serverBuild.server({ methods: atServer.methods, ...serverOptions });
    const joins = events<Peer>(started, 'connection');
    const link = await relay(started.port);
    const peer = clientBuild.client(link.url, {
      methods: atClient.methods,
      reconnect: false,
      ...clientOptions,
    });
    const opens = events(peer, 'open');
    await opens.next();
    const remote = await joins.next();
    expect(peer).toBeInstanceOf(clientBuild.Peer);
    expect(remote).toBeInstanceOf(serverBuild.Peer);
    return {
      client: { ...atClient, peer },
      server: { ...atServer, peer: remote },
      started,
      link,
      joins,
      opens,
    };
  }

  describe.each([
    { from: 'client', to: 'server', resume: false },
    { from: 'server', to: 'client', resume: false },
    { from: 'client', to: 'server', resume: true },
    { from: 'server', to: 'client', resume: true },
  ] as const)('from $from to $to, with resume $resume', ({ from, to, resume }) => {
    async function ends() {
      const both = await connected({ resume });
      return { peer: both[from].peer, caller: both[from], callee: both[to] };
    }

    test('calls get their results, and a handler can call back', async () => {
      const { peer } = await ends();
      const params = { text: TEXT, nested: [1.5, null, { yes: true }] };
      expect(await peer.request('echo', params)).toEqual(params);
      expect(await peer.request('callBack', [TEXT])).toEqual([TEXT]);
      expect(await peer.request('nothing', [], { id: 'mine' })).toBe(null);
      const large = [TEXT.repeat(50_000)];
      expect(await peer.request('echo', large)).toEqual(large);
      const many = upTo(500).map((n) => [n]);
      expect(await Promise.all(many.map((one) => peer.request('echo', one)))).toEqual(many);
    });

    test('bursts of notifications arrive once each, in order', async () => {
      const { peer, callee } = await ends();
      const sent = [];
      for (const burst of [1, 10, 3000]) {
        for (const n of upTo(burst)) {
          const params = [sent.length, TEXT.repeat(n % 500 === 9 ? 10_000 : 1)];
          sent.push(params);
          peer.notify('note', params);
        }
        await peer.request('nothing');
        expect(callee.notes.all).toEqual(sent);
      }
    });

    test('errors keep their code, message and data', async () => {
      const { peer, caller } = await ends();
      const refusal = await failure(peer.request('refuse'));
      expect(refusal).toBeInstanceOf(caller.build.RpcError);
      expect(refusal).toMatchObject({ code: 4001, message: 'No', data: { short: 5 } });
      await expect(peer.request('missing')).rejects.toMatchObject({ code: -32601 });
    });

    test('a batch settles each request, and delivers its notification', async () => {
      const { peer, callee } = await ends();
      const batch = peer.batch().request('echo', [1]).notify('note', [2]).request('refuse');
      expect(await batch.send()).toMatchObject([
        { status: 'fulfilled', value: [1] },
        { status: 'rejected', reason: { code: 4001, data: { short: 5 } } },
      ]);
      expect(callee.notes.all).toEqual([[2]]);
    });

    test('an abort and a timeout each cancel the handler', async () => {
      const { peer, callee } = await ends();
      const controller = new AbortController();
      const call = failure(peer.request('wait', [], { signal: controller.signal }));
      const cancelled = once(await callee.signals.next(), 'abort');
      controller.abort('enough');
      expect(await call).toBe('enough');
      await cancelled;

      const late = await failure(peer.request('wait', [], { timeout: 20 }));
      expect(late.name).toBe('TimeoutError');
      await peer.request('nothing');
      expect((await callee.signals.next()).aborted).toBe(true);
    });

    test.each([
      { size: 'small', count: 3000, repeat: 0 },
      { size: 'large', count: 12, repeat: 20_000 },
    ])('a stream of $size items arrives whole', async ({ count, repeat }) => {
      const { peer } = await ends();
      const items = await collect(peer.stream('items', { count, repeat }));
      expect(items).toEqual(itemsOf(count, repeat));
    });

    test('a slow reader holds the producer to its window, and leaving stops it', async () => {
      const { peer, callee } = await ends();
      const items = [];
      for await (const item of peer.stream('items', { count: 10_000 }, { window: 8 })) {
        // A round trip for each item gives the producer time to run ahead, if it will.
        await peer.request('nothing');
        if (items.push(item) === 40) break;
      }
      expect(items).toEqual(itemsOf(40));
      // The producer takes one item more than it may send.
      expect(await callee.stops.next()).toBeLessThanOrEqual(40 + 8 + 1);
    });

    test("a stream's error comes after its items", async () => {
      const { peer } = await ends();
      const items: unknown[] = [];
      const reason = await failure(collect(peer.stream('items', { count: 3, fail: true }), items));
      expect(items).toEqual(itemsOf(3));
      expect(reason).toMatchObject({ code: 4002, data: { after: 3 } });
    });

    test('a close carries its code and reason, and cancels running handlers', async () => {
      const { peer, callee } = await ends();
      const closes = events(callee.peer, 'close');
      const call = failure(peer.request('wait'));
      const cancelled = once(await callee.signals.next(), 'abort');
      await peer.close(4000, 'Bye');
      expect(await closes.next()).toEqual({ code: 4000, reason: 'Bye' });
      expect(await call).toMatchObject({ name: 'ConnectionClosedError', sent: true });
      await cancelled;
    });
  });

  const heartbeat = { interval: 20, timeout: 2000 };

  test("an idle client's probes are answered", async () => {
    const { client } = await connected({ heartbeat }, { heartbeat: false });
    const frames = events(client.peer, 'frame');
    for (let round = 0; round < 3; round++) {
      const [probe, answer] = (await frames.take(2)).map(({ text }) => JSON.parse(text));
      expect(probe).toMatchObject({ method: 'rpc.ping' });
      expect(answer).toMatchObject({ id: probe.id, result: 'pong' });
    }
    expect(client.peer.state).toBe('open');
    await client.peer.close();
  });

  test("an idle server's pings are answered", async () => {
    const { server, link } = await connected({ heartbeat: false }, { heartbeat });
    const [PING, PONG] = [0x89, 0x8a]; // The first byte of those WebSocket frames.
    const down = events<Buffer>(link.wire.server, 'data');
    const up = events<Buffer>(link.wire.client, 'data');
    for (let round = 0; round < 3; round++) {
      expect((await down.next())[0]).toBe(PING);
      expect((await up.next())[0]).toBe(PONG);
    }
    expect(server.peer.state).toBe('open');
  });

  test.each([2026, 7])('resume loses, doubles and reorders nothing, with seed %i', async (seed) => {
    const random = (below: number) => (seed = (seed * 48_271) % 0x7fffffff) % below;
    const COUNT = 1500;
    const { client, server, link, joins, opens } = await connected({
      resume: true,
      reconnect: { minDelay: 1, maxDelay: 10 },
    });

    const cuts = { handshake: 0, midFrame: 0, halfOpen: 0 };
    link.prepare = (wire) => {
      if (link.wires.all.length > 100) return;
      const kind = (['handshake', 'midFrame', 'midFrame', 'halfOpen'] as const)[random(4)]!;
      // The upgrade and the handshake take about the first 260 bytes of each direction.
      wire.allowance[random(2) ? 'up' : 'down'] =
        kind === 'handshake' ? 120 + random(170) : 400 + random(9000);
      wire.onSpent = () => {
        cuts[kind]++;
        if (kind === 'halfOpen') wire.freeze('client');
        else wire.cut();
      };
    };
    link.wire.cut();

    async function traffic(caller: Peer, callee: typeof client) {
      const served: unknown[] = [];
      const answered: unknown[] = [];
      callee.peer.register('count', ([n]: [number]) => (served.push(n), n));
      let next = 0;
      async function worker() {
        while (next < COUNT) {
          caller.notify('note', [next, TEXT]);
          answered.push(await caller.request('count', [next++]));
        }
      }
      const stream = collect(caller.stream('items', { count: COUNT, repeat: 1 }));
      const [items] = await Promise.all([stream, ...upTo(16).map(worker)]);
      return { served, answered, items, notes: callee.notes.all };
    }
    const [up, down] = await Promise.all([
      traffic(client.peer, server),
      traffic(server.peer, client),
    ]);

    const whole = {
      served: upTo(COUNT),
      answered: upTo(COUNT),
      items: itemsOf(COUNT, 1),
      notes: itemsOf(COUNT, 1),
    };
    expect(up, 'from client to server').toEqual(whole);
    expect(down, 'from server to client').toEqual(whole);
    for (const [kind, count] of Object.entries(cuts)) expect(count, kind).toBeGreaterThan(10);
    expect(joins.all, 'sessions at the server').toHaveLength(1);
    expect(opens.all.slice(1)).not.toContainEqual({ resumed: false });
  });

  test('acknowledgements free what was kept for resume', async () => {
    const { client, server, link, opens } = await connected(
      { resume: true, reconnect: { minDelay: 1, maxDelay: 10 } },
      { resume: { maxBytes: 10_000 } },
    );
    // A cut ends the session if more than maxBytes are still unacknowledged.
    for (let round = 0; round < 100; round++) await client.peer.request('echo', ['x'.repeat(1000)]);
    await Promise.all([client.peer.drain(), server.peer.drain()]);
    link.wire.cut();
    expect(await opens.next()).toEqual({ resumed: true });
  });
});

// wirepeer has no HTTP client, so here the same POST goes to a server of each build.
test.each([
  ['a call', 200, request(1, 'echo', [TEXT])],
  ['an error', 200, request(1, 'refuse')],
  ['an unknown method', 200, request(1, 'missing')],
  ['a batch', 200, [request(1, 'echo', [1]), notification('note', []), request(2, 'refuse')]],
  ['a notification', 204, notification('note', [])],
  ['a stream', 200, request(1, 'items', { count: 1 })],
  ['broken JSON', 200, '{'],
])('a POST of %s is answered as each release answers it', async (_, status, message) => {
  async function answerOf(build: Build) {
    const { port } = await build.server({ http: true, methods: service(build).methods });
    const response = await fetch(`http://127.0.0.1:${port}`, {
      method: 'POST',
      headers: { 'content-type': 'application/json', connection: 'close' },
      body: typeof message === 'string' ? message : JSON.stringify(message),
    });
    const text = await response.text();
    const type = response.headers.get('content-type');
    return { status: response.status, type, body: text && JSON.parse(text) };
  }
  const now = await answerOf(current);
  expect(now.status).toBe(status);
  for (const release of releases) expect(now, release.name).toEqual(await answerOf(release));
});
