import type { Cancel } from '../util/async.js';
import { byteLength, type Frame } from '../util/bytes.js';
import { assert } from '../util/checks.js';
import { isObject, isPositiveInteger, type JsonObject } from '../util/objects.js';
import { microtask } from '../util/timers.js';
import { CLOSE_ABNORMAL, CLOSE_POLICY_VIOLATION } from './close-codes.js';
import { CLOSING, EventSocket, OPEN, type Socket, type SocketEvent } from './socket.js';

/**
 * An ack is asked for after this many bytes. One for each message would double the cost of a call.
 * As with a kernel's buffer, what was sent since the last one does not show in `bufferedAmount`.
 */
const ACK_EVERY = 0x10000;

/** What the two ends post. The `wirepeer` member tells these from the user's own messages. */
type Envelope =
  | { wirepeer: 'open' }
  | { wirepeer: 'replay'; envelopes: Envelope[] }
  | { wirepeer: 'message'; data: Frame; ack: number }
  | { wirepeer: 'ack'; bytes: number }
  | { wirepeer: 'close'; code: number; reason: string };

/**
 * A socket over `postMessage`.
 *
 * A worker drops messages while it has no listener. So each end starts with `open`, and answers the
 * other's `open` with a `replay` of what it has sent so far. An end that has missed the `open`
 * starts from the `replay`, and one that has not ignores it. Waiting for the other end instead would
 * hold back the messages of a worker that goes straight into a long computation.
 */
class PortSocket extends EventSocket {
  bufferedAmount = 0;
  readonly #port: MessageTarget;
  readonly #stopListening: Cancel;
  /** What we have sent, until the other end is known to listen. `bufferedAmount` counts it. */
  #unconfirmed: Envelope[] | undefined = [];
  #bytesSinceAck = 0;

  constructor(port: MessageTarget) {
    super();
    this.#port = port;
    this.#stopListening = listenToPort(port, {
      onData: (data) => this.#receive(data),
      onEnd: (reason, error) => {
        // Only an error event can give the rejected calls a `cause`.
        if (error instanceof Error) this.enqueue({ type: 'error', error });
        this.#end(CLOSE_ABNORMAL, reason);
      },
    });
    this.#post({ wirepeer: 'open' });
  }

  send(data: Frame): void {
    if (this.readyState !== OPEN) return;
    this.#bytesSinceAck += byteLength(data);
    const ack = this.#bytesSinceAck >= ACK_EVERY ? this.#bytesSinceAck : 0;
    this.#bytesSinceAck -= ack;
    this.bufferedAmount += ack;
    const envelope: Envelope = { wirepeer: 'message', data, ack };
    this.#unconfirmed?.push(envelope);
    this.#post(envelope);
  }

  close(code = 1005, reason = ''): void {
    this.#post({ wirepeer: 'close', code, reason });
    this.#end(code, reason);
  }

  protected override dispatch(event: SocketEvent & { ack?: number }): void {
    if (event.ack) this.#post({ wirepeer: 'ack', bytes: event.ack });
    super.dispatch(event);
  }

  #post(envelope: Envelope): void {
    if (this.readyState === OPEN) this.#port.postMessage(envelope);
  }

  #receive(data: unknown): void {
    if (!isEnvelope(data) || this.readyState !== OPEN) return;
    if (this.#unconfirmed) return this.#start(data, this.#unconfirmed);
    switch (data.wirepeer) {
      case 'message': {
        const event = { type: 'message', data: data.data, ack: data.ack };
        return this.enqueue(event);
      }
      case 'ack':
        this.bufferedAmount = Math.max(0, this.bufferedAmount - data.bytes);
        return;
      case 'close':
        // The answer is for a socket that has since taken the other's place, and has seen our `open`.
        return this.close(data.code, data.reason);
      case 'open':
        // Two peers on one port would take each other's replies. The new one waits for a `replay`.
        this.#post({ wirepeer: 'replay', envelopes: [] });
        return this.close(CLOSE_POLICY_VIOLATION, 'A port carries one connection at a time');
    }
  }

  /** Anything before an `open` or a `replay` will be replayed, or is for an earlier socket. */
  #start(first: Envelope, unconfirmed: Envelope[]): void {
    if (first.wirepeer !== 'open' && first.wirepeer !== 'replay') return;
    this.#unconfirmed = undefined;
    if (first.wirepeer === 'open') this.#post({ wirepeer: 'replay', envelopes: unconfirmed });
    else for (const envelope of first.envelopes) this.#receive(envelope);
  }

  #end(code: number, reason: string): void {
    if (this.readyState !== OPEN) return;
    this.readyState = CLOSING;
    this.#unconfirmed = undefined;
    // Under Node, a port with no listener no longer keeps its thread alive.
    this.#stopListening();
    this.enqueue({ type: 'close', code, reason });
  }
}

