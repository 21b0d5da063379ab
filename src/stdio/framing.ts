/** One way to mark where messages end in a stream of bytes. Each socket has its own instance. */
export interface Framing {
  /** The bytes that carry one message. */
  encode(text: string): Buffer;
  /**
   * Yields each message that this chunk completes, and keeps the rest. Throws a `FramingError`
   * rather than keep much more than `maxBytes`.
   */
  decode(chunk: Buffer, maxBytes: number): Iterable<string>;
  /** Yields what the end of the input completes. Throws if it cuts a message short. */
  end(): Iterable<string>;
}

/** After this, there is no telling where the next message starts, so the connection ends. */
export class FramingError extends Error {
  override name = 'FramingError';
}

export class MessageTooBigError extends FramingError {
  constructor() {
    super('A message is over limits.maxMessageBytes');
  }
}

export const LINE_FEED = 0x0a;

/** The index of the first byte from `start` on that is not JSON's whitespace. */
export function skipWhitespace(chunk: Buffer, start: number): number {
  for (let at = start; ; at++) {
    const byte = chunk[at];
    if (byte !== 0x20 && byte !== 0x09 && byte !== 0x0d && byte !== LINE_FEED) return at;
  }
}
