// Collections for hot paths, where an array, a `Set` or a `Map` would be too slow.

/**
 * A first-in, first-out queue made of two stacks. `shift` takes amortised constant time, whereas an
 * array's `shift` takes linear time once the array is long.
 */
export class Queue<T> {
  #newest: T[] = [];
  /** In reverse order, so that `pop` gives the oldest item. */
  #oldest: T[] = [];

  get size(): number {
    return this.#newest.length + this.#oldest.length;
  }

  push(item: T): void {
    this.#newest.push(item);
  }

  shift(): T | undefined {
    this.#refill();
    return this.#oldest.pop();
  }

  peek(): T | undefined {
    this.#refill();
    return this.#oldest[this.#oldest.length - 1];
  }

  #refill(): void {
    if (this.#oldest.length === 0) [this.#oldest, this.#newest] = [this.#newest.reverse(), []];
  }

  *[Symbol.iterator](): Iterator<T> {
    yield* [...this.#oldest].reverse();
    yield* this.#newest;
  }
}

export interface Linked<Node> {
  older: Node | undefined;
  newer: Node | undefined;
}

/**
 * A queue from which any member can be removed in constant time. A `Set` would not do: it costs a
 * tenth of a small call, and finding its first member takes longer with each one deleted before it.
 */
export class LinkedList<Node extends Linked<Node>> {
  oldest: Node | undefined;
  newest: Node | undefined;

  has(node: Node): boolean {
    return node === this.oldest || node.older !== undefined;
  }

  push(node: Node): void {
    node.older = this.newest;
    if (this.newest) this.newest.newer = node;
    else this.oldest = node;
    this.newest = node;
  }

  /** Returns whether `node` was a member. */
  remove(node: Node): boolean {
    if (!this.has(node)) return false;
    const { older, newer } = node;
    if (older) older.newer = newer;
    else this.oldest = newer;
    if (newer) newer.older = older;
    else this.newest = older;
    node.older = node.newer = undefined;
    return true;
  }

  /** Oldest first. */
  toArray(): Node[] {
    const nodes: Node[] = [];
    for (let node = this.oldest; node; node = node.newer) nodes.push(node);
    return nodes;
  }
}

/** The number of slots in the ring. It must be a power of two, because `slotOf` uses a bit mask. */
const RING_SIZE = 256;
/**
 * The fewest deletions between rebuilds of `#overflow`, so that a small map is not copied often.
 */
const MIN_DELETIONS_PER_REBUILD = 256;

/**
 * A map for short-lived entries keyed by request id. Sequential integer ids rarely collide in a
 * ring of array slots, and skipping the hashing saves about 5% of the cost of a call. A key whose
 * slot is taken goes to an ordinary `Map`. Values must not be `undefined`, which marks a free slot.
 */
export class IdMap<Key, Value> {
  size = 0;
  readonly #keys: (Key | undefined)[] = [];
  readonly #values: (Value | undefined)[] = [];
  #overflow?: Map<Key, Value>;
  #deletions = 0;

  get(key: Key): Value | undefined {
    const slot = slotOf(key);
    return this.#keys[slot] === key ? this.#values[slot] : this.#overflow?.get(key);
  }

  /** Adds an entry. `key` must not be in the map already; that is not checked. */
  add(key: Key, value: Value): void {
    const slot = slotOf(key);
    this.size++;
    if (this.#values[slot] !== undefined) {
      (this.#overflow ??= new Map()).set(key, value);
      return;
    }
    this.#keys[slot] = key;
    this.#values[slot] = value;
  }

  /** Removes the entry only if `key` maps to this `value`, and returns whether it did. */
  delete(key: Key, value: Value): boolean {
    if (this.get(key) !== value) return false;
    const slot = slotOf(key);
    this.size--;
    if (this.#keys[slot] === key) {
      this.#keys[slot] = this.#values[slot] = undefined;
    } else if (
      this.#overflow!.delete(key) &&
      ++this.#deletions > MIN_DELETIONS_PER_REBUILD + this.size * 4
    ) {
      // When V8 rehashes a Map, the old hash table keeps a pointer to the new one. Once one table
      // is in the old generation, that chain keeps later entries alive through minor garbage
      // collections. A new Map breaks the chain. The `size` term keeps the copy's amortised cost
      // constant.
      this.#overflow = new Map(this.#overflow);
      this.#deletions = 0;
    }
    return true;
  }

  /** Returns a copy of the values, in no particular order. */
  values(): Value[] {
    return [
      ...this.#values.filter((value) => value !== undefined),
      ...(this.#overflow?.values() ?? []),
    ];
  }
}

function slotOf(key: unknown): number {
  return typeof key === 'number' ? key & (RING_SIZE - 1) : 0;
}

/** Makes a function that gives each object a state of its own, which is made on first use. */
export function stateFor<Key extends object, State>(
  create: (key: Key) => State,
): (key: Key) => State {
  const states = new WeakMap<Key, State>();
  return (key) => {
    let state = states.get(key);
    if (!state) states.set(key, (state = create(key)));
    return state;
  };
}
