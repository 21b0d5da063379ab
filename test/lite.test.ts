import { describe, expect, test } from 'vitest';
import * as full from 'wirepeer';
import { connect, Peer, RpcError, TimeoutError } from 'wirepeer/lite';
import { WebSocket } from 'ws';
import { closing } from './support/cleanup.js';
import { events, failure, never, server } from './support/peers.js';

const WHICH_IMPORT = /is not in "wirepeer\/lite". Import from "wirepeer"/;

test('both ends call and notify each other', async () => {
  const { url } = await server({
    methods: {
      async greet(_, { peer }) {
        peer.notify('toast', ['Hi']);
        return `Hello, ${await peer.request('name')}`;
      },
    },
  });
  const toasts = [];
  const peer = closing(connect(url, { methods: { name: () => 'world' } }));
  peer.onNotification('toast', ([text]) => toasts.push(text));
  expect([await peer.remote.greet(), toasts]).toEqual(['Hello, world', ['Hi']]);
});

test('its errors are the classes of the full entry', async () => {
  const { url } = await server({ methods: { never } });
  const peer = closing(new Peer(new WebSocket(url)));
  expect(await failure(peer.request('missing'))).toBeInstanceOf(full.RpcError);
  expect(await failure(peer.request('never', [], { timeout: 1 }))).toBeInstanceOf(TimeoutError);
  expect(RpcError).toBe(full.RpcError);
});

test('it reconnects, and gives onOpen a lite peer each time', async () => {
  const running = await server({ methods: { kick: (_, { peer }) => void peer.close(1012) } });
  const opened = [];
  const peer = closing(
    connect(running.url, { reconnect: { minDelay: 1 }, onOpen: (first) => opened.push(first) }),
  );
  await peer.ready();
  const opens = events(peer, 'open');
  peer.notify('kick');
  await expect.poll(() => opened.length).toBe(2);
  await expect.poll(() => opens.all).toContainEqual({ resumed: false });
  expect(opened.every((each) => each instanceof Peer)).toBe(true);
});

test('a burst keeps its order', async () => {
  const arrived = [];
  const { url } = await server({ methods: { echo: async ([n]) => (arrived.push(n), n) } });
  const peer = closing(connect(url));
  const numbers = Array.from({ length: 500 }, (_, n) => n);
  for (let round = 0; round < 3; round++) {
    const answered = [];
    await Promise.all(numbers.map(async (n) => answered.push(await peer.request('echo', [n]))));
    expect([arrived.splice(0), answered]).toEqual([numbers, numbers]);
  }
});

describe('what it lacks says which import has it', () => {
  test.each(['batch', 'stream', 'subscribe'])('%s()', async (member) => {
    const peer = closing(connect((await server()).url));
    expect(() => peer[member]('a')).toThrow(WHICH_IMPORT);
  });

  test('a batch from a builder', async () => {
    const peer = closing(connect((await server()).url));
    await expect(peer.send(new full.BatchBuilder())).rejects.toThrow(WHICH_IMPORT);
  });

  test.each([{ resume: true }, { validation: {} }])('the option %j', (options) => {
    expect(() => connect('ws://127.0.0.1:1', options)).toThrow(WHICH_IMPORT);
    expect(() => new Peer(full.socketPair()[0], options)).toThrow(WHICH_IMPORT);
  });

  test('a stream or a batch that the other end starts fails, and does not hang', async () => {
    const [a, b] = full.socketPair();
    closing(
      new Peer(a, {
        methods: {
          one: () => 1,
          async *count() {
            yield 1;
          },
        },
      }),
    );
    const other = closing(new full.Peer(b));
    other.on('protocolError', () => {});
    await expect(other.stream('count').next()).rejects.toThrow('Cannot stream "count"');
    expect(await failure(other.request('count'))).toBeInstanceOf(RpcError);
    const refusal = await failure(other.batch().request('one').send());
    expect(refusal).toMatchObject({
      code: -32600,
      data: { reason: expect.stringMatching(WHICH_IMPORT) },
    });
  });
});
