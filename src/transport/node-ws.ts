// Everything that is special to the `ws` package. It imports nothing from `ws`, so that the file
// can be part of a browser's bundle.

import type { ResolvedLimits } from '../protocol/limits.js';
import { type Cancel, ignore } from '../util/async.js';
import { byteLength, type Frame } from '../util/bytes.js';
import { PackedQueue } from '../util/packed-queue.js';
import { startTimer } from '../util/timers.js';
import { CLOSE_ABNORMAL, CLOSE_MESSAGE_TOO_BIG, type CloseInfo } from './close-codes.js';
import { FairReader, LARGE_FRAME, type ReadGate } from './fair-reader.js';
import { OPEN, type Socket } from './socket.js';
import { WriteCoalescer } from './tick.js';
import {
  type ActivityCounters,
  type ControlFrames,
  ROUND_TRIP_TIMEOUT,
  type TransportSettings,
} from './transport.js';
import { closeSocket, messageTooBig, WebSocketTransport } from './websocket.js';
import {
  bytesBeingWritten,
  closeCodeOf,
  declaredBytes,
  incompleteBytes,
  joinFragments,
  maxPayloadOf,
  tcpOf,
  type TcpSocket,
  unmaskByWords,
} from './ws-internals.js';

/** What a `ws` WebSocket offers beyond the standard. */
export interface WsSocket extends Socket {
  on(event: string, listener: (...args: never[]) => void): unknown;
  off(event: string, listener: (...args: never[]) => void): unknown;
  ping(payload: string): void;
  pong(): void;
  pause(): void;
  resume(): void;
  terminate(): void;
  send(data: Frame): unknown;
  send(data: Frame, options: { binary: boolean }, onWritten: () => void): unknown;
  readonly extensions?: string;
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

/** How much may wait inside `ws` and Node's stream, where each frame costs several objects on the heap. */
const MAX_STREAM_BYTES = 0x40000;

const globals = globalThis as unknown as { Buffer: { from(text: string): Uint8Array } };

const transports = /* @__PURE__ */ new WeakMap<WsSocket, NodeWsTransport>();

/** Makes listeners that find their transport by the socket, which an emitter gives them as `this`. */
function sharedListeners(
  handlers: Record<string, (self: NodeWsTransport, ...args: never[]) => void>,
): [type: string, listener: (...args: never[]) => void][] {
  return Object.entries(handlers).map(([type, handle]) => [
    type,
    function (this: WsSocket, ...args: never[]): void {
      handle(transports.get(this)!, ...args);
    },
  ]);
}

/**
 * A transport over a `ws` WebSocket. It adds write coalescing, a compact backlog, fair turns, pausing,
 * control frames and a real terminate.
 */
export class NodeWsTransport extends WebSocketTransport implements ControlFrames {
  override readonly hasStandardEnd: boolean;
  readonly #ws: WsSocket;
  /** Only a server sends ping frames: some other servers hang up on them. */
  readonly #probe: DeliveryProbe | undefined;
  #tcp?: TcpSocket;
  #compresses = false;
  #coalescer?: WriteCoalescer;
  #reader?: FairReader;
  #pongs = 0;
  /** Set while `ws` has as much as it should, from a write until that has been flushed. */
  #backlog?: PackedQueue | undefined;
  #backlogBytes = 0;
  #isWriteAwaited = false;
  /** Sends the close frame, which must not overtake the backlog. */
  #afterBacklog?: (() => void) | undefined;
  #inputLimit?: { bytesLeft: number; onExceeded: () => void } | undefined;

  /** The emitter interface of `ws` saves the event object that it would build for each message. */
  readonly #onMessage = (data: Uint8Array, isBinary: boolean): void => {
    this.#probe?.onMessage();
    // `ws` has already checked that a text frame is UTF-8, and gives it as a Buffer.
    if (data.length > LARGE_FRAME && this.#reader) return this.#receiveLarge(data, isBinary);
    // A compressed message comes after its last chunk, so no chunk may follow to correct the count.
    this.#reader?.onIncomplete(0, 0);
    this.handleFrame(isBinary ? data : data.toString());
  };

