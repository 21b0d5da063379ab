import { PassThrough } from 'node:stream';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { notification, request, result } from '../support/peers.js';
import { frame, type Framing, framings, piped, split, TEXT } from './pipes.js';

const note = (text: string) => JSON.stringify(notification('note', [text]));
const sizes = fc.array(fc.integer({ min: 1, max: 70 }), { minLength: 1 });
const fuzz = { seed: 17, numRuns: 150 };

/** What a peer makes of these chunks, and how it closes after them. */
async function read(framing: Framing, chunks: Iterable<Buffer | string>, input?: PassThrough) {
  const end = piped(framing, { limits: { maxMessageBytes: 500 } }, input);
  for (const chunk of chunks) end.input.write(chunk);
  end.input.end();
  const close = await end.closes.next();
  await end.peer.close();
  return { notes: end.notes.all.flat(), written: end.written.all, ...close };
}

describe.each(framings)('%s', (framing) => {
  test('reads any text, however it is split', async () => {
    const texts = fc.array(fc.string({ unit: 'binary', maxLength: 40 }));
    const gap = fc.constantFrom('', '\n', '\r\n', ' \r\n\n', '\ufeff', '\ufeff\n');
    await fc.assert(
      fc.asyncProperty(texts, gap, sizes, async (texts, gap, sizes) => {
        const bytes = Buffer.from(texts.map((text) => gap + frame(framing, note(text))).join(''));
        expect(await read(framing, split(bytes, sizes))).toEqual({
          notes: texts,
          written: [],
          code: 1006,
          reason: 'The input ended',
        });
      }),
      fuzz,
    );
  });

  test('makes the same of damaged input, however it is split', async () => {
    const piece = fc.oneof(
      { weight: 4, arbitrary: fc.constant(frame(framing, note(TEXT))) },
      fc.constantFrom('\n', '\r\n', 'Content-Length: ', '0', '7', '-', 'A: b\r\n', '{', '\x1e'),
      fc.constant('x'.repeat(260)),
      fc.uint8Array(),
    );
    await fc.assert(
      fc.asyncProperty(fc.array(piece), sizes, async (pieces, sizes) => {
        const bytes = Buffer.concat(pieces.map((one) => Buffer.from(one as string)));
        expect(await read(framing, split(bytes, sizes))).toEqual(await read(framing, [bytes]));
      }),
      fuzz,
    );
  });

  test.each(['utf8', 'latin1', 'hex'] as const)('reads a stream set to %s', async (encoding) => {
    const { input, notes } = piped(framing, {}, new PassThrough().setEncoding(encoding));
    for (const byte of split(Buffer.from(frame(framing, note(TEXT))), [1])) {
      input.write(byte);
      await new Promise(setImmediate);
    }
    expect(await notes.next()).toEqual([TEXT]);
  });

  test('takes a message of exactly maxMessageBytes, and closes on one more byte', async () => {
    const fits = 'x'.repeat(500 - note('').length);
    const chunks = [fits, `${fits}x`, 'late'].map((text) => frame(framing, note(text)));
    expect(await read(framing, chunks)).toEqual({
      notes: [fits],
      written: [expect.stringContaining('maxMessageBytes')],
      code: 1009,
      reason: 'Over limits.maxMessageBytes (500)',
    });
  });

  test('reads a message over the default limit in small chunks, if the limit is raised', async () => {
    const { input, notes } = piped(framing, { limits: { maxMessageBytes: Infinity } });
    const text = 'é'.repeat(6_000_000);
    for (const chunk of split(Buffer.from(frame(framing, note(text))), [501])) input.write(chunk);
    expect((await notes.next())[0] === text).toBe(true);
  });

  test('answers bytes that are not UTF-8 with a parse error, and goes on', async () => {
    const { input, next } = piped(framing);
    input.write(Buffer.from(frame(framing, note('?')).replace('?', '\xff'), 'latin1'));
    input.write(frame(framing, request(1, 'echo', [1])));
    expect([(await next()).error.code, await next()]).toEqual([-32700, result(1, [1])]);
  });
});

describe('lines', () => {
  test('takes CRLF, and answers a last line that has no line break', async () => {
    const last = JSON.stringify(request(1, 'echo', [2]));
    expect(await read('lines', [`${note('a')}\r\n`, last])).toMatchObject({
      notes: ['a'],
      written: [frame('lines', result(1, [2]))],
    });
  });

  test('closes on a line that never ends', async () => {
    const { input, closes } = piped('lines', { limits: { maxMessageBytes: 500 } });
    for (let count = 0; count < 6; count++) input.write('x'.repeat(100));
    expect((await closes.next()).code).toBe(1009);
  });

  test('writes one line, whatever the codec and the text', async () => {
    const stringify = (value: unknown) => JSON.stringify(value, null, 2).replaceAll('\n', '\r\n');
    const { peer, written } = piped('lines', { codec: { parse: JSON.parse, stringify } });
    const params = { text: 'a\nb\u2028c\u2029', list: [1] };
    peer.notify('note', params);
    const line = await written.next();
    expect(line).toMatch(/^.*\n$/);
    expect(JSON.parse(line).params).toEqual(params);
  });
});

describe('content-length', () => {
  const body = note(TEXT);
  const length = Buffer.byteLength(body);

  test.each([
    `content-LENGTH:${length}\r\n\r\n`,
    `Content-Type: application/vscode-jsonrpc; charset=utf-8\r\nContent-Length: ${length}\r\nA:\r\n\r\n`,
    `Content-Length:\t${length} \n\n`,
    `Content-Length: ${length}\r\nContent-Length: ${length}\r\n\r\n`,
  ])('takes the headers %j', async (headers) => {
    expect((await read('content-length', [headers + body])).notes).toEqual([TEXT]);
  });

  test.each([
    ...['', '-1', '1e2', '0x10', '1.5', '1 2', '1\r\nContent-Length: 2'].map((value) => [
      `Content-Length: ${value}\r\n\r\n`,
      1002,
      'A bad Content-Length',
    ]),
    ['Content-Type: a\r\n\r\n', 1002, 'no Content-Length'],
    [`${body}\n`, 1002, 'see the framing option'],
    ['Content-Length: 501\r\n', 1009, 'maxMessageBytes'],
    [`Content-Length: ${'9'.repeat(400)}\r\n`, 1009, 'maxMessageBytes'],
    ['Content-Length: 9\r\n\r\n{', 1006, 'in the middle of a message'],
    ['Content-Le', 1006, 'in the middle of a message'],
  ] as [string, number, string][])('closes after case %#', async (text, code, reason) => {
    expect(await read('content-length', [frame('content-length', body) + text])).toMatchObject({
      notes: [TEXT],
      code,
      reason: expect.stringContaining(reason),
    });
  });

  test.each(['x', 'A: b\r\n'])('closes on headers that repeat %j without end', async (text) => {
    const { reason } = await read('content-length', Array(9000).fill(text));
    expect(reason).toBe('The headers of a message are over 8192 bytes');
  });
});
