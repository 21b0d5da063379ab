// The differences between the ports and workers of browsers and those of Node.

import { assert } from '../util/assert.js';
import type { JsonObject } from '../util/guards.js';
import type { Cancel } from '../util/timers.js';
import { microtask } from '../util/turns.js';

type PortListener = (event: unknown) => void;

interface WebPort {
  postMessage(message: unknown): void;
  addEventListener(type: string, listener: PortListener): void;
  removeEventListener(type: string, listener: PortListener): void;
  start?(): void;
}

interface NodeWorker {
  postMessage(message: unknown): void;
  on(type: string, listener: PortListener): unknown;
  off(type: string, listener: PortListener): unknown;
  readonly threadId?: number;
}

/** A `MessagePort`, a `Worker` or a worker's own `self`, of a browser or of Node. */
export type MessageTarget = WebPort | NodeWorker;

export interface PortEvents {
  onData: (data: unknown) => void;
  /** The other end is gone. Everything that it posted has been passed to `onData`. */
  onEnd: (reason: string, cause?: unknown) => void;
}

export function assertPort(port: unknown): asserts port is MessageTarget {
  const { postMessage, addEventListener, on, window } = Object(port) as JsonObject;
  assert(
    typeof postMessage === 'function' && typeof (addEventListener ?? on) === 'function',
    'portSocket needs a MessagePort or a Worker',
  );
  // A window hears its own messages, and those of any site that has a handle on it.
  assert(window !== port, 'portSocket cannot use a window; send it a MessagePort, and use that');
}

/** No event comes before this returns. */
export function listenToPort(port: MessageTarget, events: PortEvents): Cancel {
  return 'addEventListener' in port ? listenToWebPort(port, events) : listenToWorker(port, events);
}

function listenToWebPort(port: WebPort, { onData, onEnd }: PortEvents): Cancel {
  const listeners = Object.entries<PortListener>({
    message: (event) => onData((event as { data: unknown }).data),
    close: () => onEnd('The port was closed'),
    // An uncaught error has a message, and its worker runs on. A failure to load has none.
    error: (event) => 'message' in (event as object) || onEnd('The worker failed to load'),
  });
  for (const [type, listener] of listeners) port.addEventListener(type, listener);
  port.start?.();
  return () => listeners.forEach(([type, listener]) => port.removeEventListener(type, listener));
}

function listenToWorker(worker: NodeWorker, { onData, onEnd }: PortEvents): Cancel {
  let failure: unknown;
  const listeners = Object.entries<PortListener>({
    message: onData,
    // This can overtake the worker's last messages, unlike the `exit` that always follows it.
    error: (error) => (failure = error),
    exit: (code) => {
      const { message } = Object(failure) as JsonObject;
      const why = typeof message === 'string' ? `: ${message}` : '';
      onEnd(`The worker exited with code ${code as number}${why}`, failure);
    },
  });
  for (const [type, listener] of listeners) worker.on(type, listener);
  if (worker.threadId === -1) microtask(() => onEnd('The worker has exited'));
  return () => listeners.forEach(([type, listener]) => worker.off(type, listener));
}
