import { errorObjectFor, type ProtocolError } from '../protocol/errors.js';
import { limitViolation, type ResolvedLimits } from '../protocol/limits.js';
import { type Cancel, Deferred, isThenable } from '../util/async.js';
import { byteLength, exceeds, type Frame, toBytes } from '../util/bytes.js';
import { microtask, startTimer } from '../util/timers.js';
import {
  BROWSER_CODE_OFFSET,
  CLOSE_ABNORMAL,
  CLOSE_MESSAGE_TOO_BIG,
  CLOSE_NORMAL,
  type CloseInfo,
} from './close-codes.js';
import { NO_ACTIVITY } from './heartbeat.js';
import { type FrameWriter, MARK, MAX_HELLO_LENGTH, Packer } from './packs.js';
import { CLOSED, CLOSING, CONNECTING, OPEN, type Socket, type SocketEvent } from './socket.js';
import type {
  ActivityCounters,
  Transport,
  TransportListener,
  TransportSettings,
} from './transport.js';

/** How long, in ms, the other end has to answer our close frame. */
const CLOSE_TIMEOUT = 2000;
/** How many times that wait is repeated while there is still data to flush. */
const MAX_FLUSH_WAITS = 15;
/** A close frame's payload is at most 125 bytes, two of which are the code. */
const MAX_REASON_BYTES = 123;

const SOCKET_EVENTS = ['open', 'message', 'close', 'error'] as const;

/**
 * A transport over one standard WebSocket. It checks the size of each frame, and reports the end
 * of the connection exactly once, however the socket fails. The protected members are the places
 * where another kind of socket may differ.
 */
export class WebSocketTransport implements Transport, FrameWriter {
  readonly hasStandardEnd: boolean = true;
  protected readonly settings: TransportSettings;
  protected readonly packer: Packer | undefined;
  readonly #socket: Socket;
  #listener!: TransportListener;
  /** Set when the connection ends. The socket may take a while longer to close. */
  #hasEnded = false;
  #onEvent?: (event: SocketEvent) => void;
  #received = 0;
  #sent = 0;
  /** Created when closing begins, and resolved by `release`. */
  #released?: Deferred;
  #stopCloseTimer?: Cancel;
  #restoreClose?: Cancel;

  constructor(socket: Socket, settings: TransportSettings) {
    this.#socket = socket;
    this.settings = settings;
    this.packer = settings.pack ? new Packer(this, settings) : undefined;
  }

  get writable(): boolean {
    return this.#socket.readyState === OPEN;
  }

