import { isUtf8 } from 'node:buffer';
import { PartialBytes } from '../util/partial-bytes.js';
import { decodeText } from '../util/utf8.js';
import { type Framing, LINE_FEED, MessageTooBigError, skipWhitespace } from './framing.js';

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
