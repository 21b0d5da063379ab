export interface Linked<Node> {
  older: Node | undefined;
  newer: Node | undefined;
}

/**
 * A queue from which any member can be removed in constant time. A `Set` would not do: finding its
 * first member takes longer with each one that has been deleted before it.
 */
export class LinkedList<Node extends Linked<Node>> {
  oldest: Node | undefined;
  #newest: Node | undefined;

  push(node: Node): void {
    node.older = this.#newest;
    if (this.#newest) this.#newest.newer = node;
    else this.oldest = node;
    this.#newest = node;
  }

  /** Does nothing if `node` is not a member. */
  remove(node: Node): void {
    const { older, newer } = node;
    if (!older && this.oldest !== node) return;
    if (older) older.newer = newer;
    else this.oldest = newer;
    if (newer) newer.older = older;
    else this.#newest = older;
    node.older = node.newer = undefined;
  }
}
