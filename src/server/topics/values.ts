import type { PeerSettings } from '../../peer/session.js';
import { cannotSerialise } from '../../protocol/codec/encoder.js';
import { tracked, type Tracked } from '../../protocol/tracked.js';
import { assert } from '../../util/checks.js';
import { LinkedList } from '../../util/collections.js';
import { quote } from '../../util/errors.js';
import type { EncodedValue } from '../cluster/backplane.js';
import type { DecodedItem, Entry } from './entry-pool.js';

export function encodeValue(settings: PeerSettings, topic: string, value: unknown): EncodedValue {
  const { values, encoder } = settings;
  try {
    // The encoder would write `null` for these.
    assert(typeof value !== 'function' && typeof value !== 'symbol', `It is a ${typeof value}`);
    const [text, types] = values?.encodeResult(value, encoder) ?? [encoder.value(value), []];
    return { text, types: types.length > 0 ? JSON.stringify(types) : '' };
  } catch (cause) {
    throw cannotSerialise(`An item of the topic ${quote(topic)}`, cause);
  }
}

export function decodeValue({ codec, values }: PeerSettings, encoded: EncodedValue): unknown {
  const types: unknown = encoded.types ? JSON.parse(encoded.types) : undefined;
  const response = { result: codec.parse(encoded.text), 'rpc.types': types };
  const violation = values?.revive(response, false);
  if (violation) throw violation;
  return response.result;
}

/** About what a parsed array or object takes on the heap, and what each member adds. */
const CONTAINER_BYTES = 64;
const MEMBER_BYTES = 24;

/** A parsed value can be twenty times the size of its text. Marks in strings only raise the guess. */
function estimateHeap({ text, bytes }: Entry): number {
  for (let at = 0; at < text.length; at++) {
    const char = text[at];
    if (char === '{' || char === '[') bytes += CONTAINER_BYTES;
    else if (char === ',' || char === ':') bytes += MEMBER_BYTES;
  }
  return bytes;
}

/** The items that were decoded last, so that all readers of an entry share one value. */
export class DecodedItems {
  readonly #settings: PeerSettings;
  readonly #maxBytes: number;
  readonly #all = new LinkedList<DecodedItem>();
  #bytes = 0;

  constructor(settings: PeerSettings, maxBytes: number) {
    this.#settings = settings;
    this.#maxBytes = maxBytes;
  }

  get(entry: Entry): Tracked<unknown> {
    if (entry.decoded) return entry.decoded.item;
    const item: Tracked<unknown> = tracked(entry.cursor, decodeValue(this.#settings, entry));
    const bytes = estimateHeap(entry);
    while (this.#all.oldest && this.#bytes + bytes > this.#maxBytes) this.#all.oldest.release();
    const decoded: DecodedItem = {
      item,
      older: undefined,
      newer: undefined,
      release: () => {
        entry.decoded = undefined;
        this.#bytes -= bytes;
        this.#all.remove(decoded);
      },
    };
    entry.decoded = decoded;
    this.#bytes += bytes;
    this.#all.push(decoded);
    return item;
  }
}
