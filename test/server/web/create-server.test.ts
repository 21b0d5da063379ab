import { createInterface } from 'node:readline';
import { PassThrough } from 'node:stream';
import { expect, test } from 'vitest';
import { Peer, portSocket, socketPair } from 'wirepeer';
import { streamSocket } from 'wirepeer/stdio';
import { createServer, type WebServerOptions } from 'wirepeer/web';
import { atEnd, closing } from '../../support/cleanup.js';
import { events, Inbox, never, notification, request, server } from '../../support/peers.js';

const URL = 'http://app.test/rpc';
const methods = { whoami: (_: unknown, { peer }: any) => peer.data };

async function web(options: WebServerOptions = {}) {
  const started = await createServer({ methods, http: true, ...options });
  atEnd(() => started.close({ timeout: 0 }));
  return started;
}

const post = (body: unknown, init: RequestInit = {}) =>
  new Request(URL, {
    method: 'POST',
    headers: { 'content-type': 'application/json' },
    body: JSON.stringify(body),
    ...init,
  });
const upgrade = (headers = {}) =>
  new Request(URL, { headers: { upgrade: 'WebSocket', ...headers } });

test.each([
  ['serve', server],
  ['createServer', web],
])('accept of %s takes a socket with no checks', async (_, start) => {
  const started = await start({
    methods,
    login: () => false,
    maxConnections: 1,
    data: { guest: true },
  } as never);
  const joins = events(started, 'connection');
  for (const [data, expected] of [
    [{ user: 'a' }, { user: 'a' }],
    [undefined, { guest: true }],
  ]) {
    const [ours, theirs] = socketPair();
    const accepted = started.accept(ours, data);
    expect(await joins.next()).toBe(accepted);
    expect(await closing(new Peer(theirs)).request('whoami')).toEqual(expected);
  }
  expect(() => started.accept({} as never)).toThrow('needs a WebSocket');
  await started.close();
  expect(() => started.accept(socketPair()[0])).toThrow('The server is closed');
});

test('upgrade is called only for a request that passes, and its response is the answer', async () => {
  const started = await web({
    authenticate: (request) => request.headers.get('user'),
    maxConnections: 1,
  });
  const [socket, theirs] = socketPair();
  const response = new Response('upgraded');
  const statusOf = async (headers: object) =>
    (await started.fetch(upgrade(headers), expect.unreachable)).status;
  expect(await statusOf({})).toBe(401);
  expect(await statusOf({ user: 'a', origin: 'http://other.test' })).toBe(403);
  expect(
    await started.fetch(upgrade({ user: 'a', origin: 'http://app.test' }), () => ({
      socket,
      response,
    })),
  ).toBe(response);
  expect(await closing(new Peer(theirs)).request('whoami')).toBe('a');
  expect(await statusOf({ user: 'a' })).toBe(503);
});

test('a missing or wrong upgrade function, and an option of serve, get a clear error', async () => {
  const started = await web();
  const errors = events<Error>(started, 'error');
  expect((await started.fetch(upgrade())).status).toBe(400);
  await started.fetch(upgrade(), (async () => ({})) as never);
  expect(errors.all.map(({ message }) => message)).toEqual([
    'fetch() needs an upgrade function for a WebSocket',
    'upgrade() must return { socket, response }, and not be async',
  ]);
  await expect(web({ port: 80 } as never)).rejects.toThrow('takes no port');
});

test('an upgrade that is not a GET is refused', async () => {
  const asPost = post({}, { headers: { upgrade: 'websocket' } });
  expect((await (await web()).fetch(asPost, expect.unreachable)).status).toBe(405);
});

test("a subprotocol of the application's choice is kept", async () => {
  const name = 'sec-websocket-protocol';
  const response = new Response(null, { headers: { [name]: 'b' } });
  const [socket, theirs] = socketPair();
  closing(new Peer(theirs));
  await (await web()).fetch(upgrade({ [name]: 'a, b' }), () => ({ socket, response }));
  expect(response.headers.get(name)).toBe('b');
});

test('POSTs get the statuses that they get from serve', async () => {
  const started = await web({ limits: { maxMessageBytes: 100 } });
  const statusOf = async (request: Request, from = started) => (await from.fetch(request)).status;
  expect(await statusOf(post(notification('whoami')))).toBe(204);
  expect(await statusOf(post({}, { headers: {} }))).toBe(415);
  expect(await statusOf(new Request(URL))).toBe(426);
  expect(await statusOf(post({}), await web({ http: false }))).toBe(426);
  const headers = {
    origin: 'http://app.test',
    'access-control-request-method': 'POST',
    'access-control-request-headers': 'x',
  };
  const preflight = await started.fetch(new Request(URL, { method: 'OPTIONS', headers }));
  expect(Object.fromEntries(preflight.headers)).toMatchObject({
    'access-control-allow-origin': 'http://app.test',
    'access-control-allow-headers': 'x',
  });
});

test('a body that never ends is read only up to the limit', async () => {
  const started = await web({ limits: { maxMessageBytes: 100 } });
  let pulls = 0;
  const body = new ReadableStream({ pull: (out) => (pulls++, out.enqueue(new Uint8Array(30))) });
  const response = await started.fetch(post({}, { body, duplex: 'half' } as RequestInit));
  expect(await response.json()).toMatchObject({ error: { message: 'Request payload too large' } });
  expect(pulls).toBeLessThan(8);
});

test("a POST's handler is aborted when its client leaves, or the server's time is up", async () => {
  const signals = new Inbox<AbortSignal>();
  const started = await web({
    methods: { stuck: (_, { signal }) => (signals.push(signal), never()) },
  });
  const controller = new AbortController();
  const [left, cut] = [controller.signal, undefined].map((signal) =>
    started.fetch(post(request(1, 'stuck'), { signal })),
  );
  const [first, second] = await signals.take(2);
  controller.abort();
  await left;
  expect([first!.aborted, second!.aborted]).toEqual([true, false]);
  await started.close({ timeout: 0 });
  expect((await cut!).status).toBe(503);
  expect(second!.aborted).toBe(true);
});

test('accept also takes a port, and a pipe, on which it sends no pack', async () => {
  const started = await web();
  const { port1, port2 } = new MessageChannel();
  started.accept(portSocket(port1), 'port');
  expect(await closing(new Peer(portSocket(port2))).request('whoami')).toBe('port');

  const [up, down] = [new PassThrough(), new PassThrough()];
  const lines = events(createInterface(down), 'line');
  const accepted = started.accept(streamSocket(up, down));
  for (let n = 0; n < 20; n++) accepted.notify('tick');
  expect(await lines.take(20)).toEqual(Array(20).fill('{"jsonrpc":"2.0","method":"tick"}'));
  up.end();
});
