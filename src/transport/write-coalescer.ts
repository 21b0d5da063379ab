import { endOfTick } from '../util/timers.js';

/** A Node stream. Between `cork` and `uncork` it gathers writes, and then makes one system call. */
export interface Corkable {
  cork(): void;
  uncork(): void;
}

/**
 * How many messages go in a tick's first write. It is small so that the other end can start while
 * we are still writing. Later writes are larger, since a long burst gains more from size.
 */
const FIRST_GROUP = 16;
const LATER_GROUP = 32;
/**
 * A tick that writes to more sockets than this is a broadcast. Each reader then waits for the other
 * sockets' writes anyway, so an early start gains nothing and fewer, larger writes are faster.
 */
const FAN_OUT = 4;
const FAN_OUT_GROUP = 64;

const globals = globalThis as { process?: Pick<NodeJS.Process, 'on'> };

/** The coalescers that have been written to in this tick. */
let active: WriteCoalescer[] = [];
let watchingExit = false;

function endTick(): void {
  const due = active;
  active = [];
  for (const coalescer of due) coalescer.reset();
}

/**
 * Turns a tick's writes to one TCP socket into a few system calls, which are most of what a small
 * message costs. Nothing waits beyond the end of the tick.
 */
export class WriteCoalescer {
  readonly #tcp: Corkable;
  #writesInTick = 0;
  /** Messages that wait for `uncork`. */
  #corked = 0;
  #group = FIRST_GROUP;
  #lastTickWasBurst = false;

  constructor(tcp: Corkable) {
    this.#tcp = tcp;
    // `process.exit()` skips the end of the tick, and would lose what is corked.
    if (!watchingExit) globals.process!.on('exit', endTick);
    watchingExit = true;
  }

  /** Call before each message. */
  beforeWrite(): void {
    if (this.#writesInTick++ === 0) {
      if (active.push(this) === 1) endOfTick(endTick);
      // A tick's first message is most likely its only one, so it is not corked. After a burst,
      // more are likely to follow.
      if (!this.#lastTickWasBurst) return;
    }
    if (this.#corked >= (active.length > FAN_OUT ? FAN_OUT_GROUP : this.#group)) {
      this.#group = LATER_GROUP;
      this.flush();
    }
    if (this.#corked++ === 0) this.#tcp.cork();
  }

  flush(): void {
    if (this.#corked === 0) return;
    this.#corked = 0;
    this.#tcp.uncork();
  }

  /** Runs at the end of each tick in which something was written. */
  reset(): void {
    this.#lastTickWasBurst = this.#writesInTick > 2;
    this.#writesInTick = 0;
    this.#group = FIRST_GROUP;
    this.flush();
  }
}
