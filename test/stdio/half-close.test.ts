// The input has ended and the output is still open, as after `echo '<a request>' | node server.js`.

import { once } from 'node:events';
import { type AddressInfo, connect, createServer } from 'node:net';
import { text } from 'node:stream/consumers';
import { setTimeout as delay } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { ConnectionClosedError, Peer, type PeerOptions, RpcError } from 'wirepeer';
import { streamSocket } from 'wirepeer/stdio';
import { closing } from '../support/cleanup.js';
import { failure, gate, Inbox, never, request, result } from '../support/peers.js';
import { launch } from '../support/programs.js';
import { frame, type Framing, framings, piped } from './pipes.js';

const SERVER = `
  import { setTimeout as delay } from 'node:timers/promises';
  import { Peer } from 'wirepeer';
  import { streamSocket } from 'wirepeer/stdio';
  const methods = { slow: (params, { signal }) => delay(20, params, { signal }) };
  new Peer(streamSocket(process.stdin, process.stdout), { methods });
`;

test('a process answers a slow request after its stdin has ended, and then exits', async () => {
  const { child, done } = launch(process.execPath, ['--input-type=module', '-e', SERVER]);
  child.stdin.end(frame('lines', request(1, 'slow', ['hi'])));
  expect(await done).toEqual({ code: 0, stdout: frame('lines', result(1, ['hi'])), stderr: '' });
});

test('a half-closed TCP socket gets its answers, and is then closed', async () => {
  const methods = { slow: (params: unknown) => delay(20, params) };
  // Without `allowHalfOpen`, Node itself ends a socket's output when its input ends.
  const listener = closing(
    createServer({ allowHalfOpen: true }, (tcp) => new Peer(streamSocket(tcp, tcp), { methods })),
  );
  await once(listener.listen(0, '127.0.0.1'), 'listening');
  const tcp = connect((listener.address() as AddressInfo).port, '127.0.0.1');
  tcp.end([1, 2].map((id) => frame('lines', request(id, 'slow', [id]))).join(''));
  expect(await text(tcp)).toBe([1, 2].map((id) => frame('lines', result(id, [id]))).join(''));
});

/** Gives a peer `messages` and then the end of its input, and resolves once it has seen that. */
async function afterInput(messages: unknown[], options: PeerOptions = {}, framing?: Framing) {
  const finish = gate();
  const signals = new Inbox<AbortSignal>();
  const pipes = piped((framing ??= 'lines'), {
    timeout: Infinity,
    ...options,
    methods: {
      slow: async (params, { signal }) => (signals.push(signal), await finish, params),
      refuse: () => finish.then(() => Promise.reject(new RpcError(7, 'No'))),
      ...options.methods,
    },
  });
  const { peer, input, written, closes } = pipes;
  // No reply can come any more, so the peer rejects this call as soon as it sees the end.
  const own = failure(peer.request('ours', [], { timeout: Infinity }));
  for (const message of messages) input.write(frame(framing, message));
  input.end();
  const ownError = await own;
  /** The replies that have been written by the time that the peer closes. */
  async function replies() {
    await Promise.all([closes.next(), pipes.output.readableEnded || once(pipes.output, 'end')]);
    const all = written.all.map((chunk) => JSON.parse(chunk.replace(/^Content.*\r\n/, '')));
    return all.filter(({ method }) => method === undefined);
  }
  return { ...pipes, finish, signals, ownError, replies };
}

describe('after the input has ended', () => {
  test('a batch of notifications still leaves', async () => {
    const { peer, finish, replies, written } = await afterInput([request(1, 'slow')]);
    expect(await peer.batch().notify('progress', [1]).notify('progress', [2]).send()).toEqual([]);
    finish.open();
    await replies();
    expect(written.all.join('').match(/progress/g)).toHaveLength(2);
  });

  test.each(framings)('requests over %s are answered, and the peer then closes', async (kind) => {
    const messages = [request(1, 'slow', ['a']), request(2, 'slow', ['b'])];
    const { finish, signals, replies, closes } = await afterInput(messages, {}, kind);
    expect(signals.all.map(({ aborted }) => aborted)).toEqual([false, false]);
    finish.open();
    expect(await replies()).toEqual([result(1, ['a']), result(2, ['b'])]);
    expect(closes.all).toEqual([{ code: 1006, reason: 'The input ended' }]);
  });

  test('a batch is answered, with its errors', async () => {
    const { finish, replies } = await afterInput([[request(1, 'slow', []), request(2, 'refuse')]]);
    finish.open();
    expect(await replies()).toMatchObject([[result(1, []), { id: 2, error: { code: 7 } }]]);
  });

  test('requests that were read, and still wait for room, are answered too', async () => {
    const ids = [...Array(30).keys()];
    const { finish, signals, replies } = await afterInput(
      ids.map((id) => request(id, 'slow', [id])),
      { limits: { maxInFlightBytes: 500 } },
    );
    expect(signals.all.length).toBeLessThan(30);
    finish.open();
    expect(await replies()).toEqual(ids.map((id) => result(id, [id])));
  });

  test('our own pending calls reject at once, while a handler still runs', async () => {
    const { ownError, signals, finish, replies } = await afterInput([request(1, 'slow', [])]);
    expect(ownError).toBeInstanceOf(ConnectionClosedError);
    expect(ownError).toMatchObject({ closeCode: 1006, sent: true });
    expect(signals.all[0]!.aborted).toBe(false);
    finish.open();
    await replies();
  });

  test('a handler that calls back is not left waiting for a reply', async () => {
    const callBack = gate();
    const { replies } = await afterInput([request(1, 'ask')], {
      methods: {
        ask: (_, { peer }) => callBack.then(() => peer.request('back')).catch(({ name }) => name),
      },
    });
    callBack.open();
    expect(await replies()).toEqual([result(1, 'ConnectionClosedError')]);
  });

  test("a handler that outlasts the peer's timeout is aborted, and the peer closes", async () => {
    const signals = new Inbox<AbortSignal>();
    const { finish, replies } = await afterInput([request(1, 'stuck'), request(2, 'slow', [])], {
      timeout: 50,
      methods: { stuck: (_, { signal }) => (signals.push(signal), never()) },
    });
    finish.open();
    expect(await replies()).toContainEqual(result(2, []));
    expect(signals.all[0]!.aborted).toBe(true);
  });

  test('a peer with nothing to answer closes at once', async () => {
    const { replies } = await afterInput([]);
    expect(await replies()).toEqual([]);
  });

  test.each(['the output fails', 'close() is called'])('the wait ends when %s', async (how) => {
    const { peer, output, signals, closes } = await afterInput([request(1, 'slow', [])]);
    if (how === 'the output fails') output.destroy(new Error('EPIPE'));
    else await peer.close();
    await closes.next();
    expect(signals.all[0]!.aborted).toBe(true);
  });
});
