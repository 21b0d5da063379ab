import type { WireSettings } from '../protocol/settings.js';
import { CLOSE_ABNORMAL, CLOSE_PROTOCOL_ERROR } from '../transport/close-codes.js';
import { FairReader } from '../transport/fair-reader.js';
import type { Socket } from '../transport/socket.js';
import type { ActivityCounters } from '../transport/transport.js';
import { WebSocketTransport } from '../transport/websocket.js';
import type { WriteCoalescer } from '../transport/write-coalescer.js';
import type { Frame } from '../util/bytes.js';
import { FramingError, MessageTooBigError } from './framing.js';
import type { MessageReader } from './message-reader.js';

/** What a `streamSocket` offers beyond the standard. */
export interface Pipe extends Socket {
  readonly reader: MessageReader;
  readonly coalescer: WriteCoalescer;
  /** Destroys both streams, without waiting for what is unsent. */
  destroy(): void;
}

/**
 * A transport over a `streamSocket`. It adds fair turns and pausing. The other end is often not a
 * wirepeer, so it sends no mark, hello or pack, and bytes therefore go as base64.
 */
export class StreamTransport extends WebSocketTransport {
  readonly #pipe: Pipe;
  readonly #reader: FairReader;

  constructor(pipe: Pipe, settings: WireSettings) {
    super(pipe, { ...settings, pack: false });
    this.#pipe = pipe;
    this.#reader = new FairReader(pipe.reader, (message) => this.deliver(message));
    pipe.reader.maxMessageBytes = settings.limits.maxMessageBytes;
  }

  override get counters(): ActivityCounters {
    return { ...super.counters, bytes: this.#pipe.reader.bytesRead, paused: this.#reader.paused };
  }

  setPaused(paused: boolean): boolean {
    this.#reader.setPaused(paused);
    return true;
  }

  override flush(): void {
    this.#pipe.coalescer.flush();
  }

  override keepAlive(): void {
    // A pipe has no heartbeat to satisfy, and another server would not know `rpc.ping`.
  }

  protected override destroy(): void {
    this.release();
    this.#pipe.destroy();
  }

  protected override handleMessages(message: Frame | string[]): void {
    this.#reader.receive(message as Frame);
  }

  protected override handleTooBig(): void {
    this.#reader.receive(() => super.handleTooBig());
  }

  /** Unlike a broken WebSocket, the output may still work, so what it holds is flushed. */
  protected override handleError(cause: unknown): void {
    if (cause instanceof MessageTooBigError) return this.handleTooBig();
    const code = cause instanceof FramingError ? CLOSE_PROTOCOL_ERROR : CLOSE_ABNORMAL;
    const { message: reason = 'The input failed' } = Object(cause) as Partial<Error>;
    this.#reader.receive(() => this.fail({ code, reason, cause }));
  }

  protected override handleClose(code?: number, reason?: string): void {
    this.#reader.receive(() => super.handleClose(code, reason));
  }
}
