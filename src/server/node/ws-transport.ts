import type { IncomingMessage } from 'node:http';
import type { Duplex } from 'node:stream';
import type { InputLimiter } from '../../login/server.js';
import type { CloseInfo } from '../../transport/close-codes.js';
import { NodeWsTransport, probeFor, type WsSocket } from '../../transport/node-ws.js';
import type { TransportSettings } from '../../transport/transport.js';
import type { Cancel } from '../../util/async.js';
import { byteLength, type Frame } from '../../util/bytes.js';
import { PackedQueue } from '../../util/packed-queue.js';

/** How much may wait inside Node's stream, where each frame costs several objects on the heap. */
const MAX_STREAM_BYTES = 0x40000;

/** The transport of an accepted socket. It keeps a slow reader's backlog in a compact form. */
export class ServerWsTransport extends NodeWsTransport implements InputLimiter {
  override readonly hasStandardEnd: boolean;
  readonly #tcp: Duplex;
  /** Exists only while frames wait for the TCP stream to drain. */
  #backlog?: PackedQueue | undefined;
  #backlogBytes = 0;
  /** Sends the close frame, which must not overtake the backlog. */
  #afterBacklog?: () => void;

  constructor(ws: WsSocket, { socket, headers }: IncomingMessage, settings: TransportSettings) {
    super(ws, settings, probeFor(ws));
    this.#tcp = socket;
    // Browsers, and the standard sockets of other runtimes, send one of these. `ws` sends neither.
    this.hasStandardEnd = headers.origin !== undefined || headers['user-agent'] !== undefined;
  }

  override get buffered(): number {
    return super.buffered + this.#backlogBytes;
  }

  override write(frame: Frame): void {
    if (!this.#backlog && !this.#isFull()) return super.write(frame);
    if (!this.#backlog) this.#tcp.once('drain', () => this.#writeBacklog());
    (this.#backlog ??= new PackedQueue()).push(frame);
    this.#backlogBytes += byteLength(frame);
  }

  limitInput(maxBytes: number, onExceeded: () => void): Cancel {
    let left = maxBytes;
    // `ws` has read each chunk before we get it, and may have caused the cancel by that.
    const count = ({ length }: Buffer): void => {
      if ((left -= length) < 0) onExceeded();
    };
    this.#tcp.on('data', count);
    return () => {
      left = Infinity;
      this.#tcp.off('data', count);
    };
  }

  override close(closeInfo: CloseInfo): Promise<void> {
    // Closing over a limit must free the memory now, not when the client has read it all.
    if (closeInfo.isOverload) this.#dropBacklog();
    return super.close(closeInfo);
  }

  protected override sendClose(code: number, reason: string): void {
    if (this.#backlog) this.#afterBacklog = () => super.sendClose(code, reason);
    else super.sendClose(code, reason);
  }

  protected override release(): void {
    this.#dropBacklog();
    super.release();
  }

  #isFull(): boolean {
    return this.#tcp.writableLength > MAX_STREAM_BYTES && this.#tcp.writableNeedDrain;
  }

  #writeBacklog(): void {
    while (this.#backlog && this.writable) {
      if (this.#isFull()) return void this.#tcp.once('drain', () => this.#writeBacklog());
      const frame = this.#backlog.shift();
      if (frame === undefined) break;
      this.#backlogBytes -= byteLength(frame);
      super.write(frame);
    }
    this.#dropBacklog();
    this.#afterBacklog?.();
  }

  #dropBacklog(): void {
    this.#backlog = undefined;
    this.#backlogBytes = 0;
  }
}
