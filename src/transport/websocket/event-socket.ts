import { captureContext } from '../../util/async-context.js';
import { bindMembers } from '../../util/bind-members.js';
import type { Frame } from '../../util/utf8.js';
import { CLOSED, OPEN, type Socket, type SocketEvent, type SocketEventType } from './socket.js';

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
