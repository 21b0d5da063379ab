// A tick is one run of synchronous code, with the microtasks that follow closely on it. Its end is
// found with microtasks alone, since browsers have no `nextTick`, and a timer would add a delay.

export interface TickListener {
  onTickEnd(): void;
}

/** A tick ends after this many microtasks with no message. A reply takes some to become a call. */
const QUIET_HOPS = 8;
/** Or after this many in all, so that one busy socket cannot hold back another's messages. */
const MAX_HOPS = 1024;

const resolved = /* @__PURE__ */ Promise.resolve();
let listeners: TickListener[] = [];
let quietHops = 0;
let hops = 0;
let isWatchingExit = false;
/** Once the process is exiting, no microtask will run, and so no tick will end. */
export let isExiting = false;

/** Has `listener` called at the end of this tick. Returns how many sockets are in the tick. */
export function joinTick(listener: TickListener): number {
  if (listeners.length === 0) void resolved.then(hop);
  // `process.exit()` skips the end of the tick, and would lose what is held.
  if (!isWatchingExit) (globalThis as { process?: ExitEmitter }).process?.on?.('exit', onExit);
  isWatchingExit = true;
  return listeners.push(listener);
}

interface ExitEmitter {
  on?(event: 'exit', listener: () => void): unknown;
}

/** Call it for each message that is sent. */
export function extendTick(): void {
  quietHops = 0;
}

function onExit(): void {
  isExiting = true;
  endTick();
}

function hop(): void {
  if (++quietHops < QUIET_HOPS && ++hops < MAX_HOPS) void resolved.then(hop);
  else endTick();
}

function endTick(): void {
  const ended = listeners;
  listeners = [];
  quietHops = hops = 0;
  for (const listener of ended) listener.onTickEnd();
}
