// Turns a parsed message's natural forms back into rich values. `rpc.types` comes from the other
// end, so nothing in it is trusted. The work is linear in its length.

import { plainNumber } from '../protocol/codec/decoder.js';
import type { Attachment } from '../protocol/codec/encoder.js';
import { ProtocolError, type Violation } from '../protocol/errors.js';
import { STREAM } from '../protocol/messages.js';
import { excerpt } from '../protocol/remote-errors.js';
import { type Arrival, ARRIVALS, receivedUpload, UPLOAD } from '../uploads/transfer.js';
import { isClaim, type Upload } from '../uploads/upload.js';
import { toBytes } from '../util/bytes.js';
import type { JsonObject } from '../util/objects.js';
import { fromBase64 } from './bytes.js';
import { keysCollide } from './collisions.js';
import { type Kind, MAX_BIGINT_DIGITS, TYPES } from './natural-form.js';

/** What `Date.prototype.toJSON` writes, with any precision and any offset. */
const ISO_DATE = /^([+-]\d\d)?\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d{1,9})?(Z|[+-]\d\d:\d\d)$/;

/** Bytes up to this length always get a buffer of their own. More may be a view of their frame. */
const MAX_COPIED_BYTES = 0x10000;

/** Each upload takes far more memory than its few characters in the message. */
const MAX_UPLOADS = 1000;

/** Replaces a parsed message's natural forms with the values that its `rpc.types` lists. */
export function revive(message: JsonObject, isCall: boolean, attachment?: Attachment): Violation {
  const entries = message[TYPES];
  if (entries === undefined) return undefined;
  delete message[TYPES];
  if (!Array.isArray(entries)) return new ProtocolError('values', `"${TYPES}" must be an array`);
  const reader = new NaturalFormReader(attachment, isCall ? uploadsOf(message) : undefined);
  for (const entry of entries as unknown[]) {
    const problem = Array.isArray(entry)
      ? reviveEntry(message, isCall, entry, reader)
      : 'is not [kind, ...path]';
    if (problem) return new ProtocolError('values', `"${TYPES}": ${excerpt(entry)} ${problem}`);
  }
  return undefined;
}

/** The list that takes a call's uploads, if it may have any. */
function uploadsOf(call: JsonObject & { [ARRIVALS]?: Arrival[] }): Arrival[] | undefined {
  return call.method === UPLOAD ? (call[ARRIVALS] = []) : undefined;
}

/** Returns what is wrong with the entry, if anything. */
function reviveEntry(
  message: JsonObject,
  isCall: boolean,
  [kind, ...steps]: unknown[],
  reader: NaturalFormReader,
): string | undefined {
  const path = steps.map(plainNumber) as string[];
  if (!isPayload(message, isCall, path)) return 'is not within params, a result or error data';
  if (path.includes('__proto__')) return 'has "__proto__" in its path';
  let parent = message;
  let form: unknown = message;
  for (const step of path) {
    if (!hasChild(form, step)) return 'leads to no value';
    parent = form as JsonObject;
    form = parent[step];
  }
  const value = reader.read(kind as Kind, form);
  if (value instanceof Problem) return value.text;
  parent[path[path.length - 1]!] = value;
  return undefined;
}

/** The envelope must stay as it is, and so must params as a whole, which are an array or object. */
function isPayload({ method, params }: JsonObject, isCall: boolean, path: unknown[]): boolean {
  if (!isCall) return path[0] === 'result' || (path[0] === 'error' && path[1] === 'data');
  // Each of these two holds another call, as `[method, params]`.
  const isUpload = method === UPLOAD;
  const wrappers =
    +isUpload + +((isUpload ? (params as unknown[] | null)?.[0] : method) === STREAM);
  const isInside = path.slice(1, 1 + wrappers).every((step) => step === 1);
  return path[0] === 'params' && isInside && path.length > 1 + wrappers;
}

/** Only the own members of parsed JSON count: not an array's `length`, nor a value's already made. */
function hasChild(parent: unknown, key: unknown): boolean {
  const isKey = Array.isArray(parent)
    ? typeof key === 'number'
    : typeof key === 'string' && {}.toString.call(parent) === '[object Object]';
  return isKey && {}.hasOwnProperty.call(parent, key as string);
}

class Problem {
  constructor(readonly text: string = 'does not match the value there') {}
}