function isEnvelope(value: unknown): value is Envelope {
  if (!isObject(value)) return false;
  switch (value.wirepeer) {
    case 'message':
      return typeof value.data === 'string' || ArrayBuffer.isView(value.data);
    case 'replay':
      return Array.isArray(value.envelopes);
    case 'ack':
      return isPositiveInteger(value.bytes);
    case 'close':
      return typeof value.code === 'number' && typeof value.reason === 'string';
    default:
      return value.wirepeer === 'open';
  }
}

/**
 * A socket over a `MessagePort`, a `Worker`, a worker's own `self`, Node's `parentPort`, or their
 * like in Electron. The other end must use `portSocket` too.
 * Closing it neither closes the port nor terminates the worker.
 *
 * @param port `null` throws. It is allowed by the type because `parentPort` is declared with it.
 * @example
 * const peer = new Peer<WorkerApi>(portSocket(new Worker('worker.js')));
 * await peer.request('add', [1, 2]);
 */
export function portSocket(port: MessageTarget | null): Socket {
  assertPort(port);
  return new PortSocket(port);
}

// The differences between the ports and workers of browsers, Deno, Node and Electron.

type PortListener = (event: unknown) => void;

interface WebPort {
  postMessage(message: unknown): void;
  addEventListener(type: string, listener: PortListener): void;
  removeEventListener(type: string, listener: PortListener): void;
  start?(): void;
}

/** Node's `Worker`, and Electron's `MessagePortMain`, `UtilityProcess` and `process.parentPort`. */
interface EmitterPort {
  postMessage(message: unknown): void;
  on(type: string, listener: PortListener): unknown;
  off(type: string, listener: PortListener): unknown;
  start?(): void;
  /** Only Node's `Worker` has it. */
  readonly threadId?: number;
}

/** A `MessagePort`, a `Worker` or a worker's own `self`, of a browser, Node or Electron. */
export type MessageTarget = WebPort | EmitterPort;

interface PortEvents {
  onData: (data: unknown) => void;
  /** The other end is gone. Everything that it posted has been passed to `onData`. */
  onEnd: (reason: string, cause?: unknown) => void;
}

function assertPort(port: unknown): asserts port is MessageTarget {
  const members = Object(port) as JsonObject;
  // A window hears its own messages, and those of any site that has a handle on it. This comes first
  // because one from another origin throws on reading almost any other member.
  assert(
    !port || members.window !== port,
    'portSocket cannot use a window; send it a MessagePort, and use that',
  );
  const { postMessage, addEventListener, on } = members;
  assert(
    typeof postMessage === 'function' && typeof (addEventListener ?? on) === 'function',
    'portSocket needs a MessagePort or a Worker',
  );
}

/** No event comes before this returns. */
function listenToPort(port: MessageTarget, events: PortEvents): Cancel {
  return 'addEventListener' in port ? listenToWebPort(port, events) : listenToEmitter(port, events);
}

function listenToWebPort(port: WebPort, { onData, onEnd }: PortEvents): Cancel {
  const listeners = Object.entries<PortListener>({
    message: (event) => onData((event as { data: unknown }).data),
    close: () => onEnd('The port was closed'),
    error: (event) => {
      const { message } = event as { message?: string };
      // In a browser a failure to load has no message, and after any other error the worker runs on.
      if (message === undefined) onEnd('The worker failed to load');
      // Deno ends the worker, and fires no other event to say so.
      else if ('Deno' in globalThis && 'terminate' in port) onEnd(`The worker failed: ${message}`);
    },
  });
  for (const [type, listener] of listeners) port.addEventListener(type, listener);
  port.start?.();
  return () => listeners.forEach(([type, listener]) => port.removeEventListener(type, listener));
}

function listenToEmitter(port: EmitterPort, { onData, onEnd }: PortEvents): Cancel {
  let failure: unknown;
  const listeners = Object.entries<PortListener>({
    // Electron's ports give an event, where a `Worker` and a `UtilityProcess` give the data itself.
    message: (given) =>
      onData('threadId' in port || isEnvelope(given) ? given : (Object(given) as JsonObject).data),
    close: () => onEnd('The port was closed'),
    // This can overtake the worker's last messages, unlike the `exit` that always follows it.
    error: (error) => (failure = error),
    exit: (code) => {
      const { message } = Object(failure) as JsonObject;
      const why = typeof message === 'string' ? `: ${message}` : '';
      onEnd(`The worker exited with code ${code as number}${why}`, failure);
    },
  });
  for (const [type, listener] of listeners) port.on(type, listener);
  port.start?.();
  if (port.threadId === -1) microtask(() => onEnd('The worker has exited'));
  return () => listeners.forEach(([type, listener]) => port.off(type, listener));
}
