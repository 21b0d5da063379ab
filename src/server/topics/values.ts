// A topic's values are decoded once for all the readers on a node.

import type { PeerSettings } from '../../peer/session.js';
import { measure, WORST_GROWTH } from '../../protocol/codec/measure.js';
import { tracked, type Tracked } from '../../protocol/tracked.js';
import { LinkedList } from '../../util/collections.js';
import { tryOrUndefined } from '../../util/errors.js';
import { decodeValue } from '../cluster/values.js';
import type { DecodedItem, Entry } from './entry-pool.js';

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
    let bytes = 0;
    // `measure` cannot see into a Map or a Set, so it gets the plain JSON.
    const value = decodeValue(this.#settings, entry, (json) => (bytes = estimateHeap(entry, json)));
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
