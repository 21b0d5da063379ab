// Packs let two wirepeers put several messages in one frame. docs/protocol.md describes the mark
// and the hello, by which they find out that they may, and the pack itself.

import { parseIfContains } from '../protocol/codec/decoder.js';
import type { Encoder } from '../protocol/codec/encoder.js';
import { HELLO } from '../protocol/messages.js';
import { IS_BROWSER_BUILD } from '../util/build.js';
import type { Frame } from '../util/bytes.js';
import { isObject } from '../util/objects.js';
import { FAN_OUT, isExiting, type TickListener } from './tick.js';
import type { TransportSettings } from './transport.js';

/** Whitespace after a message, which any JSON parser skips. It says that its sender knows hellos. */
export const MARK = ' \t \t\t \t ';

/** Goes before each message of a pack, as in RFC 7464. JSON text cannot hold it. */
const RECORD_SEPARATOR = '\x1e';

/** No hello is longer, so longer messages need not be searched. */
export const MAX_HELLO_LENGTH = 1000;
/** Far more than any sender packs. It bounds the work that one frame can cause. */
const MAX_PACKED = 0x10000;

interface Hello {
  readonly features: readonly unknown[];
  /** The largest frame that its sender takes. */
  readonly maxFrameBytes: number;
}

function encodeHello(encoder: Encoder, hello: Hello): string {
  // JSON writes `Infinity` as `null`.
  return encoder.control(HELLO, JSON.stringify(hello));
}

/** Gives `undefined` for any other message, and for a hello that is malformed. */
function parseHello(text: string): Hello | undefined {
  const message = parseIfContains(text, HELLO, MAX_HELLO_LENGTH);
  if (message?.method !== HELLO || message.id != null) return undefined;
  // Under JSON-RPC 1.0 the params are wrapped in an array.
  const [params] = [message.params].flat();
  if (!isObject(params) || !Array.isArray(params.features)) return undefined;
  const maxFrameBytes = params.maxFrameBytes === null ? Infinity : params.maxFrameBytes;
  const isValid = typeof maxFrameBytes === 'number' && maxFrameBytes > 0;
  return isValid ? { features: params.features, maxFrameBytes } : undefined;
}

/** The messages of a pack, or `undefined` if it has an empty one, or too many. */
function splitPack(pack: string): string[] | undefined {
  const messages = pack.slice(1).split(RECORD_SEPARATOR, MAX_PACKED + 1);
  return messages.length > MAX_PACKED || messages.includes('') ? undefined : messages;
}

/** An end marks a frame once it has sent more messages than this in a tick. */
const MARK_AFTER = 8;
/**
 * How many messages go in a tick's first pack. It is small so that the other end can start while we
 * are still writing. Each later one is twice as large, since a long burst gains more from size.
 */
const FIRST_PACK = 32;
/** With only a few calls in flight, one pack would hold them all, and the ends would take turns. */
const SMALL_PACK = 6;
/** A browser spends several times as much on a frame, which outweighs the early start. */
const BROWSER_PACK = 64;
/** The length of a full pack. Past this, fewer frames no longer make a message cheaper. */
const MAX_PACK_LENGTH = 0x4000;

/** What a `Packer` needs of its socket. */
export interface FrameWriter {
  /** Writes one WebSocket frame. */
  write(frame: Frame): void;
  /** The largest frame that the socket takes from the other end. */
  readonly maxFrameBytes: number;
  /** Whether either end has a standard WebSocket, as a browser does. */
  readonly hasStandardEnd: boolean;
  /** Called once, at the other end's hello. From then on, messages may be held. */
  onHello(): void;
}

/**
 * Puts a tick's messages in one frame, once the other end of the socket has shown that it is a
 * wirepeer. It lies beneath resume and the peer, which only ever see single messages.
 */
export class Packer implements TickListener {
  /** The length of the messages that wait for the end of the tick. */
  heldLength = 0;
  readonly #writer: FrameWriter;
  readonly #settings: TransportSettings;
  /** What we have told the other end. Each socket starts afresh. */
  #announced: 'nothing' | 'mark' | 'hello' = 'nothing';
  #theirHello?: Hello;
  /** How long a pack may be. It is 0 until their hello allows packs. */
  #maxLength = 0;
  #held = '';
  #heldCount = 0;
  #packCount = FIRST_PACK;
  #sentInTick = 0;
  #receivedInTick = 0;