  get buffered(): number {
    return (this.#socket.bufferedAmount ?? 0) + (this.packer?.heldLength ?? 0);
  }

  get maxFrameBytes(): number {
    return this.settings.limits.maxMessageBytes;
  }

  get counters(): ActivityCounters {
    return { ...NO_ACTIVITY, messages: this.#received, sent: this.#sent, buffered: this.buffered };
  }

  attach(listener: TransportListener): void {
    this.#listener = listener;
    this.addListeners();
    const { readyState } = this.#socket;
    if (readyState === OPEN) this.handleOpen();
    else if (readyState === CLOSED) {
      microtask(() => this.handleClose(CLOSE_ABNORMAL, 'The socket was already closed'));
    }
  }

  send(frame: Frame): void {
    if (typeof frame !== 'string' && !this.packer?.takesBytes) {
      frame = this.settings.encoder.toText(frame);
    }
    if (this.packer) this.packer.send(frame);
    else this.write(frame);
  }

  write(frame: Frame): void {
    // The socket may have begun to close while a pack was held.
    if (!this.writable) return;
    this.#sent++;
    try {
      const outcome = this.sendFrame(frame);
      if (isThenable(outcome)) outcome.then(undefined, (cause) => this.#writeFailed(cause));
    } catch (cause) {
      this.#writeFailed(cause);
    }
  }

  /**
   * Whoever made the socket may close it straight after a send, and no event tells of that in time.
   * So its `close` is made to write what is held first, which would otherwise be lost. That lasts
   * until the connection ends.
   */
  onHello(): void {
    const socket = this.#socket;
    const own = Object.getOwnPropertyDescriptor(socket, 'close');
    const close = socket.close.bind(socket);
    const flushAndClose = (...args: []): void => {
      this.flush();
      return close(...args);
    };
    // Unlike an assignment, this does not throw for a frozen socket.
    Reflect.set(socket, 'close', flushAndClose);
    this.#restoreClose = () => {
      // If someone has wrapped ours since, restoring would remove theirs.
      if (socket.close !== flushAndClose) return;
      if (own) Reflect.defineProperty(socket, 'close', own);
      else Reflect.deleteProperty(socket, 'close');
    };
  }

  flush(): void {
    this.packer?.flush();
  }

  setPaused(paused: boolean): boolean;
  setPaused(): boolean {
    return false;
  }

  close(closeInfo: CloseInfo): Promise<void> {
    const listener = this.#end();
    if (!this.#released) {
      this.#released = new Deferred();
      this.flush();
      this.#startCloseTimer(MAX_FLUSH_WAITS, closeInfo.code === CLOSE_NORMAL);
      this.sendClose(closeInfo.code, closeInfo.reason);
    }
    listener?.onClose(closeInfo);
    return this.#released.promise;
  }

  terminate(closeInfo: CloseInfo): void {
    const listener = this.#end();
    this.#released ??= new Deferred();
    this.drop();
    listener?.onClose(closeInfo);
  }

  protected addListeners(): void {
    this.#socket.binaryType = 'arraybuffer';
    this.#onEvent ??= (event) => {
      if (event.type === 'message') this.handleFrame(toFrame(event.data));
      else if (event.type === 'close') this.handleClose(event.code, event.reason);
      else if (event.type === 'error') this.handleError(event.error);
      else this.handleOpen();
    };
    for (const type of SOCKET_EVENTS) this.#socket.addEventListener(type, this.#onEvent);
  }

  protected removeListeners(): void {
    for (const type of SOCKET_EVENTS) this.#socket.removeEventListener(type, this.#onEvent!);
  }

  protected sendFrame(frame: Frame): unknown {
    // Every WebSocket takes bytes too. The public `Socket` type asks only for text.
    return this.#socket.send(frame as string);
  }

  protected sendClose(code: number, reason: string): void {
    const connecting = this.#socket.readyState === CONNECTING;
    closeSocket(this.#socket, code, reason);
    // A standard socket that never opened may never fire its close event.
    if (connecting) this.release();
  }

  /** A standard socket cannot be dropped, so we send it a close frame and stop listening. */
  protected drop(): void {
    this.release();
    closeSocket(this.#socket, CLOSE_ABNORMAL + BROWSER_CODE_OFFSET, '');
  }

  /** Frees what we hold for a socket that is gone, or that we no longer wait for. */
  protected release(): void {
    this.removeListeners();
    this.#stopCloseTimer?.();
    (this.#released ??= new Deferred()).resolve();
    this.#listener.onRelease?.();
  }

  protected handleOpen(): void {
    if (!this.#hasEnded) this.#listener.onOpen();
  }

  protected handleFrame(frame: Frame): void {
    // Once we have closed, the frame only needs to be counted, in case it is part of a flood.
    if (this.#hasEnded) return this.handleMessages('');
    this.#received++;
    const { maxMessageBytes } = this.settings.limits;
    const isTooBig = exceeds(frame, maxMessageBytes);
    // A mark or a hello may take a frame over the limit, though neither is the user's.
    if (
      isTooBig &&
      frame.length > MAX_HELLO_LENGTH &&
      exceeds(frame, maxMessageBytes + MARK.length)
    )
      return this.handleTooBig();
    const messages = typeof frame === 'string' && this.packer ? this.packer.receive(frame) : frame;
    if (isTooBig && [messages].flat().some((one) => exceeds(one, maxMessageBytes)))
      this.handleTooBig();
    else this.handleMessages(messages);
  }

  /** Takes a frame's one message, or those of a pack. */
  protected handleMessages(messages: Frame | string[]): void {
    if (!Array.isArray(messages)) return this.deliver(messages);
    for (const message of messages) this.deliver(message);
  }

  protected handleTooBig(): void {
    if (this.#hasEnded) return;
    const closeInfo = messageTooBig(this.settings.limits);
    this.send(this.settings.encoder.error('null', errorObjectFor(closeInfo.cause)));
    void this.close(closeInfo);
  }

  /** Some sockets never follow an error with a close event, so an error ends the connection. */
  protected handleError(cause: unknown): void {
    // A browser's error event says nothing at all about the cause.
    const error = Object(cause) as SystemError & Pick<CloseInfo, 'retryAfter'>;
    const { code = '', message = 'The connection failed', retryAfter } = error;
    const status = Number(/server response: (\d+)/.exec(message)?.[1]) || undefined;
    this.terminate({ code: CLOSE_ABNORMAL, reason: message || code, status, retryAfter, cause });
  }

  protected handleClose(code = CLOSE_ABNORMAL, reason = ''): void {
    const listener = this.#end();
    this.release();
    // A Cloudflare Worker's socket leaves it to us to answer the close frame.
    if (this.#socket.readyState === CLOSING) closeSocket(this.#socket, CLOSE_NORMAL, '');
    listener?.onClose({ code, reason });
  }

  protected deliver(message: Frame): void {
    if (!this.#hasEnded) this.#listener.onMessage(message);
  }

  /** Stops the events. Returns the listener if it has yet to be told. */
  #end(): TransportListener | undefined {
    const listener = this.#hasEnded ? undefined : this.#listener;
    this.#hasEnded = true;
    this.#restoreClose?.();
    return listener;
  }

  #writeFailed(cause: unknown): void {
    this.terminate({ code: CLOSE_ABNORMAL, reason: 'A write failed', cause });
  }

  /**
   * @param isGraceful Also wait while the other end sends anything. It may be slowing us, with our
   *   last messages still in the kernel, where dropping the socket would lose them.
   */
  #startCloseTimer(waitsLeft: number, isGraceful: boolean): void {
    const { buffered, bytes } = this.counters;
    this.#stopCloseTimer = startTimer(CLOSE_TIMEOUT, () => {
      const flushing = buffered > 0 || (isGraceful && this.counters.bytes !== bytes);
      if (flushing && waitsLeft > 1) this.#startCloseTimer(waitsLeft - 1, isGraceful);
      else this.drop();
    });
  }
}

/** An error that may have a Node-style code, such as `ECONNREFUSED`. */
type SystemError = Error & { code?: string };

function toFrame(data: unknown): Frame {
  return typeof data === 'string' ? data : toBytes(data as ArrayBuffer);
}

/** Closes with the nearest code and reason that this socket may send. */
export function closeSocket(socket: Socket, code: number, reason: string): void {
  const characters = [...reason.slice(0, MAX_REASON_BYTES)];
  while (byteLength(characters.join('')) > MAX_REASON_BYTES) characters.pop();
  for (const candidate of [code, code + BROWSER_CODE_OFFSET]) {
    try {
      return socket.close(candidate, characters.join(''));
    } catch {
      // A standard socket throws on a code that is reserved for the protocol. Try the next.
    }
  }
}

/** How a connection ends after a message over `limits.maxMessageBytes`. */
export function messageTooBig(limits: ResolvedLimits): CloseInfo & { cause: ProtocolError } {
  const cause = limitViolation('maxMessageBytes', limits);
  return { code: CLOSE_MESSAGE_TOO_BIG, reason: cause.message, cause };
}

/**
 * A socket that brings its transport along, so that programs without it need not bundle that.
 *
 * @crossBuild A peer of dist/browser may be given a `streamSocket`.
 */
export interface SocketWithTransport extends Socket {
  wirepeerTransport(settings: TransportSettings): Transport;
}

export function hasOwnTransport(socket: Socket): socket is SocketWithTransport {
  return 'wirepeerTransport' in socket;
}
