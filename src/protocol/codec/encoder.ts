// Turns messages into frames. A `Codec` or a `ValueFormat` may change how their values are written.

import type { Frame } from '../../util/bytes.js';
import { assert } from '../../util/checks.js';
import { matchAcrossCopies, quote } from '../../util/errors.js';
import { isObject, type JsonObject } from '../../util/objects.js';
import type { Violation } from '../errors.js';
import {
  type ErrorObject,
  type OutboundMessage,
  STREAM_ITEM,
  toErrorObject,
  type Version,
} from '../messages.js';

/** Reads and writes JSON text in place of the global `JSON`, say to keep 64-bit integers. */
export interface Codec {
  parse(text: string): unknown;
  stringify(value: unknown): string | undefined;
}

/** Joins the texts of a batch's entries. */
export const joinBatch = (texts: string[]): string => `[${texts.join()}]`;

export function assertCodec(codec: Codec): void {
  assert(
    typeof codec?.parse === 'function' && typeof codec.stringify === 'function',
    'codec needs parse and stringify',
  );
}

/**
 * Writes messages in the shapes of one JSON-RPC version. A reply's id is given as JSON text, so that
 * it goes back exactly as it came. Each method throws if the codec cannot write the value.
 */
export class Encoder {
  readonly #version: Version;
  readonly #codec: Codec;
  readonly #head: string;
  /** Calls tend to repeat a method, so the text up to its params is kept for the next one. */
  #lastMethod = '';
  #lastOpening = '';

  constructor(version: Version, codec: Codec) {
    assertCodec(codec);
    this.#version = version;
    this.#codec = codec;
    this.#head = version === '2.0' ? '{"jsonrpc":"2.0",' : '{';
  }

  /**
   * Written member by member, which takes 0.6 of the time of one `stringify` for a small call.
   *
   * @param uploads Takes the uploads that `richValues` finds in the params. Without it, one is refused.
   */
  call(message: OutboundMessage, uploads?: unknown[]): Frame;
  call({ method, id, params, attributes }: OutboundMessage): Frame {
    if (this.#version === '1.0') {
      assert(!isObject(params), `${quote(method)}: version 1.0 takes array params`);
      params ??= [];
      id ??= null;
    }
    if (method !== this.#lastMethod) {
      this.#lastMethod = method;
      this.#lastOpening = `${this.#head}"method":${JSON.stringify(method)}`;
    }
    let text = this.#lastOpening;
    try {
      if (params) text += `,"params":${this.value(params)}`;
      if (attributes) text += this.#extraMembers(attributes);
    } catch (cause) {
      throw cannotSerialise(`The params of ${quote(method)}`, cause);
    }
    if (id === undefined) return `${text}}`;
    return `${text},"id":${typeof id === 'number' ? id : JSON.stringify(id)}}`;
  }

  /** A notification under a reserved name. `params` is already JSON text. */
  control(method: string, params: string): string {
    if (this.#version !== '1.0') return `${this.#head}"method":"${method}","params":${params}}`;
    const list = params[0] === '[' ? params : `[${params}]`;
    return `{"method":"${method}","params":${list},"id":null}`;
  }

  /** One item of the stream that the request `id` opened. */
  item(id: string, item: unknown, cursor?: string): Frame {
    const tail = cursor === undefined ? '' : `,${JSON.stringify(cursor)}`;
    return this.control(STREAM_ITEM, `[${id},${this.value(item)}${tail}]`);
  }

  result(id: string, result: unknown): Frame {
    const tail = this.#version === '1.0' ? ',"error":null}' : '}';
    return `${this.#head}"id":${id},"result":${this.value(result)}${tail}`;
  }

  error(id: string, error: ErrorObject): string {
    const tail = this.#version === '1.0' ? ',"result":null}' : '}';
    // Avoid the codec where possible: this is also how a failure of the codec is answered.
    const codec = error.data === undefined ? JSON : this.#codec;
    return `${this.#head}"id":${id},"error":${codec.stringify(toErrorObject(error))}${tail}`;
  }

  /** One of our own frames, for a place that takes only text. Only `richValues` makes binary ones. */
  toText(frame: Frame): string {
    return frame as string;
  }

  value(value: unknown): string {
    return this.#codec.stringify(value ?? null) ?? 'null';
  }

  /** The members of `object` without its braces, after a comma. Empty if none can be written. */
  #extraMembers(object: JsonObject): string {
    const members = this.value(object).trim().slice(1, -1).trimStart();
    return members && `,${members}`;
  }
}

/** A value that `richValues` has no form for. Its message gives the path. */
export class UnsendableError extends TypeError {}
matchAcrossCopies(UnsendableError, 'UnsendableError');

/** The error for params or a result that the encoder has thrown on. */
export function cannotSerialise(what: string, cause: unknown): TypeError {
  const where = cause instanceof UnsendableError ? `: ${cause.message}` : '';
  return new TypeError(`${what} cannot be serialised${where}`, { cause });
}

/** The raw bytes that follow the JSON in a binary frame. */
export interface Attachment {
  readonly bytes: Uint8Array;
  /** How many of them no value has taken yet. */
  unclaimed: number;
}

/** What the `values` option takes. `richValues` is the only one, and its members are not public. */
export interface Values {
  readonly name: 'richValues';
}

/**
 * How the core reaches `richValues`, which a bundle holds only if the user imports it.
 *
 * @crossBuild A server may be given the `richValues` of dist/browser.
 */
export interface ValueFormat extends Values {
  createEncoder(version: Version, codec: Codec): Encoder;
  /** Adds uploads to the settings of a peer. A server brings its own, which suit its build. */
  withUploads(settings: never): unknown;
  /** The JSON of a binary frame, and what follows it. */
  split(frame: Uint8Array): [text: string, attachment?: Attachment];
  /** Replaces a parsed message's natural forms with the values that they stand for. */
  revive(message: JsonObject, isCall: boolean, attachment?: Attachment): Violation;
  /** Writes one value outside a message: its JSON, and that of its `rpc.types` as a result, or `''`. */
  encodeResult(value: unknown, encoder: Encoder): [text: string, types: string];
}
