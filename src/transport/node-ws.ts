// Everything that is special to the `ws` package. It imports nothing from `ws`, so that the file
// can be part of a browser's bundle.

import type { ResolvedLimits } from '../protocol/limits.js';
import { ignore } from '../util/async.js';
import type { Frame } from '../util/bytes.js';
import { startTimer } from '../util/timers.js';
import { CLOSE_MESSAGE_TOO_BIG, type CloseInfo } from './close-codes.js';
import { FairReader } from './fair-reader.js';
import { OPEN, type Socket } from './socket.js';
import { type Corkable, WriteCoalescer } from './tick.js';
import {
  type ActivityCounters,
  type ControlFrames,
  ROUND_TRIP_TIMEOUT,
  type TransportSettings,
} from './transport.js';
import { closeSocket, messageTooBig, WebSocketTransport } from './websocket.js';

/** What a `ws` WebSocket offers beyond the standard. */
export interface WsSocket extends Socket {
  on(event: string, listener: (...args: never[]) => void): unknown;
  off(event: string, listener: (...args: never[]) => void): unknown;
  ping(payload: string): void;
  pong(): void;
  pause(): void;
  resume(): void;
  terminate(): void;
  /** Not public in `ws`, and absent from Bun's, which can neither cork nor pause. */
  readonly _socket?: TcpSocket | null;
  /** Not public either. `_maxPayload` is the `maxPayload` option, where 0 means no limit. */
  readonly _receiver?: { readonly _maxPayload?: number } | null;
}

interface TcpSocket extends Corkable {
  readonly bytesRead: number;
  /** `writeQueueSize` is what the kernel has not taken of a write. Node's own timeouts use it. */
  readonly _handle?: { readonly writeQueueSize?: number } | null;
}

export function isWsSocket(socket: Socket): socket is WsSocket {
  return 'terminate' in socket && 'on' in socket;
}

export function isWsConstructor(WebSocket: new (url: string) => Socket): boolean {
  return 'on' in Object(WebSocket.prototype);
}

/** Room for the hello that wirepeer sends. */
const MIN_PAYLOAD = 200;

/** With `compression`, the size in bytes from which a frame is compressed. */
export const COMPRESS_ABOVE = 1024;

/** The options that both a `ws` client and a `ws` server get. */
export function wsOptions({ maxMessageBytes }: ResolvedLimits, compression: boolean): object {
  return {
    // `ws` drops a message over `maxPayload` unread. Up to twice our own limit we read it, so that
    // its sender gets a JSON-RPC error. A hello must pass under any limit. The value must fit an
    // int32, and 0 means no limit.
    maxPayload:
      maxMessageBytes < 2 ** 30 ? Math.max(Math.ceil(maxMessageBytes * 2), MIN_PAYLOAD) : 0,
    // Compressing a small call would cost more than the rest of it. `ws` applies the threshold only
    // without context takeover.
    perMessageDeflate: compression && {
      threshold: COMPRESS_ABOVE,
      serverNoContextTakeover: true,
      clientNoContextTakeover: true,
    },
  };
}

/**
 * A transport over a `ws` WebSocket. It adds write coalescing, fair turns, pausing, control frames
 * and a real terminate.
 */
export class NodeWsTransport extends WebSocketTransport implements ControlFrames {
  override readonly hasStandardEnd: boolean = false;
  readonly #ws: WsSocket;
  /** Only a server sends ping frames: some other servers hang up on them. */
  readonly #probe: DeliveryProbe | undefined;
  #coalescer?: WriteCoalescer;
  #reader?: FairReader;
  #pongs = 0;

