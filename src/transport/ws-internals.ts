// All that we use of `ws` and of Node's sockets which is not public. Each has a fallback, since Bun's
// `ws` has none of it. test/transport/ws-internals.test.ts fails if a member goes.

import type { Corkable } from './tick.js';

/** What Node counts for a buffer on the heap, beside its bytes. */
const BUFFER_OVERHEAD = 200;
/** The fragments of a message are joined whenever there are this many more. */
const FRAGMENTS_PER_JOIN = 1024;
/** Fragments that are smaller than this on average serve no purpose, and `ws` may refuse them. */
const MIN_FRAGMENT_BYTES = 16;

export interface TcpSocket extends Corkable {
  readonly bytesRead: number;
  readonly writableLength: number;
  on(event: 'data', listener: (chunk: Uint8Array) => void): unknown;
  off(event: 'data', listener: (chunk: Uint8Array) => void): unknown;
}

interface Receiver {
  /** The `maxPayload` option, where 0 means no limit. */
  readonly _maxPayload: number;
  /** The chunks of the frame that is arriving, and their size. */
  readonly _buffers: unknown[];
  readonly _bufferedBytes: number;
  /** The earlier frames of the same message, their size, and how many count against `maxFragments`. */
  readonly _fragments: Uint8Array[];
  readonly _messageLength: number;
  _numFragments: number;
  /** What the headers of that message's frames add up to, and whether the last says that it is the last. */
  readonly _totalPayloadLength: number;
  readonly _fin: boolean;
  readonly _compressed: boolean;
  /** Whether the frame that is arriving is masked, and with which four bytes. */
  readonly _masked: boolean;
  readonly _mask?: Uint8Array;
  /** Takes the next part of that frame: a piece of its header, or all of its payload. */
  consume?: (length: number) => Uint8Array;
}

interface Internals {
  readonly _socket?:
    (TcpSocket & { readonly _handle?: { readonly writeQueueSize?: number } | null }) | null;
  readonly _receiver?: Receiver | null;
  readonly _req?: unknown;
}

/** The TCP socket beneath an open WebSocket. */
export function tcpOf(ws: object): TcpSocket | undefined {
  const socket = (ws as Internals)._socket;
  return socket?.cork ? socket : undefined;
}

/** What the kernel has not taken of the current write. Node's own timeouts go by it too. */
export function bytesBeingWritten(ws: object): number {
  return (ws as Internals)._socket?._handle?.writeQueueSize ?? 0;
}

export function maxPayloadOf(ws: object): number {
  return (ws as Internals)._receiver?._maxPayload || Infinity;
}

/** Whether a client makes its upgrade with `node:http`, and so emits the response to that. */
export function hasUpgradeRequest(ws: object): boolean {
  return !!(ws as Internals)._req;
}

/** The memory that the message which is still arriving has taken so far. */
export function incompleteBytes(ws: object): number {
  const receiver = (ws as Internals)._receiver;
  const bytes = receiver ? receiver._bufferedBytes + receiver._messageLength : 0;
  if (!(bytes > 0)) return 0;
  return bytes + (receiver!._buffers.length + receiver!._fragments.length) * BUFFER_OVERHEAD;
}

/** The size that this message will have, or `Infinity` if that cannot be told yet. */
export function declaredBytes(ws: object): number {
  const { _fin, _compressed, _totalPayloadLength } = (ws as Internals)._receiver!;
  return _fin && !_compressed && _totalPayloadLength > 0 ? _totalPayloadLength : Infinity;
}

/**
 * `ws` keeps each fragment of a message as an object, and so refuses one that has more than 16,384,
 * whatever its size. Joining them as they come lets any message within our own limits through.
 */
export function joinFragments(ws: object): void {
  const receiver = (ws as Internals)._receiver!;
  const { _fragments: fragments, _numFragments: count } = receiver;
  if (!(count >= FRAGMENTS_PER_JOIN)) return;
  const before = joined.get(fragments) ?? { count: 0, bytes: 0 };
  const bytes = receiver._messageLength - before.bytes;
  if (bytes < count * MIN_FRAGMENT_BYTES) return;
  // Of the same class, since `ws` passes a message that has only one on as it is.
  const Buffer = fragments[0]!.constructor as unknown as { concat(list: Uint8Array[]): Uint8Array };
  fragments.push(Buffer.concat(fragments.splice(before.count)));
  joined.set(fragments, { count: fragments.length, bytes: receiver._messageLength });
  receiver._numFragments = 0;
}

/** What `joinFragments` has left of each incomplete message, by its list of fragments. */
const joined = /* @__PURE__ */ new WeakMap<object, { count: number; bytes: number }>();

/** A shorter payload is left to `ws`. No piece of a header is so long. */
const MIN_WORDWISE_BYTES = 1024;

/**
 * Without the optional `bufferutil`, `ws` unmasks byte by byte, which is the largest cost of taking
 * an upload. From now on this socket's long payloads are unmasked four bytes at a time, and `ws`
 * finds a mask of zeros, which it skips.
 */
export function unmaskByWords(ws: object): void {
  const receiver = (ws as Internals)._receiver;
  const consume = receiver?.consume;
  if (!consume || !receiver._masked || {}.hasOwnProperty.call(receiver, 'consume')) return;
  receiver.consume = (length) => {
    const bytes = consume.call(receiver, length);
    const mask = receiver._mask;
    if (length >= MIN_WORDWISE_BYTES && receiver._masked && mask) {
      unmask(bytes, mask);
      mask.fill(0);
    }
    return bytes;
  };
}

function unmask(bytes: Uint8Array, mask: Uint8Array): void {
  // Words must start at a multiple of four in their buffer, so up to three bytes come before them.
  const start = -bytes.byteOffset & 3;
  const words = new Int32Array(
    bytes.buffer,
    bytes.byteOffset + start,
    (bytes.length - start) >>> 2,
  );
  const rotated = new Uint8Array(4).map((_, at) => mask[(start + at) & 3]!);
  const word = new Int32Array(rotated.buffer)[0]!;
  for (let at = 0; at < start; at++) bytes[at]! ^= mask[at]!;
  for (let at = 0; at < words.length; at++) words[at]! ^= word;
  for (let at = start + words.byteLength; at < bytes.length; at++) bytes[at]! ^= mask[at & 3]!;
}

/**
 * When `ws` refuses a frame, it has already sent a close frame. The code in that is on the error,
 * under a symbol. `error.code` would not do: a frame that does not inflate has one of zlib's.
 */
export function closeCodeOf(error: object): number | undefined {
  const key = Object.getOwnPropertySymbols(error).find((s) => s.description === 'status-code');
  return key && (error as Record<symbol, number>)[key];
}