/** Makes the values of one message from their natural forms. */
class NaturalFormReader {
  readonly #attachment: Attachment | undefined;
  readonly #uploads: Arrival[] | undefined;

  constructor(attachment: Attachment | undefined, uploads: Arrival[] | undefined) {
    this.#attachment = attachment;
    this.#uploads = uploads;
  }

  /** Returns the value, or a `Problem`. */
  read(kind: Kind, form: unknown): unknown {
    switch (kind) {
      case 'undefined':
        return form === null ? undefined : new Problem();
      case 'NaN':
      case 'Infinity':
      case '-Infinity':
        return form === null ? Number(kind) : new Problem();
      case '-0':
        return plainNumber(form) === 0 ? -0 : new Problem();
      case 'Date':
        return readDate(form);
      case 'bigint':
        return readBigInt(form);
      case 'Map':
        return readMap(form);
      case 'Set':
        return readSet(form);
      case 'Uint8Array':
      case 'ArrayBuffer': {
        const bytes = this.#readBytes(form, kind === 'Uint8Array');
        return kind === 'Uint8Array' || bytes instanceof Problem ? bytes : bytes.buffer;
      }
      case 'Upload':
        return this.#readUpload(form);
      default:
        return new Problem('has an unknown kind');
    }
  }

  #readUpload(form: unknown): Upload | Problem {
    if (!this.#uploads) return new Problem(`is outside ${UPLOAD}`);
    if (this.#uploads.length >= MAX_UPLOADS) return new Problem(`is one of over ${MAX_UPLOADS}`);
    const { id, name, type, size } = Object(form) as JsonObject;
    const arrival = { id: plainNumber(id), claim: { name, type, size: plainNumber(size) } };
    if (!Number.isSafeInteger(arrival.id) || !isClaim(arrival.claim)) return new Problem();
    this.#uploads.push(arrival as Arrival);
    return receivedUpload(arrival as Arrival);
  }

  #readBytes(form: unknown, mayBeView: boolean): Uint8Array | Problem {
    if (typeof form === 'string') return fromBase64(form) ?? new Problem('is not base64');
    const attachment = this.#attachment;
    const [offset, length] = isPair(form) ? form.map(plainNumber) : [];
    if (!attachment || !isSize(offset) || !isSize(length)) return new Problem();
    if (offset + length > attachment.bytes.length) return new Problem("is past the frame's end");
    // Otherwise a small frame could ask for any number of copies of the same bytes.
    attachment.unclaimed -= length;
    if (attachment.unclaimed < 0) return new Problem('takes bytes that another value has');
    const bytes = attachment.bytes.subarray(offset, offset + length);
    // A copy has a buffer of its own, as code for browsers often assumes. Code for Node cannot, so
    // most of a large frame from `ws`, which gives a Buffer, is spared the copy.
    const isLarge = length > MAX_COPIED_BYTES && length > bytes.buffer.byteLength / 2;
    return mayBeView && isLarge && 'readUInt8' in bytes ? toBytes(bytes) : new Uint8Array(bytes);
  }
}

const COLLIDING = 'has too many keys with the same hash';

function readMap(form: unknown): Map<unknown, unknown> | Problem {
  if (!Array.isArray(form) || !form.every(isPair)) return new Problem();
  return keysCollide(form, (pair) => pair[0]) ? new Problem(COLLIDING) : new Map(form);
}

function readSet(form: unknown): Set<unknown> | Problem {
  if (!Array.isArray(form)) return new Problem();
  return keysCollide<unknown>(form, (key) => key) ? new Problem(COLLIDING) : new Set(form);
}

function readDate(form: unknown): Date | Problem {
  if (form === null) return new Date(NaN);
  const time = typeof form === 'string' && ISO_DATE.test(form) ? Date.parse(form) : NaN;
  return Number.isNaN(time) ? new Problem() : new Date(time);
}

function readBigInt(form: unknown): bigint | Problem {
  if (typeof form !== 'string' || !/^-?\d+$/.test(form)) return new Problem();
  if (form.replace('-', '').length <= MAX_BIGINT_DIGITS) return BigInt(form);
  return new Problem(`has over ${MAX_BIGINT_DIGITS} digits`);
}

function isPair(value: unknown): value is [unknown, unknown] {
  return Array.isArray(value) && value.length === 2;
}

function isSize(value: unknown): value is number {
  return Number.isInteger(value) && (value as number) >= 0;
}
