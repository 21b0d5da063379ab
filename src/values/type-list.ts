// The `rpc.types` of one message while it is written, and the bound on its length.

import { MIB } from '../util/bytes.js';

// Each entry repeats its whole path, so 80 kB with a long key above many values would make 400 MB.
// A sender needs no `rpc.types` of its own for that, since plain JSON can spell -0 and Infinity.
// What is bounded is the excess: by how much each entry is longer than twice its own value's JSON.
// A date in a row has none, so a result may hold any number of those.

/** The excess that any message may have, such as a small but deep tree. */
const FREE_EXCESS = 0x10000;
/** The further excess for each character of the message's JSON. */
const EXCESS_PER_CHARACTER = 32;
/** The most for any message. It is some 700,000 entries for values as short as `0`. */
const MAX_EXCESS = 16 * MIB;

/** Entries are joined in groups of this many, since a short string takes thrice its length in memory. */
const GROUP_SIZE = 1024;

export class TypeList {
  /** The JSON of the entries in the full groups, each with a comma after it. */
  #joined = '';
  #group: string[] = [];
  #excess = 0;
  #jsonLength = 0;

  /** The list as JSON, or `''` if it is empty. */
  get text(): string {
    return this.#group.length === 0 ? '' : `[${this.#joined}${this.#group.join()}]`;
  }

  /** Takes the rough length of a part of the message's JSON. */
  countJson(length: number): void {
    this.#jsonLength += length;
  }

  /**
   * Takes an entry's JSON. Returns `false` if the list has become too long.
   *
   * @param ownLength The rough length of the JSON of the entry's value, with its key.
   */
  add(text: string, ownLength: number): boolean {
    if (this.#group.length === GROUP_SIZE) {
      this.#joined += `${this.#group.join()},`;
      this.#group = [];
    }
    this.#group.push(text);
    this.#excess += Math.max(0, text.length - 2 * ownLength);
    const allowed = FREE_EXCESS + EXCESS_PER_CHARACTER * this.#jsonLength;
    return this.#excess <= Math.min(allowed, MAX_EXCESS);
  }
}
