// The other end is played by hand, and does what wirepeer never would.

import { expect, test } from 'vitest';
import { type Peer, type PeerOptions, Upload } from 'wirepeer';
import {
  bare,
  error,
  events,
  failure,
  Inbox,
  notification,
  request,
  result,
  scripted,
  server,
} from '../support/peers.js';
import { rich, textOf, watched } from './support.js';

const offer = (id: unknown, claim: object = {}, method = 'text') => ({
  ...request(id, 'rpc.upload', [method, [{ id: 5, name: 'a', type: '', ...claim }]]),
  'rpc.types': [['Upload', 'params', 1, 0]],
});
const chunk = (id: unknown, text: string) => ({
  ...notification('rpc.stream.item', [id, btoa(text)]),
  'rpc.types': [['Uint8Array', 'params', 1]],
});
const read = (id: unknown, params: unknown) =>
  request(id, 'rpc.stream', ['rpc.upload.read', params, 4]);

/** Skips frames until the response with this id. */
async function answerTo(id: unknown, end: { next(): Promise<any> }) {
  for (;;) {
    const message = await end.next();
    if (message.id === id && !message.method) return message;
  }
}

/** A peer whose handler is reading an upload of the test's. `id` is that of its stream. */
async function reading(claim?: object, options?: PeerOptions) {
  const yielded: string[] = [];
  const text = async ([file]: any) => {
    for await (const bytes of file) yielded.push(Buffer.from(bytes).toString());
  };
  const end = scripted({ ...rich, methods: { text }, ...options });
  end.send(offer('call', claim));
  const opening = await end.next();
  expect(opening).toMatchObject({
    method: 'rpc.stream',
    params: ['rpc.upload.read', [5, 262_144], 32],
  });
  const start = () => end.send(notification('rpc.stream.start', [opening.id]));
  return { ...end, id: opening.id, start, yielded };
}

// The harness fails each of these if a call or a timer is left.
test.each<[string, (id: number) => object[], string, string[]]>([
  [
    'sends too much',
    (id) => [chunk(id, 'ab'), chunk(id, 'cd')],
    'more bytes than its size, 3',
    ['ab'],
  ],
  ['sends too little', (id) => [chunk(id, 'ab'), result(id, null)], 'fewer bytes', ['ab']],
  ['sends empty chunks', (id) => [chunk(id, '')], 'other than bytes', []],
  ['sends text', (id) => [notification('rpc.stream.item', [id, 'abc'])], 'other than bytes', []],
  ['has no such upload', (id) => [error(id, -32602, 'There is none')], 'failed: There is none', []],
])('a sender that %s is told so', async (_, frames, problem, yielded) => {
  const end = await reading({ size: 3 });
  end.start();
  frames(end.id).forEach(end.send);
  const message = expect.stringContaining(problem);
  expect((await answerTo('call', end)).error).toEqual({ code: -32602, message });
  expect(end.yielded).toEqual(yielded);
});

test('the more uploads are being read, the less the next may send ahead', async () => {
  const end = await reading();
  const windowOf = async (id: string) => (end.send(offer(id)), (await end.next()).params[2]);
  expect([await windowOf('second'), await windowOf('third')]).toEqual([16, 11]);
  for (const id of ['call', 'second', 'third']) {
    end.send(notification('$/cancelRequest', { id }));
    await answerTo(id, end);
  }
  expect(await windowOf('alone')).toBe(32);
  await end.peer.close();
});

test.each([true, false])('a sender that never sends is told so (started: %s)', async (starts) => {
  const end = await reading({}, { timeout: 20 });
  if (starts) end.start();
  expect(await end.next()).toMatchObject({ method: '$/cancelRequest', params: { id: end.id } });
  expect((await end.next()).error.message).toBe('The upload "a" has sent nothing for 20 ms');
});

test.each<[string, object]>([
  ['a size below 0', offer(1, { size: -1 })],
  ['a name that is no text', offer(1, { name: 7 })],
  ['an id that is no number', offer(1, { id: '1]' })],
  ['a reserved method', offer(1, {}, 'rpc.upload.read')],
  ['no wrapper', { ...offer(1), method: 'text' }],
])('a call with %s is refused', async (_, frame) => {
  const end = scripted({ ...rich, methods: { text: () => 'ran' } });
  end.send(frame);
  expect([-32600, -32602]).toContain((await end.next()).error.code);
});

