import { quote } from '../util/errors.js';
import { PartialBytes } from '../util/partial-bytes.js';
import { decodeText } from '../util/utf8.js';
import {
  type Framing,
  FramingError,
  LINE_FEED,
  MessageTooBigError,
  skipWhitespace,
} from './framing.js';

/** The most that the headers of one message may take. Real ones take under 100 bytes. */
const MAX_HEADER_BYTES = 0x2000;

/** A name is a token, as in HTTP. That tells a header from a line of JSON, which has a colon too. */
const HEADER = /^([\w!#$%&'*+.^`|~-]+):(.*)$/s;

/** Headers, a blank line, and then `Content-Length` bytes, as in the Language Server Protocol. */
export class ContentLengthFraming implements Framing {
  /** Part of a header's line, or of the body. */
  readonly #partial = new PartialBytes();
  #state: 'start' | 'headers' | 'body' = 'start';
  #headerBytes = 0;
  #contentLength: number | undefined;

  encode(text: string): Buffer {
    return Buffer.from(`Content-Length: ${Buffer.byteLength(text)}\r\n\r\n${text}`);
  }

  *decode(chunk: Buffer, maxBytes: number): Iterable<string> {
    for (let start = 0; start < chunk.length;) {
      if (this.#state !== 'body') start = this.#readHeaderLine(chunk, start, maxBytes);
      if (this.#state !== 'body') continue;
      const end = start + this.#contentLength! - this.#partial.length;
      if (end > chunk.length) return this.#partial.append(chunk.subarray(start));
      const body = this.#partial.take(chunk.subarray(start, end));
      start = end;
      this.#state = 'start';
      this.#headerBytes = 0;
      this.#contentLength = undefined;
      yield decodeText(body);
    }
  }

  end(): Iterable<string> {
    if (this.#state === 'start' && !this.#takeLine()) return [];
    throw new Error('The input ended in the middle of a message');
  }

  /** Reads to the end of the line or of the chunk, and returns where it stopped. */
  #readHeaderLine(chunk: Buffer, start: number, maxBytes: number): number {
    // Some programs put a line break after the body, and do not count it.
    if (this.#state === 'start' && this.#partial.length === 0) start = skipWhitespace(chunk, start);
    const lineFeed = chunk.indexOf(LINE_FEED, start);
    const end = lineFeed < 0 ? chunk.length : lineFeed + 1;
    this.#headerBytes += end - start;
    if (this.#headerBytes > MAX_HEADER_BYTES) {
      throw new FramingError(`The headers of a message are over ${MAX_HEADER_BYTES} bytes`);
    }
    const part = chunk.subarray(start, end);
    if (lineFeed < 0) this.#partial.append(part);
    else this.#onHeaderLine(this.#takeLine(part), maxBytes);
    return end;
  }

  #takeLine(last?: Buffer): string {
    // `trim` also drops a byte order mark.
    return Buffer.from(this.#partial.take(last)).toString().trim();
  }

  #onHeaderLine(line: string, maxBytes: number): void {
    if (line === '') {
      if (this.#state === 'start') return;
      if (this.#contentLength === undefined) {
        throw new FramingError('A message has no Content-Length header');
      }
      this.#state = 'body';
      return;
    }
    this.#state = 'headers';
    const [, name, value = ''] = HEADER.exec(line) ?? [];
    if (!name) throw new FramingError(`Not a header (see the framing option): ${quote(line)}`);
    if (name.toLowerCase() !== 'content-length') return;
    const length = Number(value);
    if (!/^[ \t]*\d+$/.test(value) || length !== (this.#contentLength ?? length)) {
      throw new FramingError(`A bad Content-Length header: ${quote(line)}`);
    }
    if (length > maxBytes) throw new MessageTooBigError();
    this.#contentLength = length;
  }
}