  constructor(writer: FrameWriter, settings: TransportSettings) {
    this.#writer = writer;
    this.#settings = settings;
  }

  get isPacking(): boolean {
    return this.#maxLength > 0;
  }

  /** Whether the other end has said that it reads binary frames with raw bytes. */
  get takesBytes(): boolean {
    return this.#theirHello?.features.includes('bytes') ?? false;
  }

  send(message: Frame): void {
    // With an end that has not answered our mark, there is nothing left to count.
    if (!this.isPacking && this.#announced !== 'nothing') return this.#writer.write(message);
    const sockets = this.#joinTick();
    const count = ++this.#sentInTick;
    this.#settings.tick.extend();
    if (typeof message !== 'string') return this.#sendAlone(message);
    if (!this.isPacking) {
      // With `values`, the hello is wanted before the first bytes are sent.
      if (count <= MARK_AFTER && !this.#settings.values) return this.#writer.write(message);
      this.#announced = 'mark';
      return this.#writer.write(message + MARK);
    }
    if (count === 1) this.#packCount = IS_BROWSER_BUILD ? BROWSER_PACK : this.#firstPackCount();
    // A tick's first message is most likely its only one, unless several have just come in.
    const isLone = count === 1 && this.#receivedInTick < 2 && sockets <= FAN_OUT;
    if (isLone || isExiting || message.length >= this.#maxLength) return this.#sendAlone(message);

    if (this.heldLength + message.length >= this.#maxLength) this.flush();
    this.#held = this.#heldCount++ === 0 ? message : this.#held + RECORD_SEPARATOR + message;
    this.heldLength += message.length + 1;
    if (this.#heldCount < this.#packCount) return;
    this.#packCount *= 2;
    this.flush();
  }

  /**
   * Takes a text frame. Returns its message without any mark, the messages of a pack, or nothing
   * for a hello. A malformed pack or hello is returned as it is, to be refused like any bad frame.
   */
  receive(frame: string): string | string[] {
    const pack = this.#announced === 'hello' && frame[0] === RECORD_SEPARATOR && splitPack(frame);
    if (this.isPacking) {
      this.#joinTick();
      this.#receivedInTick += pack ? pack.length : 1;
    }
    if (pack || this.#theirHello) return pack || frame;

    const isMarked = frame.endsWith(MARK);
    const hello = parseHello(frame);
    if (isMarked || hello) this.#sendHello();
    if (!hello) return isMarked ? frame.slice(0, -MARK.length) : frame;
    this.#theirHello = hello;
    this.#writer.onHello();
    // A UTF-16 unit is at most three bytes, so a pack of this length needs no counting.
    const fits = Math.min(MAX_PACK_LENGTH, hello.maxFrameBytes / 3);
    if (hello.features.includes('packs')) this.#maxLength = fits;
    return [];
  }

  flush(): void {
    if (this.#heldCount === 0) return;
    const frame = this.#heldCount === 1 ? this.#held : RECORD_SEPARATOR + this.#held;
    this.#held = '';
    this.#heldCount = this.heldLength = 0;
    this.#writer.write(frame);
  }

  onTickEnd(): void {
    this.#sentInTick = this.#receivedInTick = 0;
    this.flush();
  }

  #firstPackCount(): number {
    if (this.#writer.hasStandardEnd) return BROWSER_PACK;
    const isAnsweringFew = this.#receivedInTick > SMALL_PACK && this.#receivedInTick < FIRST_PACK;
    return isAnsweringFew ? SMALL_PACK : FIRST_PACK;
  }

  /** Returns how many sockets are in the tick, or 0 if we already were. */
  #joinTick(): number {
    if (this.#sentInTick + this.#receivedInTick > 0) return 0;
    return this.#settings.tick.join(this);
  }

  #sendAlone(message: Frame): void {
    this.flush();
    this.#writer.write(message);
  }

  #sendHello(): void {
    if (this.#announced === 'hello') return;
    this.#announced = 'hello';
    const { encoder, values } = this.#settings;
    const features = values ? ['packs', 'bytes'] : ['packs'];
    this.#writer.write(
      encodeHello(encoder, { features, maxFrameBytes: this.#writer.maxFrameBytes }),
    );
  }
}
