/** Deletions between copies, at the least. */
const CHURN = 256;

/**
 * A `Map` for entries that come and go fast. V8 links each hash table that a `Map` outgrows to the
 * next, so once one is in the old generation every later entry survives into it. Moving to a new
 * `Map` now and then breaks that chain, which saves about a tenth of a busy caller's time.
 */
export class Table<Key, Value> {
  #map = new Map<Key, Value>();
  #deletions = 0;

  get size(): number {
    return this.#map.size;
  }

  get(key: Key): Value | undefined {
    return this.#map.get(key);
  }

  set(key: Key, value: Value): void {
    this.#map.set(key, value);
  }

  /** Returns whether the key held this value. */
  delete(key: Key, value: Value): boolean {
    if (this.#map.get(key) !== value) return false;
    this.#map.delete(key);
    if (++this.#deletions > CHURN + this.#map.size * 4) {
      this.#map = new Map(this.#map);
      this.#deletions = 0;
    }
    return true;
  }

  /** Oldest first. Unlike a `Map`'s, it may give an entry that was deleted after it began. */
  values(): Iterable<Value> {
    return this.#map.values();
  }
}
