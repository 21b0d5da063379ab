// Charges costly object keys to `limits.maxContainers`, while a long text is scanned.

/** No message is charged for its first few costly keys, so that ordinary ones are counted exactly. */
const FREE_CONTAINERS = 40_000;
/** V8 keeps an object with more members than this as a hash table, with no hidden classes. */
const MAX_FAST_MEMBERS = 128;
const HASH_SLOTS = 0x400000;

/** An integer of up to ten digits with no leading zero, and its closing quote. Escapes can spell digits. */
const INTEGER_KEY = /(?:0|\\u0030|(?:\\u003)?[1-9](?:(?:\\u003)?\d){0,9})"/y;

/** Whether V8 may keep the key whose quote is at `start` as an array index, unlike "24h" or "007". */
function isIntegerKey(text: string, start: number): boolean {
  const first = text[start + 1]!;
  if ((first < '0' || first > '9') && first !== '\\') return false;
  INTEGER_KEY.lastIndex = start + 1;
  return INTEGER_KEY.test(text);
}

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
    if (!this.#hasInteger[level] && isIntegerKey(text, start)) {
      this.#total += 5;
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
