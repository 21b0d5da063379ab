import { captureContext } from '../util/async.js';
import { byteLength, type Frame } from '../util/bytes.js';
import { assert } from '../util/checks.js';
import { bindMembers } from '../util/objects.js';

/**
 * What a `Peer` needs of a WebSocket. Those of browsers, `ws`, Node, Bun, Deno and Workers all fit.
 */
export interface Socket {
  readonly readyState: number;
  readonly bufferedAmount?: number;
  binaryType?: string;
  send(data: string): unknown;
  close(code?: number, reason?: string): void;
  addEventListener(type: SocketEventType, listener: (event: SocketEvent) => void): void;
  removeEventListener(type: SocketEventType, listener: (event: SocketEvent) => void): void;
}

export type SocketEventType = 'open' | 'message' | 'close' | 'error';

/** The members that any of the four events may have. */
export interface SocketEvent {
  readonly type: string;
  readonly data?: unknown;
  readonly code?: number;
  readonly reason?: string;
  readonly error?: unknown;
  readonly message?: string;
}

// The values of `readyState`.
export const CONNECTING = 0;
export const OPEN = 1;
export const CLOSING = 2;
export const CLOSED = 3;

export function assertSocket(socket: Socket): void {
  assert(
    typeof socket?.send === 'function' && typeof socket.addEventListener === 'function',
    'A Peer needs a WebSocket; to dial a URL, use connect()',
  );
}

type Listener = (event: SocketEvent) => void;

/** The listeners and the events of a socket that we make ourselves, out of something else. */
export abstract class EventSocket implements Socket {
  readyState = OPEN;
  /** As on a real socket, a receiver must not see the sender's `AsyncLocalStorage`. */
  protected readonly inOwnContext = captureContext();
  #listeners: [type: SocketEventType, listener: Listener][] = [];
  #inbox: SocketEvent[] = [];

  constructor() {
    bindMembers(this, EventSocket.prototype);
    bindMembers(this, new.target.prototype);
  }

  abstract send(data: Frame): void;
  abstract close(code?: number, reason?: string): void;

  addEventListener(type: SocketEventType, listener: Listener): void {
    this.#listeners = [...this.#listeners, [type, listener]];
    this.inOwnContext(() => this.#deliver());
  }

  removeEventListener(type: SocketEventType, listener: Listener): void {
    this.#listeners = this.#listeners.filter((entry) => entry[0] !== type || entry[1] !== listener);
  }

  /** Dispatches an event in a microtask, after those that were queued before it. */
  protected enqueue(event: SocketEvent): void {
    if (this.#inbox.push(event) === 1) this.inOwnContext(() => this.#deliver());
  }

  protected dispatch(event: SocketEvent): void {
    if (event.type === 'close') this.readyState = CLOSED;
    for (const [type, listener] of this.#listeners) if (type === event.type) listener(event);
  }

  /** Events wait for the first listener, so a socket need not be adopted in the tick that made it. */
  #deliver(): void {
    if (this.#listeners.length === 0) return;
    for (const event of this.#inbox.splice(0)) this.dispatch(event);
  }
}

/** One end of a `socketPair`. */
class MemorySocket extends EventSocket {
  bufferedAmount = 0;
  other!: () => MemorySocket;

  send(data: Frame): void {
    if (this.readyState !== OPEN) return;
    this.bufferedAmount += byteLength(data);
    this.other().enqueue({ type: 'message', data });
  }

  close(code = 1005, reason = ''): void {
    if (this.readyState !== OPEN) return;
    for (const end of [this.other(), this]) {
      end.readyState = CLOSING;
      end.enqueue({ type: 'close', code, reason });
    }
  }

  protected override dispatch(event: SocketEvent): void {
    if (event.type === 'message') this.other().bufferedAmount -= byteLength(event.data as Frame);
    super.dispatch(event);
  }
}

/**
 * Two open, linked in-memory sockets. They deliver in microtasks, so they work under fake timers.
 *
 * @example
 * const [left, right] = socketPair();
 * new Peer(left, { methods: { add: ([a, b]) => a + b } });
 * await new Peer(right).request('add', [1, 2]);
 */
export function socketPair(): [Socket, Socket] {
  const left = new MemorySocket();
  const right = new MemorySocket();
  left.other = () => right;
  right.other = () => left;
  return [left, right];
}
