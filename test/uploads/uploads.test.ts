import { createReadStream } from 'node:fs';
import { join } from 'node:path';
import { Readable, Writable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { describe, expect, test, vi } from 'vitest';
import { method, Peer, type PeerOptions, RpcError, socketPair, Upload } from 'wirepeer';
import { Peer as LitePeer } from 'wirepeer/lite';
import { createServer } from 'wirepeer/web';
import { z } from 'zod';
import { isBrowserBuild } from '../support/browser-build.js';
import { atEnd, closing } from '../support/cleanup.js';
import { deployment } from '../support/deploy.js';
import {
  client,
  collect,
  events,
  failure,
  gate,
  Inbox,
  never,
  pair,
  server,
} from '../support/peers.js';
import { scratch } from '../support/programs.js';
import { reconnect, session } from '../support/session.js';
import { bytesOf, hash, KIB, rich, textOf, watched } from './support.js';

const methods: NonNullable<PeerOptions['methods']> = {
  text: ([file]) => textOf(file),
  hash: ([file]) => hash(file),
  ignore: () => 'ignored',
  async *lines([file]) {
    for await (const chunk of file) yield Buffer.from(chunk).toString();
  },
};

/** The caller of two peers in memory. */
const callerOf = (own: PeerOptions['methods'] = {}, callee?: PeerOptions, caller?: PeerOptions) =>
  pair({ ...rich, methods: { ...methods, ...own }, ...callee }, { ...rich, ...caller }).caller;

const upload = (text: string) => new Upload(new Blob([text]));
const large = bytesOf(1100 * KIB + 1);
const largeHash = await hash([large]);

describe('a source', () => {
  async function* mixed() {
    yield large.subarray(0, 5);
    yield new Uint8Array();
    yield new Uint8Array(large.subarray(5, 9)).buffer;
    yield new DataView(large.buffer, large.byteOffset + 9, large.length - 9);
  }

  test.each([
    ['a Blob', () => new Blob([large])],
    ['a ReadableStream', () => new Blob([large]).stream()],
    ['a Node stream', () => Readable.from([large])],
    ['a generator of any kind of bytes', mixed],
  ])('may be %s', async (_, source) => {
    expect(await callerOf().request('hash', [new Upload(source())])).toBe(largeHash);
  });

  test('may be text or empty, and a Blob may be sent twice', async () => {
    const [peer, twice] = [callerOf(), upload('é😀')];
    expect(await peer.request('text', [upload('')])).toBe('');
    expect(await peer.request('text', [twice])).toBe('é😀');
    expect(await peer.request('text', [twice])).toBe('é😀');
    const once = new Upload(Readable.from(['é', '😀']));
    expect(await peer.request('text', [once])).toBe('é😀');
    await expect(peer.request('text', [once])).rejects.toThrow('read or closed already');
  });

  test('gives its name, type and size, unless the options do', async () => {
    const peer = callerOf({ claims: (files) => JSON.stringify(files) });
    const file = new File(['abc'], 'a.txt', { type: 'text/plain' });
    const files = [
      new Upload(file),
      new Upload(file, { name: 'b', type: 'x/y' }),
      new Upload(watched().source),
    ];
    expect(JSON.parse((await peer.request('claims', files)) as string)).toEqual([
      { name: 'a.txt', type: 'text/plain', size: 3 },
      { name: 'b', type: 'x/y', size: 3 },
      { name: '', type: '' },
    ]);
  });

  test('that is none is refused at once', () => {
    for (const source of ['text', null, large, [large]]) {
      expect(() => new Upload(source as never)).toThrow('takes a Blob');
    }
    expect(() => new Upload(new Blob([]), { size: -1 })).toThrow('count of bytes');
  });

  test('that fails gives the caller its error, and the handler no end', async () => {
    const outcome = gate<unknown>();
    const peer = callerOf({ read: ([file]) => textOf(file).then(outcome.open, outcome.open) });
    const broken = new Error('The disk is gone');
    async function* source() {
      yield 'some';
      throw broken;
    }
    expect(await failure(peer.request('read', [new Upload(source())]))).toBe(broken);
    expect(await outcome).toBeInstanceOf(RpcError);
  });

  test('that fails before it is read does not end the process', async () => {
    const source = createReadStream(join(scratch(), 'missing'));
    const file = new Upload(source);
    await new Promise<void>((resolve) => source.on('close', resolve));
    expect(await failure(callerOf().request('text', [file]))).toMatchObject({ code: 'ENOENT' });
  });

  test.each([
    [2, 'more'],
    [4, 'fewer'],
  ])('of three bytes fails with a size of %i', async (size, word) => {
    const file = new Upload(Readable.from(['abc']), { size });
    await expect(callerOf().request('text', [file])).rejects.toThrow(`${word} bytes than its size`);
  });
});

describe('an upload', () => {
  test.each(['serve', 'createServer'])('goes both ways under %s', async (kind) => {
    const started = await (kind === 'serve' ? server : createServer)({ ...rich, methods });
    atEnd(() => started.close({ timeout: 0 }));
    const joins = events<Peer>(started, 'connection');
    const [ours, theirs] = socketPair();
    if (!('url' in started)) started.accept(theirs);
    const peer =
      'url' in started
        ? client(started.url, { ...rich, methods })
        : closing(new Peer(ours, { ...rich, methods }));
    for (const end of [peer, await joins.next()]) {
      expect(await end.request('hash', [new Upload(new Blob([large]))])).toBe(largeHash);
    }
  });

  test('goes in a stream and in a batch', async () => {
    const peer = callerOf();
    const lines = peer.stream('lines', [new Upload(Readable.from(['a', 'b']))]);
    expect(await collect(lines)).toEqual(['a', 'b']);
    const batch = peer
      .batch()
      .request('text', [upload('a')])
      .request('ignore');
    const outcomes = await batch.request('text', [upload('b')]).send();
    expect(outcomes).toMatchObject([{ value: 'a' }, { value: 'ignored' }, { value: 'b' }]);
  });

  test('stands anywhere in the params, beside other rich values', async () => {
    const peer = callerOf({
      read: async ({ deep: [{ file }], map, set: [member], bytes }) => [
        ...(await Promise.all([file, map.get(1n), member].map(textOf))),
        bytes,
      ],
    });
    const params = {
      deep: [{ file: upload('a') }],
      map: new Map([[1n, upload('b')]]),
      set: new Set([upload('c')]),
      bytes: Uint8Array.of(1),
    };
    expect(await peer.request('read', params)).toEqual(['a', 'b', 'c', Uint8Array.of(1)]);
  });

  test('passes a schema, can be piped, and is read once', async () => {
    const written: Uint8Array[] = [];
    const disk = new Writable({ write: (chunk, _, done) => (written.push(chunk), done()) });
    const params = z.object({ file: z.instanceof(Upload) });
    const attach = method({ params }, async ({ file }) => {
      await pipeline(file, disk);
      return (await failure(textOf(file))).message;
    });
    const peer = callerOf({ attach });
    const file = new Upload(new Blob([large]));
    expect(await peer.request('attach', { file })).toContain('read or closed already');
    expect(await hash(written)).toBe(largeHash);
    const forged = { file: { id: 1, name: '', type: '' } };
    expect(await failure(peer.request('attach', forged))).toMatchObject({ code: -32602 });
  });

  test('can be passed on to another peer', async () => {
    const next = callerOf();
    const peer = callerOf({ pass: (params) => next.request('hash', params) });
    expect(await peer.request('pass', [new Upload(new Blob([large]))])).toBe(largeHash);
  });

  test('shows its own method, and the stream that reads it, to middleware and interceptors', async () => {
    const seen: string[] = [];
    const watching = (end: string): PeerOptions => ({
      middleware: [({ method }, next) => (seen.push(`${end} serves ${method}`), next())],
      interceptors: [({ method }, next) => (seen.push(`${end} calls ${method}`), next())],
    });
    await callerOf({}, watching('callee'), watching('caller')).request('text', [upload('a')]);
    expect(seen).toEqual([
      'caller calls text',
      'callee serves text',
      'callee calls rpc.upload.read',
      'caller serves rpc.upload.read',
    ]);
  });

  test.each([true, false])('fits a small maxMessageBytes, with pack: %s', async (pack) => {
    const { url } = await server({ ...rich, methods, limits: { maxMessageBytes: 16 * KIB } });
    const file = new Upload(new Blob([large]));
    expect(await client(url, { ...rich, pack }).request('hash', [file])).toBe(largeHash);
  });

  test('is held to maxUploadBytes, and not read at all if its size is over', async () => {
    const peer = callerOf({}, { limits: { maxUploadBytes: 4 } });
    const [claimed, unknown] = [watched(['abcde']), watched(['abc', 'de'])];
    const over = { data: { limit: 'maxUploadBytes' } };
    for (const file of [new Upload(claimed.source, { size: 5 }), new Upload(unknown.source)]) {
      expect(await failure(peer.request('text', [file]))).toMatchObject(over);
    }
    expect(claimed.reads).toBe(0);
    expect(await peer.request('text', [upload('abcd')])).toBe('abcd');
  });
});

describe('the pace', () => {
  test('nothing is read before the handler asks', async () => {
    const [running, ask, seen] = [gate(), gate(), watched(['a'], true)];
    const peer = callerOf({ late: ([file]) => (running.open(), ask.then(() => textOf(file))) });
    const result = peer.request('late', [new Upload(seen.source)]);
    await running;
    await peer.request('ignore');
    expect(seen.reads).toBe(0);
    ask.open();
    expect(await result).toBe('a');
  });

  test('progress counts what the handler has taken, and ends before the result', async () => {
    const [progress, goOn] = [new Inbox(), gate()];
    const peer = callerOf({
      async pausing([file]) {
        let count = 0;
        for await (const chunk of file) if (chunk && ++count === 2) await goOn;
      },
    });
    const file = new Upload(Readable.from(['a', 'bb', 'ccc', 'dddd']), {
      size: 10,
      onProgress: (...args) => progress.push(args),
    });
    const result = peer.request('pausing', [file]);
    expect(await progress.take(2)).toEqual([
      [1, 10],
      [3, 10],
    ]);
    goOn.open();
    await result;
    expect(progress.all.at(-1)).toEqual([10, 10]);
  });

  test('an error in onProgress is reported, and the upload goes on', async () => {
    const peer = callerOf();
    const errors = events(peer, 'error');
    const file = new Upload(new Blob(['a']), { onProgress: () => Promise.reject(new Error('No')) });
    expect(await peer.request('text', [file])).toBe('a');
    expect(await errors.next()).toMatchObject({ message: 'No' });
  });

  test('the timeout counts only while nothing moves', async () => {
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'performance'] });
    const [pieces, progress] = [new Inbox<string>(), new Inbox()];
    async function* source() {
      for (;;) yield await pieces.next();
    }
    const file = new Upload(source(), { onProgress: progress.push });
    const outcome = failure(callerOf().request('text', [file], { timeout: 1000 }));
    for (let count = 0; count < 40; count++) {
      await vi.advanceTimersByTimeAsync(900);
      pieces.push('a');
      await progress.next();
    }
    await vi.advanceTimersByTimeAsync(1000);
    expect(await outcome).toMatchObject({ name: 'TimeoutError' });
  });
});

