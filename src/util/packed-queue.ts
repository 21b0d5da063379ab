// Keeps a long queue of frames off the heap. A browser's bundle has packed-queue.browser.ts
// instead.

import { decodeText, type Frame } from './bytes.js';
import { Queue } from './collections.js';

/** How much of a queue stays on the heap, as lengths of text. */
interface Packing {
  /** Up to this much in all, frames stay as they are. */
  readonly head: number;
  /** Later frames are packed whenever this much has gathered. */
  readonly chunk: number;
}

/** For a live connection. A healthy one never gets past the head, and so packs nothing. */
const FOR_SPEED: Packing = { head: 0x40000, chunk: 0x10000 };
/** For a disconnected session, of which there may be thousands. A buffer's overhead is a tenth. */
export const FOR_SIZE: Packing = { head: 0, chunk: 0x800 };
/** JSON text never holds a raw NUL, so it can separate frames. */
const SEPARATOR = '\0';

/** Several text frames joined, as UTF-8 where the runtime can encode that, or one binary frame. */
type Chunk = { text: Frame } | { binary: Uint8Array };

/**
 * A queue of frames that keeps all but its two ends in buffers, off the heap. As strings, small
 * frames take several times their length, so one stalled reader could exhaust the heap while well
 * within its limit in bytes.
 */
export class PackedQueue {
  /** Frames pass through the three parts from `#tail` to `#head`. */
  #head = new Queue<Frame>();
  #chunks = new Queue<Chunk>();
  #tail: string[] = [];
  #headLength = 0;
  #tailLength = 0;
  readonly #packing: Packing;

  constructor(packing = FOR_SPEED) {
    this.#packing = packing;
  }

  push(frame: Frame): void {
    const allInHead = this.#chunks.size === 0 && this.#tail.length === 0;
    if (allInHead && this.#headLength + frame.length <= this.#packing.head) this.#pushHead(frame);
    else this.#pushTail(frame);
  }

  #pushTail(frame: Frame): void {
    if (typeof frame !== 'string') {
      this.#packTail();
      return this.#chunks.push({ binary: frame });
    }
    this.#tail.push(frame);
    this.#tailLength += frame.length;
    if (this.#tailLength >= this.#packing.chunk) this.#packTail();
  }

  shift(): Frame | undefined {
    if (this.#head.size === 0) {
      const chunk = this.#chunks.shift();
      for (const frame of chunk ? unpack(chunk) : this.#takeTail()) this.#pushHead(frame);
    }
    const frame = this.#head.shift();
    this.#headLength -= frame?.length ?? 0;
    return frame;
  }

  /** Moves the frames at both ends off the heap too. */
  packAll(): void {
    this.#packTail();
    const packed = [...this.#chunks];
    const head = [...this.#head];
    this.#chunks = new Queue();
    this.#head = new Queue();
    this.#headLength = 0;
    for (const frame of head) this.#pushTail(frame);
    this.#packTail();
    for (const chunk of packed) this.#chunks.push(chunk);
  }

  *[Symbol.iterator](): Iterator<Frame> {
    yield* this.#head;
    for (const chunk of this.#chunks) yield* unpack(chunk);
    yield* this.#tail;
  }

  #pushHead(frame: Frame): void {
    this.#head.push(frame);
    this.#headLength += frame.length;
  }

  #packTail(): void {
    if (this.#tail.length === 0) return;
    const text = this.#takeTail().join(SEPARATOR);
    const canEncode = typeof TextEncoder === 'function' && typeof TextDecoder === 'function';
    this.#chunks.push({ text: canEncode ? new TextEncoder().encode(text) : text });
  }

  #takeTail(): string[] {
    const tail = this.#tail;
    this.#tail = [];
    this.#tailLength = 0;
    return tail;
  }
}

function unpack(chunk: Chunk): Frame[] {
  return 'text' in chunk ? decodeText(chunk.text).split(SEPARATOR) : [chunk.binary];
}
