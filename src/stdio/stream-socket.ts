import { finished, type Readable, type Writable } from 'node:stream';
import { CLOSING, EventSocket, OPEN, type Socket, type SocketEvent } from '../transport/socket.js';
import { Tick, WriteCoalescer } from '../transport/tick.js';
import type { Transport, TransportSettings } from '../transport/transport.js';
import type { SocketWithTransport } from '../transport/websocket.js';
import { type Cancel, ignore } from '../util/async.js';
import { assert, warnOfUnknownOptions } from '../util/checks.js';
import { isObject } from '../util/objects.js';
import { nextTurn, startTimer } from '../util/timers.js';
import { ContentLengthFraming, type Framing, LineFraming } from './framing.js';
import { MessageReader } from './message-reader.js';
import { EndOfInput, type Pipe, StreamTransport } from './stream-transport.js';

export interface StreamSocketOptions {
  /**
   * `'lines'`, the default, puts each message on a line, as MCP does. `'content-length'` puts a
   * header before each, as language servers do.
   */
  framing?: 'lines' | 'content-length' | undefined;
}

const FRAMINGS = { lines: LineFraming, 'content-length': ContentLengthFraming };

/** Once the output has failed, the input is given up after this long, in ms, with nothing on it. */
const INPUT_TIMEOUT = 1000;
/** How many times that wait is repeated while there is still something to read. */
const MAX_INPUT_WAITS = 30;

/**
 * A socket over two Node streams. They have no close frame, so any end that we did not ask for is an
 * `error` event, to which the transport responds by closing. `close` comes when both have finished.
 */
class StreamSocket extends EventSocket implements SocketWithTransport, Pipe {
  readonly reader: MessageReader;
  readonly coalescer: WriteCoalescer;
  readonly #readable: Readable;
  readonly #writable: Writable;
  readonly #framing: Framing;
  #isOutputFinished = false;
  /** The event for when both streams have finished. It exists from `close` until then. */
  #closeEvent: SocketEvent | undefined;
  #wasClosed = false;
  #stopInputTimer?: Cancel;

  constructor(readable: Readable, writable: Writable, framing: Framing) {
    super();
    this.#readable = readable;
    this.#writable = writable;
    this.#framing = framing;
    this.coalescer = new WriteCoalescer(writable, new Tick());
    // These stay for good. An EPIPE can come after we have closed, and would crash the process.
    for (const stream of [readable, writable]) stream.on('error', ignore);
    this.reader = new MessageReader(readable, framing, this.inOwnContext, {
      onMessage: (data) => this.dispatch({ type: 'message', data }),
      // The turn lets handlers that need not wait answer the last messages, even before a bad one.
      onEnd: (error = new EndOfInput('The input ended')) => nextTurn(() => this.#fail(error)),
      onFinished: () => this.#closeIfFinished(),
    });
    const stopWatching = finished(writable, { readable: false }, (error) => {
      stopWatching();
      this.#isOutputFinished = true;
      if (this.#wasClosed) return this.#closeIfFinished();
      this.readyState = CLOSING;
      if (error)
        this.#awaitInput(new Error(`The output closed: ${error.message}`, { cause: error }));
    });
  }

  get bufferedAmount(): number {
    return this.#writable.writableLength;
  }

  wirepeerTransport(settings: TransportSettings): Transport {
    return new StreamTransport(this, settings);
  }

  override addEventListener(...args: Parameters<Socket['addEventListener']>): void {
    super.addEventListener(...args);
    if (args[0] === 'message') this.reader.resume();
  }

  send(text: string): void {
    // A write after somebody else's `end` would destroy the stream, with what it has yet to flush.
    if (this.#writable.writableEnded && this.readyState === OPEN) this.readyState = CLOSING;
    if (this.readyState !== OPEN) return;
    this.coalescer.beforeWrite();
    this.#writable.write(this.#framing.encode(text));
  }

  close(code = 1005, reason = ''): void {
    if (this.#wasClosed) return;
    this.#wasClosed = true;
    this.readyState = CLOSING;
    this.#closeEvent = { type: 'close', code, reason };
    this.#stopInputTimer?.();
    this.reader.discard();
    this.coalescer.flush();
    if (!this.#isOutputFinished) this.#writable.end();
    this.#closeIfFinished();
  }

  destroy(): void {
    this.close();
    this.#writable.destroy();
    this.#readable.destroy();
  }

  /** A write fails as soon as a child has exited, when what it wrote may still be on its way. */
  #awaitInput(error: Error, waitsLeft = MAX_INPUT_WAITS): void {
    const { bytesRead } = this.reader;
    const check = (): void => {
      if (this.#wasClosed) return;
      const hasMore = this.reader.isPaused || this.reader.bytesRead !== bytesRead;
      if (hasMore && waitsLeft > 1) this.#awaitInput(error, waitsLeft - 1);
      else this.#fail(error);
    };
    // If the process was busy for the whole wait, the input has not been polled yet.
    this.#stopInputTimer = startTimer(INPUT_TIMEOUT, () => nextTurn(check));
  }

  #fail(error: Error): void {
    if (!this.#wasClosed) this.enqueue({ type: 'error', error });
  }

  #closeIfFinished(): void {
    if (!this.#closeEvent || !this.#isOutputFinished) return;
    // A child ends its output when its input ends. Our own parent or terminal may never do so.
    if ((this.#readable as { fd?: unknown }).fd === 0) this.#readable.destroy();
    else if (!this.reader.isFinished) return;
    this.enqueue(this.#closeEvent);
    this.#closeEvent = undefined;
  }
}

/**
 * A socket over two Node streams, such as a child's `stdout` and `stdin`, or this process's `stdin`
 * and `stdout`. It takes them over: closing it ends `writable`, and lets go of `readable`.
 *
 * @example
 * const child = spawn('typescript-language-server', ['--stdio']);
 * const peer = new Peer(streamSocket(child.stdout, child.stdin, { framing: 'content-length' }));
 */
export function streamSocket(
  readable: Readable,
  writable: Writable,
  options: StreamSocketOptions = {},
): Socket {
  assert(
    typeof readable?.read === 'function' && typeof writable?.write === 'function',
    'streamSocket needs a readable and then a writable Node stream',
  );
  assert(isObject(options), 'The options of streamSocket must be an object');
  warnOfUnknownOptions('streamSocket()', options, ['framing']);
  const { framing = 'lines' }: StreamSocketOptions = options;
  assert(Object.hasOwn(FRAMINGS, framing), "framing must be 'lines' or 'content-length'");
  return new StreamSocket(readable, writable, new FRAMINGS[framing]());
}
