import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { Peer, type PeerOptions, socketPair } from 'wirepeer';
import { isBrowserBuild } from '../support/browser-build.js';
import { closing } from '../support/cleanup.js';
import {
  bare,
  bareServer,
  client,
  events,
  Inbox,
  notification,
  request,
  result,
  scripted,
  server,
} from '../support/peers.js';
import { run } from '../support/programs.js';

const MARK = ' \t \t\t \t ';
const RS = '\x1e';

const hello = (maxFrameBytes: unknown = 1e6, features: unknown = ['packs']) =>
  notification('rpc.hello', { features, maxFrameBytes });
const pack = (...messages: unknown[]) => messages.map((one) => RS + JSON.stringify(one)).join('');
const turn = () => new Promise(setImmediate);

function burst(peer: Peer, count: number, text = '') {
  for (let n = 0; n < count; n++) peer.notify('n', [n, text]);
}

/** A scripted peer after the hellos. */
async function greeted(options: PeerOptions = {}, theirs = hello()) {
  const end = scripted({ methods: { echo: (params) => params }, ...options });
  end.send(theirs);
  await end.next();
  await turn();

  return end;
}

describe('the mark', () => {
  test('goes once, after the ninth message of a tick, and is in no frame event', async () => {
    const { peer, frames } = scripted();
    const seen = events(peer, 'frame');
    for (const count of [8, 8, 20, 20]) {
      burst(peer, count);
      await turn();
    }
    expect(frames.all.flatMap((text, at) => (text.endsWith(`}${MARK}`) ? [at] : []))).toEqual([24]);
    expect(seen.all.map(({ text }) => text)).toEqual(frames.all.map((text) => text.trimEnd()));
  });

  test('is answered with one hello, and so is a hello', async () => {
    for (const first of [JSON.stringify(notification('n')) + MARK, hello()]) {
      const { peer, send, frames } = scripted({ limits: { maxMessageBytes: 5000 } });
      const seen = events(peer, 'frame');
      send(first);
      send(JSON.stringify(notification('n')) + MARK);
      await turn();
      expect(frames.all.map((text) => JSON.parse(text))).toEqual([hello(5000)]);
      expect(seen.all.filter(({ text }) => /hello/.test(text))).toEqual([]);
    }
  });

  test('with pack: false there is neither', async () => {
    const { peer, send, frames } = scripted({ pack: false });
    send(JSON.stringify(notification('n')) + MARK);
    send(hello());
    await turn();
    burst(peer, 50);
    await turn();
    expect(frames.all).toEqual(
      [...Array(50).keys()].map((n) => JSON.stringify(notification('n', [n, '']))),
    );
  });
});

describe('after the hellos', () => {
  test('a lone message goes at once as a plain frame, and the rest of a tick in packs', async () => {
    const { peer, peerSocket, frames } = await greeted();
    peer.notify('lone');
    expect(peerSocket.bufferedAmount).toBeGreaterThan(0);
    expect(await frames.next()).toBe(JSON.stringify(notification('lone')));
    await turn();
    burst(peer, 4);
    const [first, ...rest] = [0, 1, 2, 3].map((n) => notification('n', [n, '']));
    expect(await frames.take(2)).toEqual([JSON.stringify(first), pack(...rest)]);
  });

  test('the replies to a pack come in one, even from async handlers', async () => {
    const { send, frames } = await greeted({ methods: { echo: async (params) => await params } });
    send(pack(...[1, 2, 3].map((id) => request(id, 'echo', [id]))));
    expect(await frames.next()).toBe(pack(...[1, 2, 3].map((id) => result(id, [id]))));
  });

  test('no pack is larger in bytes than the other end takes', async () => {
    const { peer, frames } = await greeted({}, hello(1000));
    burst(peer, 100, '語'.repeat(30));
    await turn();
    const sent = frames.all.slice(1);
    expect(Math.max(...sent.map((text) => Buffer.byteLength(text)))).toBeLessThanOrEqual(1000);
    expect(sent.length).toBeLessThan(60);
    expect(sent.flatMap((text) => text.split(RS).filter(Boolean))).toHaveLength(100);
  });

  test('an end whose hello lacks the feature gets none', async () => {
    const { peer, frames } = await greeted({}, hello(1e6, ['something else']));
    burst(peer, 20);
    await turn();
    expect(frames.all.join()).not.toContain(RS);
  });

  test('limits, middleware and frame events see single messages', async () => {
    const methods: string[] = [];
    const { peer, send, frames } = await greeted({
      limits: { maxBatch: 1, maxCallsPerSecond: 2 },
      middleware: [({ method }, next) => (methods.push(method), next())],
    });
    const seen = events(peer, 'frame');
    const calls = [1, 2, 3].map((id) => request(id, 'echo'));
    send(pack(...calls));
    const replies = (await frames.next()).split(RS).slice(1);
    expect(replies.map((text) => JSON.parse(text).error?.code)).toEqual([
      undefined,
      undefined,
      -32005,
    ]);
    expect(methods).toEqual(['echo', 'echo']);
    expect(
      seen.all.filter(({ direction }) => direction === 'in').map(({ text }) => JSON.parse(text)),
    ).toEqual(calls);
  });

  test('close() and drain() write what is held', async () => {
    for (const end of ['close', 'drain'] as const) {
      const { peer, peerSocket } = await greeted();
      burst(peer, 3);
      const before = peerSocket.bufferedAmount!;
      const done = peer[end]();
      expect(peerSocket.bufferedAmount).toBeGreaterThan(before);
      await done;
    }
  });
});

