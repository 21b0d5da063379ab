// The items of topics that this node holds in memory, and what each counts for against the limits.

import type { Tracked } from '../../protocol/tracked.js';
import { textSize } from '../../util/bytes.js';
import { type Linked, LinkedList } from '../../util/collections.js';
import type { EncodedValue, Position, StoredItem } from '../cluster/backplane.js';

/** The heap that an entry takes besides its text: the object, its cursor, and its place in a map. */
const ENTRY_OVERHEAD = 320;

/** One item in this node's memory. */
export interface Entry extends Position, EncodedValue, Linked<Entry> {
  readonly previous: string;
  /** When it passes `maxAge`, by `performance.now`. */
  readonly expiresAt: number;
  readonly bytes: number;
  readonly owner: Entries;
  decoded: DecodedItem | undefined;
}

/** An entry's value, while `DecodedItems` keeps it. */
export interface DecodedItem extends Linked<DecodedItem> {
  readonly item: Tracked<unknown>;
  release(): void;
}

/** The entries of one topic. */
export interface Entries {
  readonly bySequence: Map<number, Entry>;
  bytes: number;
}

/** What a value counts for against the limits. */
export function sizeOf({ text, types }: EncodedValue): number {
  return textSize(text) + textSize(types) + ENTRY_OVERHEAD;
}

/** The entries of all topics on this node, in the order in which they came. */
export class EntryPool {
  readonly #all = new LinkedList<Entry>();
  readonly #maxAge: number;
  #bytes = 0;

  constructor(maxAge: number) {
    this.#maxAge = maxAge;
  }

  /** Takes the place of any entry that `owner` has with the same number. */
  add(owner: Entries, sequence: number, item: StoredItem): void {
    this.remove(owner.bySequence.get(sequence));
    const entry: Entry = {
      cursor: item.cursor,
      sequence,
      previous: item.previous,
      text: item.text,
      types: item.types,
      expiresAt: performance.now() + this.#maxAge - item.age,
      bytes: sizeOf(item),
      owner,
      decoded: undefined,
      older: undefined,
      newer: undefined,
    };
    owner.bySequence.set(sequence, entry);
    owner.bytes += entry.bytes;
    this.#bytes += entry.bytes;
    this.#all.push(entry);
  }

  remove(entry: Entry | undefined): void {
    if (!entry) return;
    entry.decoded?.release();
    entry.owner.bySequence.delete(entry.sequence);
    entry.owner.bytes -= entry.bytes;
    this.#bytes -= entry.bytes;
    this.#all.remove(entry);
  }

  clear(owner: Entries): void {
    for (const entry of owner.bySequence.values()) this.remove(entry);
  }

  /** Drops the oldest entries while they are too old, or take more than `maxBytes`. */
  trim(maxBytes: number): void {
    const now = performance.now();
    for (let entry = this.#all.oldest; entry; entry = this.#all.oldest) {
      if (this.#bytes <= maxBytes && entry.expiresAt > now) return;
      this.remove(entry);
    }
  }
}
