import { Deferred } from '../../util/async.js';
import { waitAtMost } from '../../util/timers.js';

/** Counts the nodes that have answered a question which went to all the subscribers of a channel. */
export class Tally {
  readonly #answered = new Set<string>();
  readonly #required: Set<string>;
  /** How many got the question. Answers may come before the backplane has said. */
  #expected = Infinity;
  readonly #complete = new Deferred();

  /** @param required Nodes that must answer, whether or not the backplane has counted them. */
  constructor(required: Iterable<string>) {
    this.#required = new Set(required);
  }

  has(node: string): boolean {
    return this.#answered.has(node);
  }

  add(node: string): void {
    this.#answered.add(node);
    this.excuse(node);
  }

  /** Stops requiring a node. That is no answer, which could stand in for that of another node. */
  excuse(node: string): void {
    this.#required.delete(node);
    if (this.#isComplete) this.#complete.resolve();
  }

  fail(error: unknown): void {
    this.#complete.reject(error);
  }

  /**
   * Resolves to whether all have answered within `timeout` ms.
   *
   * @param published Resolves to how many got the question. If it rejects, so does this.
   */
  async wait(published: Promise<number>, timeout: number): Promise<boolean> {
    published.then((count) => {
      this.#expected = count;
      if (this.#isComplete) this.#complete.resolve();
    }, this.#complete.reject);
    await waitAtMost(timeout, this.#complete.promise);
    return this.#isComplete;
  }

  get #isComplete(): boolean {
    return this.#answered.size >= this.#expected && this.#required.size === 0;
  }
}