describe('what is malformed is refused like any bad frame', () => {
  const call = JSON.stringify(request(1, 'echo'));

  test('a pack before the hello', async () => {
    const { send, next } = scripted();
    send(RS + call);
    expect(await next()).toMatchObject({ id: null, error: { code: -32700 } });
  });

  test.each([RS, RS + RS + call, RS + call + RS, `${RS}1`.repeat(70_000)])(
    'pack %#',
    async (frame) => {
      const { send, next } = await greeted();
      send(frame);
      expect(await next()).toMatchObject({ id: null, error: { code: -32700 } });
    },
  );

  test('one broken message costs only itself', async () => {
    const { send, frames } = await greeted();
    send(`${RS}{${RS}${call}`);
    const replies = (await frames.next())
      .split(RS)
      .slice(1)
      .map((text) => JSON.parse(text));
    expect(replies).toMatchObject([{ error: { code: -32700 } }, result(1, null)]);
  });

  test('a pack over maxMessageBytes', async () => {
    const { peer, send } = await greeted({ limits: { maxMessageBytes: 2000 } });
    send((RS + call).repeat(100));
    expect((await events(peer, 'close').next()).code).toBe(1009);
  });

  test.each([hello(0), hello('1'), hello(1e6, 'packs'), notification('rpc.hello')])(
    '%j',
    async (frame) => {
      const { peer, send, frames } = scripted();
      const violations = events(peer, 'protocolError');
      send(frame);
      expect((await violations.next()).rule).toBe('reserved');
      burst(peer, 20);
      await turn();
      expect(frames.all.join()).not.toMatch(/\x1e|"method":"rpc.hello"/); // eslint-disable-line no-control-regex
    },
  );

  test('whatever is cut or spliced into a pack, each whole request is answered once', async () => {
    const junk = fc.constantFrom(
      RS,
      MARK,
      '{',
      '"',
      '\0',
      '\n',
      '[]',
      'é',
      JSON.stringify(hello()),
    );
    const piece = fc.oneof(
      junk,
      fc.nat(5).map((id) => RS + JSON.stringify(request(id, 'echo'))),
    );
    const { send, frames } = await greeted();
    await fc.assert(
      fc.asyncProperty(fc.array(piece, { maxLength: 12 }), async (pieces) => {
        const frame = RS + call + pieces.join('');
        const before = frames.all.length;
        send(frame);
        await turn();
        const replies = frames.all.slice(before).flatMap((text) => text.split(RS).filter(Boolean));
        const answered = replies.map((text) => JSON.parse(text)).filter((one) => 'result' in one);
        const parts = frame.slice(1).split(RS);
        const whole = parts.flatMap(
          (part) => /^\{"jsonrpc":"2.0","id":(\d),"method":"echo"\}\s*$/.exec(part)?.[1] ?? [],
        );
        // A line break may also join two whole messages, as in any frame.
        fc.pre(!frame.includes('\n'));
        expect(answered.map(({ id }) => `${id}`)).toEqual(parts.includes('') ? [] : whole);
      }),
      { seed: 14, numRuns: 500 },
    );
  });
});

test.each(['2.0', '1.0', 'none'] as const)(
  'under version %s a client that only listens gets packs',
  async (version) => {
    const [left, right] = socketPair();
    const [frames, heard] = [new Inbox<string>(), new Inbox()];
    right.addEventListener('message', ({ data }) => frames.push(data as string));
    const sender = closing(new Peer(left, { version }));
    closing(new Peer(right, { version, methods: { n: ([n]) => heard.push(n) } }));
    for (const round of [0, 1]) {
      burst(sender, 50);
      expect(await heard.take(50), `round ${round}`).toEqual([...Array(50).keys()]);
      await turn();
    }
    expect(frames.all.length).toBeLessThan(56);
  },
);