  /** All sockets share the listeners of the other events, which saves each 300 bytes. */
  static readonly #listeners = /* @__PURE__ */ sharedListeners({
    open: (self) => self.handleOpen(),
    close(self, code: number, reason?: Uint8Array) {
      self.#inTurn(() => self.handleClose(code, reason?.toString()));
      // The memory that held messages wait for may be that of handlers which wait for this close.
      if (code === CLOSE_ABNORMAL) self.#reader?.onLost(() => self.terminate({ code, reason: '' }));
    },
    error: (self, error: unknown) => self.#inTurn(() => self.handleError(error)),
    // `ws` answers pings itself. They are counted so that a flood of them must yield too.
    ping: (self) => self.#inTurn(ignore),
    pong(self, payload?: Uint8Array) {
      self.#pongs++;
      self.#inTurn(() => self.#probe?.onPong(Number(payload?.toString())));
    },
  });

  constructor(
    ws: WsSocket,
    settings: TransportSettings,
    probe?: DeliveryProbe,
    hasStandardEnd = false,
  ) {
    super(ws, settings);
    this.hasStandardEnd = hasStandardEnd;
    this.#ws = ws;
    this.#probe = probe;
  }

  get controlFrames(): ControlFrames {
    return this;
  }

  /** A socket that the user made may have a lower `maxPayload`, and would close on a full pack. */
  override get maxFrameBytes(): number {
    return Math.min(super.maxFrameBytes, maxPayloadOf(this.#ws));
  }

  override get counters(): ActivityCounters {
    const counters = super.counters;
    // Bun does not count a WebSocket's bytes, so pongs must count as messages.
    counters.messages += this.#pongs;
    counters.bytes = this.#tcp?.bytesRead ?? 0;
    counters.paused = this.#reader?.paused ?? false;
    counters.writing = bytesBeingWritten(this.#ws);
    return counters;
  }

  override get buffered(): number {
    return super.buffered + this.#backlogBytes;
  }

  override write(frame: Frame): void {
    if (!this.#backlog) return this.#writeNow(frame);
    this.#backlog.push(frame);
    this.#backlogBytes += byteLength(frame);
  }

  override flush(): void {
    super.flush();
    this.#coalescer?.flush();
  }

  override close(closeInfo: CloseInfo): Promise<void> {
    // The answer to our close frame has to be read.
    this.setPaused(false);
    this.setGate(undefined);
    // Closing over a limit must free the memory now, not when the other end has read it all.
    if (closeInfo.isOverload) this.#dropBacklog();
    return super.close(closeInfo);
  }

  /** Returns `false` if this socket cannot be paused, and so cannot heed a gate. */
  setGate(gate: ReadGate | undefined): boolean {
    this.#reader?.setGate(gate);
    return this.#reader !== undefined;
  }

  /** The gate may answer otherwise now. */
  resumeReading(): void {
    this.#reader?.resume();
  }

  limitInput(maxBytes: number, onExceeded: () => void): Cancel {
    this.#inputLimit = { bytesLeft: maxBytes, onExceeded };
    return () => (this.#inputLimit = undefined);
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
    transports.set(this.#ws, this);
    this.#ws.on('message', this.#onMessage);
    for (const [type, listener] of NodeWsTransport.#listeners) this.#ws.on(type, listener);
  }

  protected override removeListeners(): void {
    this.#ws.off('message', this.#onMessage);
    for (const [type, listener] of NodeWsTransport.#listeners) this.#ws.off(type, listener);
    this.#tcp?.off('data', this.#onChunk);
    this.#probe?.end();
    this.#dropBacklog();
  }

  // In both ways of closing, our listeners stay until the close event. `ws` may still emit an
  // error before it, and an error with no listener would crash the process.
  protected override sendClose(code: number, reason: string): void {
    if (this.#backlogBytes > 0) this.#afterBacklog = () => closeSocket(this.#ws, code, reason);
    else closeSocket(this.#ws, code, reason);
  }

  protected override drop(): void {
    this.#ws.terminate();
  }

  protected override handleOpen(): void {
    const tcp = tcpOf(this.#ws);
    const { tick, turns } = this.settings;
    if (tcp && !this.#reader) {
      this.#tcp = tcp;
      this.#compresses = !!this.#ws.extensions;
      this.#coalescer = new WriteCoalescer(tcp, tick);
      this.#reader = new FairReader(this.#ws, (message) => this.deliver(message), turns);
      tcp.on('data', this.#onChunk);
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

  protected override handleError(cause: unknown): void {
    const error = Object(cause) as Error;
    const code = closeCodeOf(error);
    if (code === CLOSE_MESSAGE_TOO_BIG) void this.close(messageTooBig(this.settings.limits));
    else if (code) void this.close({ code, reason: error.message, cause });
    else super.handleError(cause);
  }

  /** `ws` has read each chunk before we get it. */
  readonly #onChunk = ({ length }: Uint8Array): void => {
    const bytes = incompleteBytes(this.#ws);
    if (bytes > 0) joinFragments(this.#ws);
    this.#reader!.onIncomplete(bytes, bytes && declaredBytes(this.#ws));
    const limit = this.#inputLimit;
    if (limit && (limit.bytesLeft -= length) < 0) limit.onExceeded();
  };

  #receiveLarge(data: Uint8Array, isBinary: boolean): void {
    if (isBinary) unmaskByWords(this.#ws);
    const decode = (): void => this.handleFrame(isBinary ? data : data.toString());
    this.#reader!.receiveLarge({ data, decode });
  }

  #writeNow(frame: Frame): void {
    // A pack is already many messages, and should leave while the next is being filled.
    if (!this.packer?.isPacking) this.#coalescer?.beforeWrite();
    this.#probe?.beforeSend(frame);
    super.write(frame);
  }

  protected override sendFrame(frame: Frame): unknown {
    const ws = this.#ws;
    // While `ws` compresses a frame, it keeps later ones in an array that it drains in quadratic time.
    const isCompressed = this.#compresses && byteLength(frame) >= COMPRESS_ABOVE;
    const isFull = !!this.#tcp && this.#tcp.writableLength + frame.length > MAX_STREAM_BYTES;
    if (!isCompressed && !isFull) return ws.send(frame);
    this.#backlog ??= new PackedQueue();
    this.#isWriteAwaited = true;
    const binary = typeof frame !== 'string';
    // A text that has to wait is kept on the heap, and bytes are not.
    return ws.send(binary ? frame : globals.Buffer.from(frame), { binary }, () =>
      this.#writeBacklog(),
    );
  }

  #writeBacklog(): void {
    this.#isWriteAwaited = false;
    for (let frame; this.writable && (frame = this.#backlog?.shift()) !== undefined;) {
      this.#backlogBytes -= byteLength(frame);
      this.#writeNow(frame);
      if (this.#isWriteAwaited) return;
    }
    this.#dropBacklog();
    this.#afterBacklog?.();
    this.#afterBacklog = undefined;
  }

  #dropBacklog(): void {
    this.#backlog = undefined;
    this.#backlogBytes = 0;
  }

  /** Runs `action` after the frames that came before it. */
  #inTurn(action: () => void): void {
    if (this.#reader) this.#reader.receive(action);
    else action();
  }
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
  readonly #ws: WsSocket;
  #lastPing = 0;
  #lastPong = 0;
  #unprobed = 0;
  /** The round trips under way, each with the number of the ping that it waits for. */
  #waiting?: Map<() => void, number>;

  /** @param ws A socket that a server has accepted. */
  constructor(ws: WsSocket) {
    this.#ws = ws;
  }

  ping(): void {
    this.#unprobed = 0;
    this.#lastPing++;
    if (this.#ws.readyState === OPEN) this.#ws.ping(`${this.#lastPing}`);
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
