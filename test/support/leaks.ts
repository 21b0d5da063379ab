import { createHook } from 'node:async_hooks';
import { setTimeout as pause } from 'node:timers/promises';
import { Outbox } from '../../src/peer/outbox.js';

const WATCHED = new Set(['Timeout', 'TCPWRAP', 'TCPSERVERWRAP']);
const OURS = /\/(src|test)\/(?!.*node_modules)/;

const resources = new Map<number, string>();
const tables = new Set<Outbox>();

createHook({
  init(id, type) {
    if (!WATCHED.has(type)) return;
    const callers = new Error().stack!.split('\n').filter((line) => !/node:|leaks\.ts/.test(line));
    const origin = callers[1]?.trim() ?? 'Node';
    // Node and the test runner keep timers of their own.
    if (type === 'Timeout' && (!OURS.test(origin) || origin.includes('node_modules'))) return;
    if (
      type === 'Timeout' &&
      /node:(_http|internal\/(http|deps))/.test(new Error().stack!.split('\n').slice(0, 9).join())
    )
      return;
    resources.set(id, `${type === 'Timeout' ? 'timer' : 'socket'} ${origin}`);
  },
  destroy: (id) => void resources.delete(id),
}).enable();

// Any use of an outbox puts it on the list, so that no new way of sending can go unseen.
for (const [name, { value: original }] of Object.entries(
  Object.getOwnPropertyDescriptors(Outbox.prototype),
)) {
  if (typeof original !== 'function' || name === 'constructor') continue;
  (Outbox.prototype as any)[name] = function (this: Outbox, ...args: unknown[]) {
    tables.add(this);
    return original.apply(this, args);
  };
}

/** Waits briefly for `find` to come up empty, since sockets close a few ticks after they are told. */
async function persisting(find: () => string[], patience: number) {
  for (let waited = 0; waited < patience && find().length > 0; waited += 5) await pause(5);
  return find();
}

/** Calls that are still pending. Asked before the clean-up, which would reject them. */
export async function pendingCalls(patience = 500) {
  const found = await persisting(
    () => [...tables].filter(({ size }) => size > 0).map(({ size }) => `${size} pending call(s)`),
    patience,
  );
  tables.clear();
  return found;
}

/** Timers and sockets that are still alive, referenced or not. */
export async function liveResources(patience = 1000) {
  const found = await persisting(() => [...resources.values()], patience);
  resources.clear();
  return found;
}

export function forgetResources() {
  resources.clear();
}
