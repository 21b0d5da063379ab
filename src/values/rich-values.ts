// `richValues`, and the encoder that writes its messages. revive.ts reads them.

import {
  cannotSerialise,
  Encoder,
  type ValueFormat,
  type Values,
} from '../protocol/codec/encoder.js';
import {
  type ErrorObject,
  type OutboundMessage,
  STREAM,
  toErrorObject,
  warnOfOptionsAsParams,
} from '../protocol/messages.js';
import { type Offer, UPLOAD, withUploads } from '../uploads/transfer.js';
import type { Upload } from '../uploads/upload.js';
import type { Frame } from '../util/bytes.js';
import { quote } from '../util/errors.js';
import type { JsonObject } from '../util/objects.js';
import { microtask } from '../util/timers.js';
import { joinFrame, RANGE_PREFIX, splitFrame, toBase64, toTextFrame } from './bytes.js';
import { NaturalFormWriter, type Path, type SuspectListener, TYPES } from './natural-form.js';
import { warnIfOpaque } from './opaque.js';
import { revive } from './revive.js';

/**
 * Writes messages with `rpc.types`. One that holds bytes becomes a binary frame, whether or not its
 * receiver takes those: it may be queued, replayed or broadcast, so that is not known yet. Whoever
 * finds that it needs text asks `toText`.
 */
class RichEncoder extends Encoder {
  /** Kept for one tick, in which a broadcast may ask for the same text once for each peer. */
  #lastConverted?: { frame: Uint8Array; text: string } | undefined;
  readonly #inReply = warnIn('a reply', this);
  readonly #inItem = warnIn("a stream's item", this);

  override call(message: OutboundMessage, uploads?: Offer[]): Frame {
    const { method, params } = message;
    if (!params) return super.call(message);
    let [draft, form] = this.#draftParams(message, ['params'], uploads);
    if (!uploads?.length) {
      return draft.finish(super.call(form === params ? message : { ...message, params: form }));
    }
    // Such a call goes inside another, so the paths have to be written again.
    uploads.length = 0;
    [draft, form] = this.#draftParams(message, ['params', 1], uploads);
    return draft.finish(super.call({ ...message, method: UPLOAD, params: [method, form] }));
  }

  override result(id: string, result: unknown): Frame {
    const draft = new Draft(['result'], this.#inReply);
    return draft.finish(super.result(id, draft.writer.write(result)));
  }

  override item(id: string, item: unknown, cursor?: string): Frame {
    const draft = new Draft(['params', 1], this.#inItem);
    return draft.finish(super.item(id, draft.writer.write(item), cursor));
  }

  override error(id: string, error: ErrorObject): string {
    if (error.data === undefined) return super.error(id, error);
    const writer = new NaturalFormWriter(['error', 'data'], toBase64, this.#inReply);
    const data = writer.write(error.data);
    return addTypes(super.error(id, { ...toErrorObject(error), data }), writer.types.text);
  }

  override toText(frame: Frame): string {
    if (typeof frame === 'string') return frame;
    if (this.#lastConverted?.frame !== frame) {
      this.#lastConverted = { frame, text: toTextFrame(frame) };
      microtask(() => (this.#lastConverted = undefined));
    }
    return this.#lastConverted.text;
  }

  #draftParams(message: OutboundMessage, path: Path, uploads?: Offer[]): [Draft, form: object] {
    const draft = new Draft(path, (value, at) => this.#warnInParams(message, value, at));
    draft.writer.writeUpload = uploads && ((upload) => offer(upload, uploads));
    try {
      return [draft, draft.writer.write(message.params) as object];
    } catch (cause) {
      throw cannotSerialise(`The params of ${quote(asCalled(message)[0])}`, cause);
    }
  }

  #warnInParams(message: OutboundMessage, value: object, path: Path): void {
    const [method, params] = asCalled(message);
    const isOption = message.isRequest && value === params?.signal && 'aborted' in value;
    // That mistake has a more helpful warning of its own, and must not get both.
    if (isOption) warnOfOptionsAsParams(method, params);
    else warnIfOpaque(value, `a call of ${quote(method)}`, path, this);
  }
}

let lastUploadId = 0;

/** Adds an upload to those of a request, and gives its natural form. */
function offer(upload: Upload, offers: Offer[]): object {
  const { name, type, size } = upload;
  offers.push({ id: ++lastUploadId, upload });
  return { id: lastUploadId, name, type, size };
}

/** The method and params that the caller gave, which for a stream are inside `rpc.stream`'s. */
function asCalled({ method, params }: OutboundMessage): [string, JsonObject | undefined] {
  return (method === STREAM ? params : [method, params]) as [string, JsonObject | undefined];
}

function warnIn(where: string, encoder: Encoder): SuspectListener {
  return (value, path) => warnIfOpaque(value, where, path, encoder);
}

/** One message while it is written. It sets the bytes aside, and leaves their range in the JSON. */
class Draft {
  readonly writer: NaturalFormWriter;
  #parts?: Uint8Array[];
  #length = 0;
  /** A codec cannot be made to write `RANGE_PREFIX`, so it gets a string that starts with this. */
  #marker = '';

  constructor(path: Path, onSuspect: SuspectListener) {
    this.writer = new NaturalFormWriter(path, (bytes) => this.#setAside(bytes), onSuspect);
  }

  /** Takes the text of the message in its natural forms. */
  finish(natural: Frame): Frame {
    const text = addTypes(natural as string, this.writer.types.text);
    if (!this.#parts) return text;
    const [head, ...rest] = text.split(`"${this.#marker}`);
    const ranges = rest.map((piece) => RANGE_PREFIX + piece.replace('"', ''));
    return joinFrame(head + ranges.join(''), this.#parts);
  }

  #setAside(bytes: Uint8Array): string {
    this.#marker ||= `bytes${Math.random()}`;
    const range = `[${this.#length},${bytes.length}]`;
    (this.#parts ??= []).push(bytes);
    this.#length += bytes.length;
    return this.#marker + range;
  }
}

function addTypes(text: string, types: string): string {
  return types ? `${text.slice(0, -1)},"${TYPES}":${types}}` : text;
}

const format: ValueFormat = {
  name: 'richValues',
  createEncoder: (version, codec) => new RichEncoder(version, codec),
  withUploads,
  split: splitFrame,
  revive,
  encodeResult(value, encoder) {
    const writer = new NaturalFormWriter(['result'], toBase64, warnIn("a topic's value", encoder));
    return [encoder.value(writer.write(value)), writer.types.text];
  },
};

/**
 * Give it as the `values` option of both ends. Then `Date`, `bigint`, `Map`, `Set`, `undefined`,
 * `NaN`, the infinities, `Uint8Array` and `ArrayBuffer` arrive as they left.
 *
 * @example const peer = connect<ServerApi>(url, { values: richValues });
 */
export const richValues: Values = format;