describe('the source is closed', () => {
  const reading = new Inbox();
  const own: PeerOptions['methods'] = {
    refuse: () => Promise.reject(new RpcError(1, 'No')),
    half: async ([file]) => void (await file[Symbol.asyncIterator]().next()),
    read: async ([file]) => {
      for await (const chunk of file) reading.push(chunk);
    },
    async leave([file]) {
      for await (const chunk of file) if (chunk) break;
      await never();
    },
  };
  const whileReading = async (call: Promise<unknown>, end: () => unknown) =>
    Promise.all([failure(call), reading.next().then(end)]);

  test.each<[string, (peer: Peer, params: unknown[]) => Promise<unknown>]>([
    ['by a result, unread', (peer, params) => peer.request('ignore', params)],
    ['by a result, half read', (peer, params) => peer.request('half', params)],
    ['by an error', (peer, params) => failure(peer.request('refuse', params))],
    ['by a missing method', (peer, params) => failure(peer.request('missing', params))],
    ['by a timeout', (peer, params) => failure(peer.request('leave', params, { timeout: 5 }))],
    [
      'by a close',
      (peer, params) => whileReading(peer.request('read', params), () => peer.close()),
    ],
    [
      'on a closed peer',
      (peer, params) => peer.close().then(() => failure(peer.request('read', params))),
    ],
    [
      'by an abort',
      (peer, params) => {
        const stop = new AbortController();
        const call = peer.request('read', params, { signal: stop.signal });
        return whileReading(call, () => stop.abort());
      },
    ],
    [
      'by a signal that was aborted before',
      (peer, params) => failure(peer.request('read', params, { signal: AbortSignal.abort() })),
    ],
    [
      'by params that cannot be sent',
      (peer, params) => failure(peer.request('read', [...params, Symbol()])),
    ],
    [
      'by leaving a stream',
      async (peer, params) => {
        for await (const line of peer.stream('lines', params)) if (line) break;
      },
    ],
  ])('%s', async (_, run) => {
    const seen = watched(['a']);
    await run(callerOf(own), [new Upload(seen.source)]);
    await seen.closed;
  });

  test('once the handler leaves its loop, though the call goes on', async () => {
    const [peer, seen] = [callerOf(own), watched(['a'])];
    const outcome = failure(peer.request('leave', [new Upload(seen.source)]));
    await seen.closed;
    await Promise.all([peer.close(), outcome]);
  });

  test('and a handler that reads after its call is told so', async () => {
    const kept = gate<Upload>();
    await callerOf({ keep: ([file]) => kept.open(file) }).request('keep', [upload('a')]);
    await expect(textOf(await kept)).rejects.toThrow('has ended with its call');
  });
});