test("a peer can read neither another's upload, nor its own twice or after its call", async () => {
  const started = await server(rich);
  const joins = events<Peer>(started, 'connection');
  const [owner, other] = [await bare(started.url), await bare(started.url)];
  const [seen, progress] = [watched(['abc'], true), new Inbox()];
  const file = new Upload(seen.source, { onProgress: progress.push });
  const call = (await joins.next()).request('take', [file]);
  const { id, params } = await owner.next();
  const upload = params[1][0].id;
  const refusalOf = async (end: typeof owner, readId: number, maxChunkBytes = 10) => {
    end.send(read(readId, [upload, maxChunkBytes]));
    return (await answerTo(readId, end)).error?.message;
  };

  expect(await refusalOf(other, 1)).toBe('There is no such upload');
  expect(await refusalOf(owner, 1, 0)).toContain('takes [id, maxChunkBytes]');
  expect(seen.reads).toBe(0);
  expect(await refusalOf(owner, 2)).toBeUndefined();
  other.send(notification('rpc.upload.progress', [upload, 1]));
  expect(await refusalOf(other, 2)).toBe('There is no such upload');
  for (const bytes of [4, -1, '2', 2, 2, 1]) {
    owner.send(notification('rpc.upload.progress', [upload, bytes]));
  }
  expect(await refusalOf(owner, 3)).toContain('read already');
  expect(progress.all).toEqual([2]);
  owner.send(result(id, null));
  await call;
  expect(await refusalOf(owner, 4)).toBe('There is no such upload');
});

test.each([1, 2, 3, 4])('mangled frames break nothing and leave nothing, seed %i', async (seed) => {
  const below = (count: number) => (seed = (seed * 48_271) % 0x7fffffff) % count;
  const pick = <T>(list: T[]) => list[below(list.length)]!;
  const junk = [null, true, -1, 0, 1, 1.5, 2 ** 53, '', '__proto__', 'rpc.stream', [], {}, [[]]];
  /** Replaces one value somewhere inside. */
  function mangle(value: any): unknown {
    const keys = value && typeof value === 'object' ? Object.keys(value) : [];
    if (keys.length === 0 || below(5) === 0) return pick(junk);
    const key = pick(keys);
    return Object.assign(Array.isArray(value) ? [] : {}, value, { [key]: mangle(value[key]) });
  }

  const handlers = { started: 0, ended: 0 };
  const text = ([file]: any) => {
    if (!(file instanceof Upload)) return 'no upload';
    handlers.started++;
    return textOf(file).finally(() => handlers.ended++);
  };
  const end = scripted({
    ...rich,
    methods: { text: (params) => text(Array.isArray(params) ? params : []) },
  });
  const errors = events(end.peer, 'error');
  const sources = Array.from({ length: 8 }, () => watched(['abc', 'def']));
  const calls = sources.map(({ source }) =>
    end.peer.request('take', [new Upload(source)]).catch(() => {}),
  );
  const uploads = (await end.frames.take(8)).map((frame) => JSON.parse(frame).params[1][0].id);

  let streams = 0;
  for (let step = 0; step < 400; step++) {
    // The peer numbers the streams that it opens after its own eight calls.
    const stream = 8 + Math.max(1, handlers.started - below(3));
    const frame: any = pick([
      offer(`call ${step}`, pick([{}, { size: 3 }])),
      notification('rpc.stream.start', [stream]),
      chunk(stream, 'abc'),
      result(stream, null),
      read(`read ${streams++}`, [pick(uploads), 1 + below(4)]),
      notification('rpc.upload.progress', [pick(uploads), below(8)]),
      notification('$/cancelRequest', {
        id: pick([`call ${below(400)}`, `read ${below(streams)}`]),
      }),
    ]);
    const part = pick(['params', 'params', 'rpc.types', 'id', 'none', 'none']);
    end.send(part in frame ? { ...frame, [part]: mangle(frame[part]) } : frame);
    if (step % 4 > 0) continue;
    end.send(request(`ping ${step}`, 'rpc.ping'));
    await answerTo(`ping ${step}`, end);
  }

  await end.peer.close();
  await Promise.all([...calls, ...sources.map(({ closed }) => closed)]);
  await failure(end.peer.request('take'));
  await expect.poll(() => handlers.ended).toBe(handlers.started);
  expect(handlers.started).toBeGreaterThan(10);
  expect(errors.all).toEqual([]);
});
