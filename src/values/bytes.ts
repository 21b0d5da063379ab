// How bytes travel: raw in a binary frame, or else as base64. A binary frame is a message's JSON,
// the byte 0xFF, and then the bytes. UTF-8 never holds 0xFF.

import type { Attachment } from '../protocol/codec/encoder.js';
import { decodeText } from '../util/bytes.js';
import { tryOrUndefined } from '../util/errors.js';

const SEPARATOR = 0xff;

/**
 * Goes before each `[offset, length]` in our own frames, so that `toTextFrame` finds them without
 * parsing. To JSON it is whitespace, and inside a string it would be escaped.
 */
export const RANGE_PREFIX = '\r';
const RANGES = /\r\[(\d+),(\d+)\]/g;

/** Node's `Buffer` is some twenty times as fast as `atob` and `btoa`. Other runtimes may lack it. */
const globals = globalThis as {
  Buffer?: {
    allocUnsafeSlow?(length: number): Uint8Array;
    from(text: string, encoding: 'base64'): Uint8Array;
    from(buffer: ArrayBufferLike, offset: number, length: number): { toString(as: string): string };
  };
};

/** For memory that will all be written. Node can then skip clearing it. */
function allocate(length: number): Uint8Array {
  const buffer = globals.Buffer?.allocUnsafeSlow?.(length).buffer;
  return buffer ? new Uint8Array(buffer) : new Uint8Array(length);
}

export function joinFrame(text: string, parts: readonly Uint8Array[]): Uint8Array {
  const json = new TextEncoder().encode(text);
  const frame = allocate(parts.reduce((sum, part) => sum + part.length, json.length + 1));
  frame.set(json);
  frame[json.length] = SEPARATOR;
  let offset = json.length + 1;
  for (const part of parts) {
    frame.set(part, offset);
    offset += part.length;
  }
  return frame;
}

export function splitFrame(frame: Uint8Array): [text: string, attachment?: Attachment] {
  const end = frame.indexOf(SEPARATOR);
  if (end < 0) return [decodeText(frame)];
  const bytes = frame.subarray(end + 1);
  return [decodeText(frame.subarray(0, end)), { bytes, unclaimed: bytes.length }];
}

/** Rewrites a frame from `joinFrame` with its bytes as base64, for an end that takes only text. */
export function toTextFrame(frame: Uint8Array): string {
  const [text, attachment] = splitFrame(frame);
  return text.replace(RANGES, (_, offset: string, length: string) => {
    return `"${toBase64(attachment!.bytes.subarray(+offset, +offset + +length))}"`;
  });
}

/** Each byte is an argument of `fromCharCode`, and the stack holds only so many. */
const CHUNK_BYTES = 0x2000;

export function toBase64(bytes: Uint8Array): string {
  const native = globals.Buffer?.from(bytes.buffer, bytes.byteOffset, bytes.length);
  if (native) return native.toString('base64');
  let binary = '';
  for (let at = 0; at < bytes.length; at += CHUNK_BYTES) {
    const chunk = bytes.subarray(at, at + CHUNK_BYTES);
    binary += String.fromCharCode.apply(null, chunk as unknown as number[]);
  }
  return btoa(binary);
}

/** Gives `undefined` for anything but padded base64. `Buffer` would skip what it cannot read. */
export function fromBase64(text: string): Uint8Array<ArrayBuffer> | undefined {
  const end = text.search(/[^A-Za-z0-9+/]/);
  const isPadded = end < 0 || /^==?$/.test(text.slice(end));
  if (!isPadded || text.length % 4 !== 0) return undefined;
  // Copied, since a small Buffer is a view of a pool that holds other data too.
  if (globals.Buffer) return new Uint8Array(globals.Buffer.from(text, 'base64'));
  const binary = tryOrUndefined(() => atob(text));
  if (binary === undefined) return undefined;
  const bytes = new Uint8Array(binary.length);
  for (let at = 0; at < bytes.length; at++) bytes[at] = binary.charCodeAt(at);
  return bytes;
}