test('each socket starts afresh', async () => {
  const { url, connections } = await bareServer();
  const peer = client(url, { reconnect: { minDelay: 1, maxDelay: 1 } });
  const opens = events(peer, 'open');
  const first = await connections.next();
  first.send(hello());
  await first.next();
  first.socket.close();
  await opens.take(2);
  burst(peer, 20);
  const frames = await (await connections.next()).frames.take(20);
  expect(frames.join()).not.toContain(RS);
  expect(frames[8]!.endsWith(MARK)).toBe(true);
});

test('a bare socket can speak the frames of docs/protocol.md', async () => {
  const { send, next, frames } = await bare(
    (await server({ methods: { echo: (params) => params } })).url,
  );
  send(JSON.stringify(notification('n')) + MARK);
  expect(await next()).toEqual(hello(10 * 2 ** 20));
  send(hello(null));
  send(pack(request(1, 'echo', [1]), request(2, 'echo', [2])));
  expect((await frames.next()).split(RS).filter(Boolean)[0]).toBe(JSON.stringify(result(1, [1])));
});

describe('maxMessageBytes', () => {
  test('does not count the mark', async () => {
    const text = JSON.stringify(request(1, 'echo')).padStart(2000);
    const { peer, send, next } = scripted({ limits: { maxMessageBytes: 2000 } });
    const closes = events(peer, 'close');
    send(text + MARK);
    expect(await next()).toEqual(hello(2000));
    expect(await next()).toMatchObject({ id: 1 });
    send(` ${text}`);
    expect((await closes.next()).code).toBe(1009);
  });

  test('lets a hello through, however low it is', async () => {
    const { url } = await server({ limits: { maxMessageBytes: 40 }, methods: { n: () => 1 } });
    const { send, next, closed } = await bare(url);
    send(hello());
    expect(await Promise.race([next(), closed])).toEqual(hello(40));
    send(request(1, 'n'));
    expect(await Promise.race([next(), closed])).toEqual(result(1, 1));
  });
});

test.skipIf(isBrowserBuild)(
  'the hello gives the maxPayload of an adopted ws socket, if that is lower',
  async () => {
    const { url, connections } = await bareServer({ maxPayload: 2048 });
    const { send, next } = await bare(url);
    closing(new Peer((await connections.next()).socket));
    send(hello());
    expect(await next()).toEqual(hello(2048));
  },
);

test('closing an adopted socket itself loses nothing that was sent before', async () => {
  const { url, connections } = await bareServer();
  const { send, next, frames, closed } = await bare(url);
  const { socket } = await connections.next();
  const peer = closing(new Peer(socket));
  send(hello());
  await next();
  burst(peer, 5);
  socket.close(4000, 'Bye');
  expect(await closed).toEqual({ code: 4000, reason: 'Bye' });
  expect(frames.all.slice(1).flatMap((text) => text.split(RS).filter(Boolean))).toHaveLength(5);
});

test.each(['inherited', 'its own', 'wrapped since'])(
  "an adopted socket's close that is %s is the user's again once the peer has closed",
  async (kind) => {
    const { url, connections } = await bareServer();
    const { send, next } = await bare(url);
    const { socket } = await connections.next();
    const wrap = () => (socket.close = socket.close.bind(socket));
    if (kind === 'its own') wrap();
    let theirs = Object.getOwnPropertyDescriptor(socket, 'close');
    const peer = new Peer(socket);
    send(hello());
    await next();
    if (kind === 'wrapped since') {
      wrap();
      theirs = Object.getOwnPropertyDescriptor(socket, 'close');
    }
    await peer.close();
    expect(Object.getOwnPropertyDescriptor(socket, 'close')).toEqual(theirs);
  },
);

test('what is sent just before process.exit, or in an exit listener, leaves', async () => {
  const { url, wss, connections } = await bareServer();
  wss.on('connection', (socket) => {
    for (const message of [hello(), notification('go')]) socket.send(JSON.stringify(message));
  });
  const program = `const peer = require('wirepeer').connect('${url}');
    const burst = () => { for (let n = 0; n < 5; n++) peer.notify('n'); };
    peer.onNotification('go', () => setImmediate(() => {
      burst();
      process.on('exit', burst);
      process.exit();
    }));`;
  await run('node', ['-e', program]);
  const { closed, frames } = await connections.next();
  await closed;
  expect(frames.all.slice(1).flatMap((text) => text.split(RS).filter(Boolean))).toHaveLength(10);
});
