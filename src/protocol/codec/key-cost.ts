// Charges costly object keys to `limits.maxContainers`, while a long text is scanned.

/** No message is charged for its first few costly keys, so that ordinary ones are counted exactly. */
const FREE_CONTAINERS = 40_000;
/** V8 keeps an object with more members than this as a hash table, with no hidden classes. */
const MAX_FAST_MEMBERS = 128;
const HASH_SLOTS = 0x400000;

/**
 * Finds the keys that make an object take several times the usual memory: an integer, for which V8
 * adds an array, and a key that it has not seen, for which it makes a hidden class. Without this, a
 * message within `maxContainers` could take 400 MB.
 */
export class KeyCost {
  #total = 0;
  readonly #seen = new Uint8Array(HASH_SLOTS);
  /** For the open object at each level: its members so far, and whether one had an integer key. */
  readonly #members: number[] = [];
  readonly #hasInteger: boolean[] = [];

  /** What the keys so far take, as a number of plain containers. */
  get containers(): number {
    return Math.max(0, this.#total - FREE_CONTAINERS);
  }

  openContainer(level: number): void {
    this.#members[level] = 0;
    this.#hasInteger[level] = false;
  }

  /** The key lies between the quotes at `start` and at `end - 1`. */
  addKey(text: string, start: number, end: number, level: number): void {
    const first = text[start + 1]!;
    // An escape could spell a digit.
    if ((first >= '0' && first <= '9') || first === '\\') {
      if (!this.#hasInteger[level]) this.#total += 5;
      this.#hasInteger[level] = true;
    }
    if (++this.#members[level]! > MAX_FAST_MEMBERS) return;
    let hash = 0;
    for (let at = start; at < end; at++) hash = Math.imul(hash ^ text.charCodeAt(at), 0x01000193);
    const slot = (hash >>> 8) % HASH_SLOTS;
    if (!this.#seen[slot]) this.#total += 3;
    this.#seen[slot] = 1;
  }
}
