// Text and bytes: converting, measuring and gathering them, on any runtime.

export const MIB = 0x100000;

const EMPTY = /* @__PURE__ */ new Uint8Array(0);

/** The payload of one WebSocket message: text, or bytes. */
export type Frame = string | Uint8Array;

type TextOrBytes = string | ArrayBuffer | ArrayBufferView;

// Node's Buffer counts a text's bytes without allocating them. Other runtimes may not have it.
const globals = globalThis as {
  Buffer?: { byteLength(text: string): number };
  TextDecoder?: unknown;
};

let decoder: TextDecoder | undefined;

/** Reads bytes as UTF-8. Invalid bytes give an empty text, which the caller rejects as not JSON. */
export function decodeText(data: TextOrBytes): string {
  if (typeof data === 'string') return data;
  try {
    if (!globals.TextDecoder) return decodeWithoutTextDecoder(data);
    decoder ??= new TextDecoder('utf-8', { fatal: true });
    return decoder.decode(data);
  } catch {
    return '';
  }
}

/** For Hermes. `decodeURIComponent` reads UTF-8 too, and throws on invalid bytes. */
function decodeWithoutTextDecoder(data: ArrayBuffer | ArrayBufferView): string {
  let escaped = '';
  for (const byte of toBytes(data)) escaped += `%${byte.toString(16).padStart(2, '0')}`;
  return decodeURIComponent(escaped).replace(/^\ufeff/, '');
}

/** A view of the same memory. */
export function toBytes(data: ArrayBuffer | ArrayBufferView): Uint8Array {
  if (!ArrayBuffer.isView(data)) return new Uint8Array(data);
  return new Uint8Array(data.buffer, data.byteOffset, data.byteLength);
}

/** The size on the wire, where text is UTF-8. */
export function byteLength(data: TextOrBytes): number {
  if (typeof data !== 'string') return data.byteLength;
  return globals.Buffer?.byteLength(data) ?? countBytes(data);
}

/** Several times faster than `TextEncoder` on a short text, since it allocates nothing. */
function countBytes(text: string): number {
  let bytes = text.length;
  const firstWide = text.search(/[\x80-\uffff]/);
  for (let at = firstWide < 0 ? bytes : firstWide; at < text.length; at++) {
    const unit = text.charCodeAt(at);
    // Each half of a surrogate pair is two of the character's four bytes.
    if (unit >= 0x80) bytes += unit < 0x800 || (unit >= 0xd800 && unit < 0xe000) ? 1 : 2;
  }
  return bytes;
}

/** Whether `byteLength(data) > maxBytes`. */
export function exceeds(data: TextOrBytes, maxBytes: number): boolean {
  // A UTF-16 unit is at most three bytes, so most texts need no counting.
  if (typeof data === 'string' && data.length * 3 <= maxBytes) return false;
  return byteLength(data) > maxBytes;
}

/**
 * The start of a line or a body whose end has not come. It copies into one buffer that doubles, so
 * time and memory are linear in the bytes. A list of chunks would cost an object for each of them.
 */
export class PartialBytes {
  length = 0;
  #buffer = EMPTY;

  append(bytes: Uint8Array): void {
    const length = this.length + bytes.length;
    if (length > this.#buffer.length) {
      const larger = new Uint8Array(Math.max(length, this.#buffer.length * 2));
      larger.set(this.#buffer.subarray(0, this.length));
      this.#buffer = larger;
    }
    this.#buffer.set(bytes, this.length);
    this.length = length;
  }

  /** Returns all the bytes with `last` after them, and starts afresh. */
  take(last: Uint8Array = EMPTY): Uint8Array {
    if (this.length === 0) return last;
    this.append(last);
    const whole = this.#buffer.subarray(0, this.length);
    this.#buffer = EMPTY;
    this.length = 0;
    return whole;
  }
}

/**
 * A text's size on the wire or in memory, whichever is larger. One wide character can make the engine
 * keep a whole string at two bytes a character.
 */
export function textSize(text: string): number {
  const bytes = byteLength(text);
  return bytes === text.length ? bytes : Math.max(bytes, 2 * text.length);
}
