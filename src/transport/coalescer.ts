import type { Tcp } from './socket.js';

/** Released this often within a tick, so that the other end can start while we are still writing. */
const GROUP = 32;

const host = globalThis as { process?: { nextTick(action: () => void): void } };

let active: Coalescer[] = [];

function endTick(): void {
  const due = active;
  active = [];
  for (const coalescer of due) coalescer.reset();
}

/**
 * Turns a tick's writes to one TCP socket into a few system calls, which are most of what a small
 * message costs. The first goes at once, so a lone message waits for nothing.
 */
export class Coalescer {
  readonly #tcp: Tcp;
  #writing = false;
  /** Messages behind the cork. */
  #held = 0;

  constructor(tcp: Tcp) {
    this.#tcp = tcp;
  }

  /** Call before each message. */
  hold(): void {
    if (!this.#writing) {
      this.#writing = true;
      if (active.push(this) === 1) host.process!.nextTick(endTick);
      return;
    }
    if (this.#held === GROUP) this.flush();
    if (this.#held++ === 0) this.#tcp.cork();
  }

  flush(): void {
    if (this.#held === 0) return;
    this.#held = 0;
    this.#tcp.uncork();
  }

  reset(): void {
    this.#writing = false;
    this.flush();
  }
}
