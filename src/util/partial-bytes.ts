const EMPTY = new Uint8Array(0);

/**
 * The start of a line or a body whose end has not come. It copies into one buffer that doubles, so
 * time and memory are linear in the bytes. A list of chunks would cost an object for each of them.
 */
export class PartialBytes {
  length = 0;
  #buffer = EMPTY;

  append(bytes: Uint8Array): void {
    const length = this.length + bytes.length;
    if (length > this.#buffer.length) {
      const larger = new Uint8Array(Math.max(length, this.#buffer.length * 2));
      larger.set(this.#buffer.subarray(0, this.length));
      this.#buffer = larger;
    }
    this.#buffer.set(bytes, this.length);
    this.length = length;
  }

  /** Returns all the bytes with `last` after them, and starts afresh. */
  take(last: Uint8Array = EMPTY): Uint8Array {
    if (this.length === 0) return last;
    this.append(last);
    const whole = this.#buffer.subarray(0, this.length);
    this.#buffer = EMPTY;
    this.length = 0;
    return whole;
  }
}