  /** The emitter interface of `ws` saves the event object that it would build for each message. */
  readonly #listeners = {
    open: (): void => this.handleOpen(),
    message: (data: Uint8Array, isBinary: boolean): void => {
      this.#probe?.onMessage();
      // `ws` has already checked that a text frame is UTF-8, and gives it as a Buffer.
      this.handleFrame(isBinary ? data : data.toString());
    },
    close: (code: number, reason?: Uint8Array): void =>
      this.#inTurn(() => this.handleClose(code, reason?.toString())),
    error: (error: unknown): void => this.#inTurn(() => this.handleError(error)),
    // `ws` answers pings itself. They are counted so that a flood of them must yield too.
    ping: (): void => this.#inTurn(ignore),
    pong: (payload?: Uint8Array): void => {
      this.#pongs++;
      this.#inTurn(() => this.#probe?.onPong(Number(payload?.toString())));
    },
  };

  constructor(ws: WsSocket, settings: TransportSettings, probe?: DeliveryProbe) {
    super(ws, settings);
    this.#ws = ws;
    this.#probe = probe;
  }

  get controlFrames(): ControlFrames {
    return this;
  }

  /** A socket that the user made may have a lower `maxPayload`, and would close on a full pack. */
  override get maxFrameBytes(): number {
    return Math.min(super.maxFrameBytes, this.#ws._receiver?._maxPayload || Infinity);
  }

  override get counters(): ActivityCounters {
    const tcp = this.#ws._socket;
    const counters = super.counters;
    // Bun does not count a WebSocket's bytes, so pongs must count as messages.
    counters.messages += this.#pongs;
    counters.bytes = tcp?.bytesRead ?? 0;
    counters.paused = this.#reader?.paused ?? false;
    counters.writing = tcp?._handle?.writeQueueSize ?? 0;
    return counters;
  }

  override write(frame: Frame): void {
    // A pack is already many messages, and should leave while the next is being filled.
    if (!this.packer?.isPacking) this.#coalescer?.beforeWrite();
    this.#probe?.beforeSend(frame);
    super.write(frame);
  }

  override flush(): void {
    super.flush();
    this.#coalescer?.flush();
  }

  override close(closeInfo: CloseInfo): Promise<void> {
    // The answer to our close frame has to be read.
    this.setPaused(false);
    return super.close(closeInfo);
  }

  override setPaused(paused: boolean): boolean {
    this.#reader?.setPaused(paused);
    return this.#reader !== undefined;
  }

  ping(): void {
    this.#probe?.ping();
  }

  pong(): void {
    if (this.writable) this.#ws.pong();
  }

  roundTrip(done: () => void): boolean {
    if (!this.#probe || !this.writable) return false;
    // The ping must come after all that was sent.
    this.packer?.flush();
    this.#probe.roundTrip(done);
    return true;
  }

  protected override addListeners(): void {
    this.#ws.binaryType = 'nodebuffer';
    for (const [type, listener] of Object.entries(this.#listeners)) this.#ws.on(type, listener);
  }

  protected override removeListeners(): void {
    for (const [type, listener] of Object.entries(this.#listeners)) this.#ws.off(type, listener);
    this.#probe?.end();
  }

  // In both ways of closing, our listeners stay until the close event. `ws` may still emit an
  // error before it, and an error with no listener would crash the process.
  protected override sendClose(code: number, reason: string): void {
    closeSocket(this.#ws, code, reason);
  }

  protected override destroy(): void {
    this.#ws.terminate();
  }

  protected override handleOpen(): void {
    const tcp = this.#ws._socket;
    if (tcp?.cork) {
      this.#coalescer ??= new WriteCoalescer(tcp, this.settings.tick);
      this.#reader ??= new FairReader(this.#ws, (message) => this.deliver(message));
    }
    super.handleOpen();
  }

  protected override handleMessages(messages: Frame | string[]): void {
    if (!this.#reader) super.handleMessages(messages);
    else if (Array.isArray(messages)) this.#reader.receiveAll(messages);
    else this.#reader.receive(messages);
  }

  protected override handleTooBig(): void {
    this.#inTurn(() => super.handleTooBig());
  }

  /**
   * When `ws` refuses a frame, it has already sent a close frame. The code in that is on the error,
   * under a symbol. `error.code` would not do: a frame that does not inflate has one of zlib's.
   */
  protected override handleError(cause: unknown): void {
    const error = Object(cause) as Error & Record<symbol, number>;
    const key = Object.getOwnPropertySymbols(error).find((s) => s.description === 'status-code');
    const code = key && error[key];
    if (code === CLOSE_MESSAGE_TOO_BIG) void this.close(messageTooBig(this.settings.limits));
    else if (code) void this.close({ code, reason: error.message, cause });
    else super.handleError(cause);
  }

  /** Runs `action` after the frames that came before it. */
  #inTurn(action: () => void): void {
    if (this.#reader) this.#reader.receive(action);
    else action();
  }
}

/** The probe for a socket that a server has accepted. */
export function probeFor(ws: WsSocket): DeliveryProbe {
  return new DeliveryProbe((payload) => ws.readyState === OPEN && ws.ping(payload));
}

/**
 * A ping goes out after this many bytes that the client has not reacted to. The pongs show our
 * heartbeat that a slow link is moving, while the heartbeat's own ping is behind all that data.
 */
const PING_EVERY = 0x4000;
/**
 * A `ws` client drops the connection when 60 of its pongs wait to be written, as they do while it
 * is being slowed. So pings get rarer as more are unanswered, and this many span about 6 MB.
 */
const MAX_UNANSWERED = 50;

/** Uses numbered ping frames to learn how much of what a server sent has reached its client. */
export class DeliveryProbe {
  readonly #sendPing: (payload: string) => void;
  #lastPing = 0;
  #lastPong = 0;
  #unprobed = 0;
  /** The round trips under way, each with the number of the ping that it waits for. */
  #waiting?: Map<() => void, number>;

  constructor(sendPing: (payload: string) => void) {
    this.#sendPing = sendPing;
  }

  ping(): void {
    this.#unprobed = 0;
    this.#sendPing(`${++this.#lastPing}`);
  }

  /** Call it before each frame is written. */
  beforeSend({ length }: Frame): void {
    const unanswered = this.#lastPing - this.#lastPong;
    const isDue = this.#unprobed >= PING_EVERY * (1 + unanswered / 4);
    if (isDue && unanswered < MAX_UNANSWERED) this.ping();
    this.#unprobed += length;
  }

  onMessage(): void {
    this.#unprobed = 0;
  }

  /** A client may answer only the last of several pings, so a pong settles the earlier ones too. */
  onPong(number: number): void {
    if (!(number > this.#lastPong && number <= this.#lastPing)) return;
    this.#lastPong = number;
    for (const [finish, ping] of [...(this.#waiting ?? [])]) if (ping <= number) finish();
  }

  roundTrip(done: () => void): void {
    const waiting = (this.#waiting ??= new Map());
    if (this.#lastPing - this.#lastPong < MAX_UNANSWERED) this.ping();
    const finish = (): void => {
      stopTimer();
      waiting.delete(finish);
      done();
    };
    const stopTimer = startTimer(ROUND_TRIP_TIMEOUT, finish);
    waiting.set(finish, this.#lastPing);
  }

  /** The socket is gone, so no pong will come. */
  end(): void {
    this.onPong(this.#lastPing);
  }
}
