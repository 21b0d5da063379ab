import { constants } from 'node:buffer';
import { finished, type Readable } from 'node:stream';
import { DEFAULT_LIMITS } from '../protocol/limits.js';
import type { ContextRunner } from '../util/async.js';
import { assert } from '../util/checks.js';
import { nextTurn } from '../util/timers.js';
import type { Framing } from './framing.js';

/**
 * Reading waits for the event loop after this many bytes. A source in this process may never run
 * dry, and `FairReader` sees only whole messages. The stream also queues a `nextTick` for each
 * chunk, so without a break millions of them would pile up.
 */
const TURN_BYTES = 0x100000;
/** What a chunk counts for beside its own bytes, so that tiny ones end a turn too. */
const CHUNK_COST = 0x400;

export interface MessageReaderEvents {
  onMessage(text: string): void;
  /** No more messages will come. With no `error`, the input ended after a whole message. */
  onEnd(error?: Error): void;
  /** The stream itself has ended or failed, which may be later than `onEnd`. */
  onFinished(): void;
}

/**
 * Takes messages from a readable stream. It pulls chunks rather than listen for `data`, because Node
 * makes a child's output flow when the child exits, whether or not anybody is ready for it.
 */
export class MessageReader {
  maxMessageBytes = DEFAULT_LIMITS.maxMessageBytes;
  bytesRead = 0;
  isFinished = false;
  readonly #stream: Readable;
  readonly #framing: Framing;
  readonly #events: MessageReaderEvents;
  readonly #scheduleRead: () => void;
  /** While `discarding`, it reads on so that the other end is neither blocked nor sent an EPIPE. */
  #state: 'paused' | 'reading' | 'discarding' = 'paused';
  #streamError: Error | undefined;
  #turnBytesLeft = TURN_BYTES;

  /** It starts paused. Messages are passed on through `schedule`, never from inside a `write`. */
  constructor(
    stream: Readable,
    framing: Framing,
    schedule: ContextRunner,
    events: MessageReaderEvents,
  ) {
    this.#stream = stream;
    this.#framing = framing;
    this.#events = events;
    this.#scheduleRead = () => schedule(() => this.#read());
    stream.on('readable', this.#scheduleRead);
    const stopWatching = finished(stream, { writable: false }, (error) => {
      stopWatching();
      stream.off('readable', this.#scheduleRead);
      this.isFinished = true;
      this.#streamError = error ?? undefined;
      this.#scheduleRead();
      events.onFinished();
    });
  }

  get isPaused(): boolean {
    return this.#state === 'paused';
  }

  pause(): void {
    if (this.#state === 'reading') this.#state = 'paused';
  }

  resume(): void {
    if (this.#state !== 'paused') return;
    this.#state = 'reading';
    this.#scheduleRead();
  }

  discard(): void {
    this.#state = 'discarding';
    this.#scheduleRead();
  }

  #read(): void {
    try {
      // A source that never waits would otherwise be discarded for ever, with no turn for a timer.
      if (this.#state === 'discarding') return void nextTurn(() => this.#discardChunk());
      while (this.#state === 'reading' && this.#turnBytesLeft > 0) {
        const chunk: unknown = this.#stream.read();
        if (chunk === null) return this.isFinished ? this.#readLast() : undefined;
        const bytes = this.#toBuffer(chunk);
        this.bytesRead += bytes.length;
        this.#turnBytesLeft -= bytes.length + CHUNK_COST;
        if (this.#turnBytesLeft <= 0) nextTurn(() => this.#startTurn());
        const maxBytes = Math.min(this.maxMessageBytes, constants.MAX_STRING_LENGTH);
        for (const text of this.#framing.decode(bytes, maxBytes)) this.#events.onMessage(text);
      }
    } catch (error) {
      this.#end(error as Error);
    }
  }

  #startTurn(): void {
    this.#turnBytesLeft = TURN_BYTES;
    this.#scheduleRead();
  }

  #discardChunk(): void {
    if (!this.isFinished && this.#stream.read() !== null) this.#read();
  }

  #readLast(): void {
    if (!this.#streamError) for (const text of this.#framing.end()) this.#events.onMessage(text);
    this.#end(this.#streamError);
  }

  #end(error?: Error): void {
    this.discard();
    this.#events.onEnd(error);
  }

  #toBuffer(chunk: unknown): Buffer {
    // After `setEncoding` a stream gives text, but Content-Length counts bytes.
    if (typeof chunk === 'string')
      return Buffer.from(chunk, this.#stream.readableEncoding ?? 'utf8');
    assert(ArrayBuffer.isView(chunk), 'The readable stream must give bytes or text');
    return Buffer.from(chunk.buffer, chunk.byteOffset, chunk.byteLength);
  }
}
