// A topic's values: encoded once when published, and decoded once for all the readers on a node.

import type { PeerSettings } from '../../peer/session.js';
import { cannotSerialise } from '../../protocol/codec/encoder.js';
import { measure, WORST_GROWTH } from '../../protocol/codec/measure.js';
import { tracked, type Tracked } from '../../protocol/tracked.js';
import { assert } from '../../util/checks.js';
import { LinkedList } from '../../util/collections.js';
import { quote, tryOrUndefined } from '../../util/errors.js';
import type { EncodedValue } from '../cluster/backplane.js';
import type { DecodedItem, Entry } from './entry-pool.js';

export function encodeValue(settings: PeerSettings, topic: string, value: unknown): EncodedValue {
  const { values, encoder } = settings;
  try {
    // The encoder would write `null` for these.
    assert(typeof value !== 'function' && typeof value !== 'symbol', `It is a ${typeof value}`);
    const [text, types] = values?.encodeResult(value, encoder) ?? [encoder.value(value), ''];
    return { text, types };
  } catch (cause) {
    throw cannotSerialise(`An item of the topic ${quote(topic)}`, cause);
  }
}

/** Gives the entry's value, and about how much of the heap that takes. */
function decodeValue(
  { codec, values }: PeerSettings,
  entry: Entry,
): [value: unknown, bytes: number] {
  const types: unknown = entry.types ? JSON.parse(entry.types) : undefined;
  const response = { result: codec.parse(entry.text), 'rpc.types': types };
  // Before `revive`, since `measure` cannot see into a Map or a Set.
  const bytes = estimateHeap(entry, response.result);
  const violation = values?.revive(response, false);
  if (violation) throw violation;
  return [response.result, bytes];
}

/** The entry's own size stands for the strings. `measure` throws on a value deeper than the stack. */
function estimateHeap({ text, bytes }: Entry, parsed: unknown): number {
  const containers = tryOrUndefined(() => measure([parsed], Infinity, 0));
  return bytes + (containers ?? text.length * WORST_GROWTH);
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
    const [value, bytes] = decodeValue(this.#settings, entry);
    const item: Tracked<unknown> = tracked(entry.cursor, value);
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