describe('across connections', () => {
  test.each(['up', 'down'] as const)('it goes %s through cuts, with resume', async (way) => {
    const options = { ...rich, methods };
    const { link, peer, remote, opens } = await session(options, options);
    // More than a chunk, and enough for the base64 that a new connection starts with.
    link.prepare = (wire) => (wire.allowance[way] = 450 * KIB);
    link.prepare(link.wire);
    const progress: number[] = [];
    const file = new Upload(new Blob([large]), { onProgress: (sent) => progress.push(sent) });
    expect(await (way === 'up' ? peer : remote).request('hash', [file])).toBe(largeHash);
    expect(opens.all.length).toBeGreaterThan(2);
    expect(progress).toEqual([...new Set(progress)].sort((a, b) => a - b));
    expect(progress.at(-1)).toBe(large.length);
  });

  test('without resume a cut fails both ends', async () => {
    const [outcome, seen] = [gate<unknown>(), watched(['a'])];
    const read = ([file]: any) => textOf(file).then(outcome.open, outcome.open);
    const { link, peer } = await session(
      { ...rich, methods: { read } },
      { ...rich, resume: false },
    );
    const call = peer.request('read', [new Upload(seen.source, { onProgress: () => link.down() })]);
    expect(await failure(call)).toMatchObject({ name: 'ConnectionClosedError', sent: true });
    expect(await outcome).toMatchObject({ name: 'ConnectionClosedError' });
    await seen.closed;
  });

  /** A client of two servers, whose handlers wait for `goOn` before or after their first chunk. */
  async function handover() {
    const [running, goOn] = [gate(), gate()];
    const wait = () => (running.open(), goOn);
    const setup = await deployment((name) => ({
      ...rich,
      methods: {
        where: async ([file]) => `${name} ${await textOf(file)}`,
        before: ([file]) => wait().then(() => hash(file)),
        async during([file]) {
          const chunks = [];
          for await (const chunk of file) if (chunks.push(chunk) === 1) await wait();
          return hash(chunks);
        },
        back: (_, { peer }) =>
          wait().then(() => peer.request('hash', [new Upload(new Blob([large]))])),
      },
      // So that most of the file has yet to be sent.
      limits: { maxBufferedBytes: 2048 * KIB },
    }));
    const peer = client(setup.link.url, { ...rich, methods, resume: true, reconnect });
    await peer.ready();
    return { peer, running, goOn, retire: () => setup.retire({ timeout: Infinity }) };
  }

  test.each(['before', 'during', 'back'])(
    'it finishes on the old server in a handover: %s',
    async (name) => {
      const { peer, running, goOn, retire } = await handover();
      const result = peer.request(name, [new Upload(new Blob([large]))]);
      await running;
      const retired = retire();
      // This one is refused by the old server, and its source is still whole for the new.
      expect(await peer.request('where', [new Upload(Readable.from(['a']))])).toBe('new a');
      goOn.open();
      expect(await result).toBe(largeHash);
      await retired;
    },
  );
});

