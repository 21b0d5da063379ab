// `Deno.upgradeWebSocket` gives a socket that is still connecting, until the response has been sent.
// Meanwhile it throws on `send`, and forgets a `close`. Other hosts give one that is open.

import { byteLength, type Frame } from '../util/bytes.js';
import { CONNECTING, type Socket } from './socket.js';
import type { TransportListener, TransportSettings } from './transport.js';
import { WebSocketTransport } from './websocket.js';

/** A socket that dials is connecting too, but has a URL. */
export function isDenoUpgrade(socket: Socket): boolean {
  const isDenos = 'Deno' in globalThis && socket instanceof WebSocket;
  return isDenos && socket.readyState === CONNECTING && !socket.url;
}

/** Counts as open at once, and keeps what is written, and a close, until the socket is. */
export class DenoUpgradeTransport extends WebSocketTransport {
  /** What to do when the socket opens. `undefined` from then on. */
  #held: (() => void)[] | undefined = [];
  #heldBytes = 0;
  #isClosing = false;

  constructor(socket: Socket, settings: TransportSettings) {
    super(socket, settings);
    // Not among the transport's listeners, which `terminate` removes before its close could be sent.
    const onOpen = (): void => {
      const held = this.#held!;
      socket.removeEventListener('open', onOpen);
      this.#held = undefined;
      this.#heldBytes = 0;
      for (const action of held) action();
    };
    socket.addEventListener('open', onOpen);
  }

  override get writable(): boolean {
    return this.#held ? !this.#isClosing : super.writable;
  }

  override get buffered(): number {
    return super.buffered + this.#heldBytes;
  }

  override attach(listener: TransportListener): void {
    super.attach(listener);
    listener.onOpen();
  }

  override write(frame: Frame): void {
    if (!this.#held) return super.write(frame);
    this.#held.push(() => super.write(frame));
    this.#heldBytes += byteLength(frame);
  }

  /** `attach` has already told the listener. */
  protected override handleOpen(): void {}

  protected override sendClose(code: number, reason: string): void {
    if (!this.#held) return super.sendClose(code, reason);
    this.#isClosing = true;
    this.#held.push(() => super.sendClose(code, reason));
  }

  protected override drop(): void {
    if (!this.#held) return super.drop();
    this.#isClosing = true;
    this.#held = [() => super.drop()];
    this.release();
  }
}
