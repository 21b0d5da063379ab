import { isUtf8 } from 'node:buffer';
import { decodeText, PartialBytes } from '../util/bytes.js';
import { quote } from '../util/errors.js';

/** One way to mark where messages end in a stream of bytes. Each socket has its own instance. */
export interface Framing {
  /** The bytes that carry one message. */
  encode(text: string): Buffer;
  /**
   * Yields each message that this chunk completes, and keeps the rest. Throws a `FramingError`
   * rather than keep much more than `maxBytes`.
   */
  decode(chunk: Buffer, maxBytes: number): Iterable<string>;
  /** Yields what the end of the input completes. Throws if it cuts a message short. */
  end(): Iterable<string>;
}

/** After this, there is no telling where the next message starts, so the connection ends. */
export class FramingError extends Error {
  override name = 'FramingError';
}

export class MessageTooBigError extends FramingError {
  constructor() {
    super('A message is over limits.maxMessageBytes');
  }
}

const LINE_FEED = 0x0a;

/** The index of the first byte from `start` on that is not JSON's whitespace. */
function skipWhitespace(chunk: Buffer, start: number): number {
  for (let at = start; ; at++) {
    const byte = chunk[at];
    if (byte !== 0x20 && byte !== 0x09 && byte !== 0x0d && byte !== LINE_FEED) return at;
  }
}

/** A line may hold a byte order mark and a carriage return beside its message. */
const LINE_OVERHEAD = 4;

/**
 * In JSON a line break can only be whitespace, as from a codec that indents, and the two Unicode
 * separators can only be in a string. Some readers end a line at those too.
 */
const LINE_BREAKS = /[\n\r\u2028\u2029]/g;
const REPLACEMENTS: Record<string, string> = { '\u2028': '\\u2028', '\u2029': '\\u2029' };

/** One message on each line, as in MCP. */
export class LineFraming implements Framing {
  readonly #line = new PartialBytes();

  encode(text: string): Buffer {
    return Buffer.from(`${text.replace(LINE_BREAKS, (found) => REPLACEMENTS[found] ?? '')}\n`);
  }

  *decode(chunk: Buffer, maxBytes: number): Iterable<string> {
    for (let start = 0; start < chunk.length;) {
      if (this.#line.length === 0) start = skipWhitespace(chunk, start);
      const end = chunk.indexOf(LINE_FEED, start);
      const part = chunk.subarray(start, end < 0 ? chunk.length : end);
      if (this.#line.length + part.length > maxBytes + LINE_OVERHEAD) {
        throw new MessageTooBigError();
      }
      if (end < 0) return this.#line.append(part);
      start = end + 1;
      yield* messageIn(this.#line.take(part));
    }
  }

  end(): Iterable<string> {
    return this.#line.length > 0 ? messageIn(this.#line.take()) : [];
  }
}

function messageIn(line: Uint8Array): string[] {
  const text = decodeText(line);
  // Bytes that are not UTF-8 give an empty text, which must go on to be refused as not JSON.
  if (text === '' && !isUtf8(line)) return [text];
  const message = text.trim();
  return message ? [message] : [];
}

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
