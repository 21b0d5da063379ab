import { CLOSE_ABNORMAL, CLOSE_PROTOCOL_ERROR, type CloseInfo } from '../transport/close-codes.js';
import { FairReader } from '../transport/fair-reader.js';
import type { Socket } from '../transport/socket.js';
import type { WriteCoalescer } from '../transport/tick.js';
import type {
  ActivityCounters,
  TransportListener,
  TransportSettings,
} from '../transport/transport.js';
import { WebSocketTransport } from '../transport/websocket.js';
import type { Cancel } from '../util/async.js';
import type { Frame } from '../util/bytes.js';
import { FramingError, MessageTooBigError } from './framing.js';
import type { MessageReader } from './message-reader.js';

/** The input has ended after a whole message. */
export class EndOfInput extends Error {}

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
  readonly isPipe = true;
  readonly #pipe: Pipe;
  #listener?: TransportListener;
  #stopGrace?: Cancel | undefined;
  readonly #reader: FairReader;

  constructor(pipe: Pipe, settings: TransportSettings) {
    super(pipe, { ...settings, pack: false });
    this.#pipe = pipe;
    this.#reader = new FairReader(pipe.reader, (message) => this.deliver(message), settings.turns);
    pipe.reader.maxMessageBytes = settings.limits.maxMessageBytes;
  }

  override attach(listener: TransportListener): void {
    this.#listener = listener;
    super.attach(listener);
  }

  override get counters(): ActivityCounters {
    return { ...super.counters, bytes: this.#pipe.reader.bytesRead, paused: this.#reader.paused };
  }

  override setPaused(paused: boolean): boolean {
    this.#reader.setPaused(paused);
    return true;
  }

  override flush(): void {
    this.#pipe.coalescer.flush();
  }

  override close(closeInfo: CloseInfo): Promise<void> {
    this.#stopGrace?.();
    return super.close(closeInfo);
  }

  protected override release(): void {
    this.#stopGrace?.();
    super.release();
  }

  protected override drop(): void {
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
    const closeInfo = { code, reason, cause };
    this.#reader.receive(() => {
      if (cause instanceof EndOfInput) this.#answerAndClose(closeInfo);
      else void this.close(closeInfo);
    });
  }

  #answerAndClose(closeInfo: CloseInfo): void {
    const close = (): void => void this.close(closeInfo);
    this.#stopGrace = this.settings.closeWhenAnswered(this.#listener!, closeInfo, close);
  }

  protected override handleClose(code?: number, reason?: string): void {
    this.#reader.receive(() => super.handleClose(code, reason));
  }
}
