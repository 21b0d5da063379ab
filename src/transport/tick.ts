// What is sent in one tick is written together: as a pack, or else in few system calls.

import { IS_BROWSER_BUILD } from '../util/build.js';
import { LinkedList } from '../util/collections.js';
import { isWorkerd } from '../util/timers.js';

export interface TickListener {
  onTickEnd(): void;
}

/** A tick ends after this many microtasks with no message. A reply takes some to become a call. */
const QUIET_HOPS = 8;
/** Or after this many in all, so that one busy socket cannot hold back another's messages. */
const MAX_HOPS = 1024;
/** A tick that writes to more sockets than this is a broadcast, in which more is likely to follow. */
export const FAN_OUT = 4;

const resolved = /* @__PURE__ */ Promise.resolve();
const globals = globalThis as { process?: { on?(event: 'exit', listener: () => void): unknown } };

/** workerd may have a `process` too, but there the tick of an aborted object would stay for ever. */
const mayExit = !IS_BROWSER_BUILD && !!globals.process?.on && !isWorkerd;
/** The ticks that `process.exit()` would cut short. It exists from the first tick under Node on. */
let unfinished: LinkedList<Tick> | undefined;
/** Once the process is exiting, no microtask will run, and so nothing may be held any more. */
export let isExiting = false;

function watchExit(): LinkedList<Tick> {
  const ticks = new LinkedList<Tick>();
  globals.process!.on!('exit', () => {
    isExiting = true;
    while (ticks.oldest) ticks.oldest.end();
  });
  return ticks;
}

/**
 * A tick is one run of synchronous code, with the microtasks that follow closely on it. Its end is
 * found with microtasks alone, since browsers have no `nextTick`, and a timer would add a delay.
 * Each server and each client has its own, because workerd drops the microtasks of a Durable Object
 * that aborts, and a tick that others shared would then never end.
 */
export class Tick {
  older: Tick | undefined;
  newer: Tick | undefined;
  #listeners: TickListener[] = [];
  #quietHops = 0;
  #hops = 0;

  /** How many listeners have joined. */
  get size(): number {
    return this.#listeners.length;
  }

  /** Has `listener` called at the end of this tick. Returns how many have joined. */
  join(listener: TickListener): number {
    if (this.#listeners.length === 0) {
      void resolved.then(this.#hop);
      if (mayExit) (unfinished ??= watchExit()).push(this);
    }
    return this.#listeners.push(listener);
  }

  /** Call it for each message that is sent. */
  extend(): void {
    this.#quietHops = 0;
  }

  end(): void {
    const listeners = this.#listeners;
    this.#listeners = [];
    this.#quietHops = this.#hops = 0;
    if (mayExit) unfinished?.remove(this);
    for (const listener of listeners) listener.onTickEnd();
  }

  readonly #hop = (): void => {
    if (++this.#quietHops < QUIET_HOPS && ++this.#hops < MAX_HOPS) void resolved.then(this.#hop);
    else this.end();
  };
}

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
/** In a broadcast each reader waits for the other sockets' writes anyway, so an early start gains nothing. */
const FAN_OUT_GROUP = 64;

/** Turns a tick's writes to one stream into a few system calls, which are most of what a small message costs. */
export class WriteCoalescer implements TickListener {
  readonly #stream: Corkable;
  readonly #tick: Tick;
  #writesInTick = 0;
  /** Messages that wait for `uncork`. */
  #corked = 0;
  #group = FIRST_GROUP;
  #lastTickWasBurst = false;

  constructor(stream: Corkable, tick: Tick) {
    this.#stream = stream;
    this.#tick = tick;
  }

  /** Call before each message. */
  beforeWrite(): void {
    if (isExiting) return;
    this.#tick.extend();
    if (this.#writesInTick++ === 0) {
      this.#tick.join(this);
      // A tick's first message is most likely its only one, so it is not corked. After a burst,
      // more are likely to follow.
      if (!this.#lastTickWasBurst) return;
    }
    if (this.#corked >= (this.#tick.size > FAN_OUT ? FAN_OUT_GROUP : this.#group)) {
      this.#group = LATER_GROUP;
      this.flush();
    }
    if (this.#corked++ === 0) this.#stream.cork();
  }

  flush(): void {
    if (this.#corked === 0) return;
    this.#corked = 0;
    this.#stream.uncork();
  }

  onTickEnd(): void {
    this.#lastTickWasBurst = this.#writesInTick > 2;
    this.#writesInTick = 0;
    this.#group = FIRST_GROUP;
    this.flush();
  }
}
