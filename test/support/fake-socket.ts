import { vi } from 'vitest';
import type { ConnectOptions } from 'wirepeer';
import { client } from './peers.js';

/** A browser-like WebSocket whose every event the test fires by hand. */
export class FakeSocket {
  readyState = 0;
  bufferedAmount = 0;
  closedWith?: number;
  readonly sent: any[] = [];
  readonly listeners = new Set<[string, any]>();

  constructor(readonly url: string) {}

  send(text: string) {
    this.sent.push(JSON.parse(text));
  }

  close(code: number) {
    if (code !== 1000 && code < 3000) throw new Error('InvalidAccessError');
    this.closedWith ??= code;
    this.readyState = 2;
    queueMicrotask(() => this.drop(code));
  }

  addEventListener(type: string, listener: any) {
    this.listeners.add([type, listener]);
  }

  removeEventListener(type: string) {
    for (const entry of this.listeners) if (entry[0] === type) this.listeners.delete(entry);
  }

  fire(type: string, members = {}) {
    for (const [wanted, listener] of [...this.listeners])
      if (wanted === type) listener({ type, ...members });
  }

  open() {
    this.readyState = 1;
    this.fire('open');
  }

  receive(message: unknown) {
    this.fire('message', { data: JSON.stringify(message) });
  }

  drop(code = 1006) {
    this.readyState = 3;
    this.fire('close', { code, reason: '' });
  }

  get methods() {
    return this.sent.map(({ method }) => method);
  }
}

/** A client under virtual time, over fake sockets. */
export function simulated(
  options: ConnectOptions = {},
  url: Parameters<typeof client>[0] = 'ws://127.0.0.1',
) {
  if (!vi.isFakeTimers()) vi.useFakeTimers();
  const sockets: FakeSocket[] = [];
  class Recorded extends FakeSocket {
    constructor(address: string) {
      super(address);
      sockets.push(this);
    }
  }
  const peer = client(url, { WebSocket: Recorded, ...options });
  /** Lets time pass until the next socket is made. */
  async function redial() {
    for (const before = sockets.length; sockets.length === before;) {
      if (vi.getTimerCount() === 0) throw new Error('It has stopped dialling');
      await vi.advanceTimersToNextTimerAsync();
    }
    return sockets.at(-1)!;
  }
  return { peer, sockets, redial };
}

export const pass = (ms: number) => vi.advanceTimersByTimeAsync(ms);
