import { UnsendableError } from '../protocol/codec/encoder.js';
import { ErrorCode, RpcError } from '../protocol/errors.js';
import { ignore } from '../util/async.js';
import { MIB, toBytes } from '../util/bytes.js';
import { assert, assertOptionalFunctions, warnOfUnknownOptions } from '../util/checks.js';
import { quote } from '../util/errors.js';
import { asyncIterator, finished, isAsyncIterable, openIterator } from '../util/iterators.js';

/** What is used of a `Blob` or a `File`. */
interface BlobLike {
  readonly size: number;
  readonly type: string;
  readonly name?: string;
  slice(start: number, end: number): { arrayBuffer(): Promise<ArrayBuffer> };
}

type Chunk = ArrayBufferView | ArrayBuffer | string;

/** The second is a `ReadableStream`, which not every browser can iterate. */
type Source = BlobLike | { getReader(): unknown } | AsyncIterable<Chunk>;

interface UploadOptions {
  /** Default: that of a `File`, or empty. */
  name?: string | undefined;
  /** A media type. Default: that of a `Blob`, or empty. */
  type?: string | undefined;
  /** In bytes. Default: that of a `Blob`, or unknown. */
  size?: number | undefined;
  /** Told how many bytes the handler has taken. */
  onProgress?: ((sent: number, size: number | undefined) => unknown) | undefined;
}

/**
 * A `Blob` is read in pieces. Large ones are much faster, since each read is a message to another
 * process, but many slow uploads must not each hold one. So they grow only while each is used up
 * within `PIECE_TIME` ms.
 */
const MIN_PIECE = MIB / 4;
const MAX_PIECE = 4 * MIB;
const PIECE_TIME = 200;

/**
 * A file or other bytes among a call's params, which are sent as the handler reads them. Both ends
 * need `values: richValues`.
 *
 * @example await peer.request('attach', { file: new Upload(input.files[0]) });
 */
export class Upload implements AsyncIterable<Uint8Array> {
  /** In a handler, these three are only what the sender has claimed. */
  readonly name: string;
  readonly type: string;
  readonly size: number | undefined;
  /** @internal */
  readonly onProgress: UploadOptions['onProgress'];
  /** There is none once it has been read, unless it is a `Blob`. */
  #source: Source | undefined;

  constructor(source: Source, options: UploadOptions = {}) {
    const blob = isBlob(source) ? source : undefined;
    const { name = blob?.name ?? '', type = blob?.type ?? '', size = blob?.size } = options;
    const { onProgress } = options;
    assert(
      blob ?? (isAsyncIterable(source) || 'getReader' in Object(source)),
      'An Upload takes a Blob, a ReadableStream or an async iterable',
    );
    warnOfUnknownOptions('new Upload()', options, ['name', 'type', 'size', 'onProgress']);
    assert(
      isClaim({ name, type, size }),
      'name and type must be strings, and size a count of bytes',
    );
    assertOptionalFunctions({ onProgress });
    this.name = name;
    this.type = type;
    this.size = size;
    this.onProgress = onProgress;
    this.#source = source;
    // A Node stream may fail before it is read, as for a missing file, which would end the process.
    // Reading it still throws that error.
    (source as { on?(event: 'error', listener: () => void): unknown }).on?.('error', ignore);
  }

  /** A program may load more than one build, each with a class of its own. */
  static [Symbol.hasInstance](value: unknown): boolean {
    if (this !== Upload) return {}.isPrototypeOf.call(this.prototype, value as object);
    return {}.toString.call(value) === '[object Upload]';
  }

  get [Symbol.toStringTag](): string {
    return 'Upload';
  }

  /** @internal Plain JSON would send `{}` in its place, and nobody would be told. */
  toJSON(): unknown {
    throw new UnsendableError('An Upload needs values: richValues, on both ends');
  }

  /** Gives its bytes, once. It throws rather than give more or fewer than `size`. */
  [Symbol.asyncIterator](): AsyncIterableIterator<Uint8Array> {
    const { name, size } = this;
    const source = this.#source;
    assert(source, `The upload ${quote(name)} has been read or closed already`);
    if (!isBlob(source)) this.#source = undefined;
    const chunks = openIterator(
      isBlob(source) ? piecesOf(source) : (source as AsyncIterable<Chunk>),
    );
    let count = 0;
    let isOver = false;
    const close = async (): Promise<IteratorResult<Uint8Array>> => {
      if (!isOver) {
        isOver = true;
        await chunks.close();
      }
      return finished();
    };
    const next = async (): Promise<IteratorResult<Uint8Array>> => {
      const step = isOver ? undefined : await chunks.next();
      if (!step || isOver) return close();
      const value = step.done ? undefined : bytesOf(step.value);
      count += value?.length ?? 0;
      if (size !== undefined && (value ? count > size : count < size)) {
        throw badUpload(name, `has ${value ? 'more' : 'fewer'} bytes than its size, ${size}`);
      }
      return value ? { done: false, value } : close();
    };
    return asyncIterator(
      () =>
        next().catch((error: unknown) => {
          close().catch(ignore);
          throw error;
        }),
      close,
    );
  }
}

/** What the sender says of an upload. */
export interface Claim {
  readonly name: string;
  readonly type: string;
  readonly size?: number | undefined;
}

export function isClaim(value: unknown): value is Claim {
  const { name, type, size = 0 } = Object(value) as Record<string, unknown>;
  const isSize = Number.isSafeInteger(size) && (size as number) >= 0;
  return typeof name === 'string' && typeof type === 'string' && isSize;
}

/** It is an `RpcError`, so that the sender hears of it if the handler lets it through. */
export function badUpload(name: string, problem: string): RpcError {
  return new RpcError(ErrorCode.InvalidParams, `The upload ${quote(name)} ${problem}`);
}

function isBlob(source: Source): source is BlobLike {
  return 'arrayBuffer' in Object(source) && 'slice' in source;
}

/** `blob.stream()` will not do, since Node's reads all of a file at once. */
async function* piecesOf(blob: BlobLike): AsyncIterable<ArrayBuffer> {
  let start = 0;
  let length = 0;
  let lastReadAt = -Infinity;
  const readNext = (): Promise<ArrayBuffer> | undefined => {
    if (start >= blob.size) return undefined;
    const now = performance.now();
    length = now - lastReadAt < PIECE_TIME ? Math.min(length * 2, MAX_PIECE) : MIN_PIECE;
    lastReadAt = now;
    const piece = blob.slice(start, (start += length)).arrayBuffer();
    // The reader may leave before it has come to this piece.
    piece.catch(ignore);
    return piece;
  };
  for (let ahead = readNext(); ahead;) {
    const piece = await ahead;
    ahead = readNext();
    yield piece;
  }
}

function bytesOf(chunk: unknown): Uint8Array {
  if (typeof chunk === 'string') return new TextEncoder().encode(chunk);
  assert('byteLength' in Object(chunk), "An Upload's source must give bytes or text");
  return toBytes(chunk as ArrayBuffer);
}
