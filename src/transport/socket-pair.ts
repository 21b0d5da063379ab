import { byteLength, type Frame } from '../util/utf8.js';
import { EventSocket } from './websocket/event-socket.js';
import { CLOSING, OPEN, type Socket, type SocketEvent } from './websocket/socket.js';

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