describe('where it cannot work, it says why', () => {
  const ONLY = 'an Upload, which can only be in the params of a request or a stream';

  test('in a notification, a broadcast, a topic, or to a user', async () => {
    const started = await server({ ...rich, userId: () => 'ann' });
    const params = [upload('a')];
    const attempts = [
      () => callerOf().notify('text', params),
      () => started.broadcast('text', params),
      () => started.room('all').notify('text', params),
      () => started.topic('news').publish(params),
      () => started.user('ann').request('text', params),
    ];
    for (const attempt of attempts) await expect((async () => attempt())()).rejects.toThrow(ONLY);
  });

  test('to a peer on another node', async () => {
    const started = await server(rich);
    await expect(started.peer('elsewhere.1').request('text', [upload('a')])).rejects.toThrow(ONLY);
  });

  test('in a result', async () => {
    const methods = { get: () => [upload('a')], bare: () => upload('a') };
    const { caller, callee } = pair({ ...rich, methods }, rich);
    const errors = events(callee, 'error');
    expect(await failure(caller.request('get'))).toMatchObject({ code: -32603 });
    expect((await errors.next()).message).toContain(ONLY);
    await expect(caller.request('bare')).rejects.toThrow('call it with stream()');
  });

  test('as the params themselves', async () => {
    await expect(callerOf().request('text', upload('a') as never)).rejects.toThrow(/params/);
  });

  test('in a POST', async () => {
    const started = await server({ ...rich, methods, http: true });
    const response = await fetch(started.url.replace('ws', 'http'), {
      method: 'POST',
      headers: { 'content-type': 'application/json', connection: 'close' },
      body: JSON.stringify({
        ...{ jsonrpc: '2.0', id: 1, method: 'rpc.upload' },
        params: ['text', [{ id: 1, name: '', type: '' }]],
        'rpc.types': [['Upload', 'params', 1, 0]],
      }),
    });
    expect(await response.text()).toContain('Uploads need a WebSocket');
  });

  test('from an end without richValues, or from lite', async () => {
    const plain = pair({ ...rich, methods }).caller;
    await expect(plain.request('text', [upload('a')])).rejects.toThrow('needs values: richValues');
    const lite = closing(new LitePeer(socketPair()[0], rich));
    await expect(lite.request('text', [upload('a')])).rejects.toThrow('wirepeer/lite');
  });

  test.each([
    ['an end without richValues', (socket: any) => new Peer(socket, { methods })],
    ['lite', (socket: any) => new LitePeer(socket, { ...rich, methods } as never)],
  ])('to %s', async (_, create) => {
    const [ours, theirs] = socketPair();
    closing(create(theirs));
    const [peer, seen] = [closing(new Peer(ours, rich)), watched()];
    const refusal = 'The other end takes no uploads';
    await expect(peer.request('text', [new Upload(seen.source)])).rejects.toThrow(refusal);
    await expect(collect(peer.stream('lines', [upload('a')]))).rejects.toThrow(refusal);
    await seen.closed;
  });
});

