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
  #newest: Node | undefined;

  has(node: Node): boolean {
    return node === this.oldest || node.older !== undefined;
  }

  push(node: Node): void {
    node.older = this.#newest;
    if (this.#newest) this.#newest.newer = node;
    else this.oldest = node;
    this.#newest = node;
  }

  /** Returns whether `node` was a member. */
  remove(node: Node): boolean {
    if (!this.has(node)) return false;
    const { older, newer } = node;
    if (older) older.newer = newer;
    else this.oldest = newer;
    if (newer) newer.older = older;
    else this.#newest = older;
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