test.skipIf(isBrowserBuild)(
  'what a handler has left unread stops counting against the server',
  async () => {
    const started = await server({
      ...rich,
      maxTotalBytes: 1536 * KIB,
      methods: {
        ...methods,
        feed: () => ({ [Symbol.asyncIterator]: () => ({ next: never }) }),
        async peek([file], { peer }) {
          for await (const chunk of file) {
            // By the answer, the rest of the file has come.
            if (chunk) return await peer.request('sent');
          }
        },
      },
    });
    let ended = gate();
    const feeds = [];
    // One connection may overdraw, so it takes a second to show it.
    for (let peers = 0; peers < 2; peers++) {
      const sent = (): unknown => ended.then(() => peer.request('ignore'));
      const peer = client(started.url, { ...rich, methods: { sent } });
      // While nothing runs, a connection's leftovers are forgotten in any case.
      feeds.push(peer.stream('feed'));
      for (let count = 0; count < 8; count++) {
        ended = gate();
        const source = Readable.from([large.subarray(0, 300 * KIB)]).on('close', ended.open);
        await peer.request('peek', [new Upload(source)]);
      }
      expect(await peer.request('hash', [new Upload(new Blob([large]))])).toBe(largeHash);
    }
    for (const feed of feeds) await feed.return!();
  },
);
