// Turns a frame's text into parsed messages, within the limits on their size and shape.

import { IS_BROWSER_BUILD } from '../../util/build.js';
import { byteLength, decodeText, type Frame } from '../../util/bytes.js';
import { tryOrUndefined } from '../../util/errors.js';
import { isObject, type JsonObject } from '../../util/objects.js';
import { ErrorCode, ProtocolError, type Violation } from '../errors.js';
import { limitViolation, type ResolvedLimits } from '../limits.js';
import { isId } from '../messages.js';
import type { Attachment, Codec } from './encoder.js';
import { prune, replaceNumbers, scanShape } from './json-scanner.js';
import { KeyCost } from './key-cost.js';
import { measure, WORST_GROWTH } from './measure.js';

/**
 * Brackets take about 30 times their length in memory once parsed, so a text longer than this is
 * scanned first. For a shorter one, measuring the parsed value is faster.
 */
const SCAN_ABOVE = 0x100000;
/** The most that is parsed of a message that is over a limit, in order to find its id. */
const MAX_ENVELOPE_LENGTH = 0x10000;

/** A message this short is not measured: however dense, it is small beside its handler's own cost. */
const MEASURE_ABOVE = 256;
/** Engines keep a text without one at a byte a character, and know that without reading it. */
const WIDE_CHARACTER = /[\u0100-\uffff]/;
/** Enough for the envelopes of a full batch. */
const MAX_COPY_LENGTH = 0x40000;

/** No resume request or ack is longer, so longer frames need not be searched. */
const MAX_CONTROL_LENGTH = 400;

/**
 * Parses a frame, which is one JSON text or several whole messages on a line each.
 * Throws a `ProtocolError`.
 *
 * @param requests Says how many responses a batch could hold, beside its `maxBatch` calls.
 */
export function parseFrame(
  frame: string,
  codec: Codec,
  limits: ResolvedLimits,
  requests: { readonly maxResponses: number } = { maxResponses: Infinity },
): ParsedFrame[] {
  let text = frame[0] === '\ufeff' ? frame.slice(1) : frame;
  const { maxDepth, maxContainers, maxBatch } = limits;
  // Another codec may recurse, and overflow the stack on a far shorter text than JSON would.
  if (text.length > (codec === JSON ? SCAN_ABOVE : maxDepth) || text.length > maxContainers * 2) {
    // Keep one extra level for a batch's brackets, and one more so that a pruned message is still
    // found to be too deep.
    const depth = maxDepth + 2;
    // A page's one server is not a stranger, so there `maxContainers` counts only arrays and objects.
    const keys =
      !IS_BROWSER_BUILD && text.length > SCAN_ABOVE && maxContainers < Infinity
        ? new KeyCost()
        : undefined;
    const shape = scanShape(text, depth, maxContainers, keys);
    const isLongBatch = text.length > SCAN_ABOVE && /^\s*\[/.test(text);
    if (isLongBatch && shape.topLevelCommas >= maxBatch + requests.maxResponses) {
      throw limitViolation('maxBatch', limits);
    }
    if (shape.containers > maxContainers) return [parseEnvelope(text, codec, limits)];
    if (shape.reachesDepth) text = prune(text, depth);
  }
  try {
    return [new ParsedFrame(text, codec, limits)];
  } catch (cause) {
    return parseLines(text, codec, limits, cause);
  }
}

/**
 * Parses only the outer levels of a text that is over `maxContainers`. Its error can then carry its
 * id, and the caller need not wait for a timeout. Throws if even that much is too large.
 */
function parseEnvelope(text: string, codec: Codec, limits: ResolvedLimits): ParsedFrame {
  const violation = limitViolation('maxContainers', limits);
  // Level 3 keeps the id among a stream item's params, and the members of a batch's entries.
  const outer = prune(text, 3, MAX_ENVELOPE_LENGTH) || prune(text, 2, MAX_ENVELOPE_LENGTH);
  const frame = tryOrUndefined(() => new ParsedFrame(outer, codec, limits));
  if (!frame) throw violation;
  frame.violation = violation;
  return frame;
}

/** Takes all the lines or none, so that one broken message with line breaks gives one error. */
function parseLines(
  text: string,
  codec: Codec,
  limits: ResolvedLimits,
  cause: unknown,
): ParsedFrame[] {
  const lines: ParsedFrame[] = [];
  let messages = 0;
  for (const [line] of text.matchAll(/\S[^\n]*/g)) {
    // A line that is the whole text has already failed to parse.
    const mayBeMessage = line.length < text.length && /^[[{]/.test(line);
    const parsed = mayBeMessage && tryOrUndefined(() => new ParsedFrame(line, codec, limits));
    if (!parsed) throw notJson(cause);
    messages += (Array.isArray(parsed.value) && parsed.value.length) || 1;
    if (messages > limits.maxBatch) throw limitViolation('maxBatch', limits);
    parsed.isAlone = false;
    lines.push(parsed);
  }
  if (lines.length < 2) throw notJson(cause);
  return lines;
}

export function notJson(cause: unknown): ProtocolError {
  return new ProtocolError('json', 'The text is not valid JSON', ErrorCode.ParseError, { cause });
}

/**
 * One message or batch as it came: the parsed value, and the text for the questions that the value
 * cannot answer.
 */
export class ParsedFrame {
  readonly value: unknown;
  readonly text: string;
  /** Whether it holds the only message of its WebSocket frame. */
  isAlone: boolean;
  /** Set if the text was over a limit, and `value` is only what is needed to refuse its messages. */
  violation: Violation;
  /** The raw bytes that came after the text, in a binary frame. */
  attachment: Attachment | undefined;
  readonly #limits: ResolvedLimits;
  #bytes?: number;
  /** The frame's messages, parsed again with each number as a string. */
  #withStringNumbers?: unknown[];

  /** Throws what the codec throws. */
  constructor(text: string, codec: Codec, limits: ResolvedLimits) {
    this.text = text;
    this.#limits = limits;
    this.value = codec.parse(text);
    this.isAlone = !Array.isArray(this.value);
    if (codec !== JSON) [this.value].flat().forEach(restoreEnvelopeNumbers);
  }

  /**
   * What one of the frame's messages counts for against `limits.maxInFlightBytes`: its size on the
   * wire or in memory, whichever is larger. It is `Infinity` if the message is too deep.
   */
  sizeOf(message: unknown): number {
    return this.#sizeOfJson(message) + (this.attachment?.bytes.length ?? 0);
  }

  #sizeOfJson(message: unknown): number {
    const { text } = this;
    const { maxDepth } = this.#limits;
    // Each level takes two characters, so a short text cannot be too deep either.
    const isShort = text.length <= MEASURE_ABOVE && text.length <= maxDepth * 2;
    if (isShort || typeof message !== 'object' || message === null) return text.length;
    const bytes = (this.#bytes ??= WIDE_CHARACTER.test(text) ? byteLength(text) : text.length);
    try {
      const inMemory = measure(message, maxDepth, bytes === text.length ? 1 : 2);
      return message === this.value ? Math.max(inMemory, bytes) : inMemory;
    } catch {
      // The stack overflowed, because `maxDepth` is off or higher than the stack is deep.
      return maxDepth < Infinity ? Infinity : bytes * WORST_GROWTH;
    }
  }

  /** The limit that a message of this `sizeOf` is over, if any. */
  checkLimits(size: number): Violation {
    return size === Infinity ? limitViolation('maxDepth', this.#limits) : this.violation;
  }

  /**
   * The JSON of the id that `pick` finds in a message, so that a reply can give it back exactly as
   * it came. `index` is the message's place in its batch, or 0.
   */
  rawId(message: JsonObject, index: number, pick: (message: JsonObject) => unknown): string {
    const id = plainNumber(pick(message));
    if (Number.isSafeInteger(id)) return `${id as number}`;
    if (typeof id !== 'number') return isId(id) ? JSON.stringify(id) : 'null';
    // Parsing may have rounded this number. Parse the frame again with its numbers as strings, and
    // pick the same member from that copy. Only its outer levels are copied: all the numbers of a
    // long message would not fit on the heap as strings.
    const outer = (depth: number): string => prune(this.text, depth, MAX_COPY_LENGTH);
    const entryDepth = Array.isArray(this.value) ? 3 : 2;
    this.#withStringNumbers ??= [parseWithStringNumbers(outer(5) || outer(entryDepth))].flat();
    const copy = this.#withStringNumbers[index];
    const digits = isObject(copy) && pick(copy);
    return typeof digits === 'string' ? digits : JSON.stringify(id);
  }
}

/** Turns a codec's own kind of number, a bigint or an object that prints as one, into a number. */
export function plainNumber(value: unknown): unknown {
  const boxed =
    typeof value === 'bigint' ||
    (isObject(value) && typeof value.toString === 'function' && value.toString !== {}.toString);
  if (!boxed) return value;
  const number = tryOrUndefined(() => Number((value as bigint).toString())) ?? NaN;
  return Number.isNaN(number) ? value : number;
}

/** A codec's numbers are meant for params and results. This makes ids and error codes plain again. */
function restoreEnvelopeNumbers(message: unknown): void {
  if (!isObject(message)) return;
  if (message.id !== undefined) message.id = plainNumber(message.id);
  if (isObject(message.error) && message.error.code !== undefined) {
    message.error.code = plainNumber(message.error.code);
  }
}

/** Parses JSON with each number as the string of its digits. `undefined` if it is not JSON. */
function parseWithStringNumbers(text: string): unknown {
  return tryOrUndefined((): unknown => JSON.parse(replaceNumbers(text, (digits) => `"${digits}"`)));
}

/** Parses a frame only if it contains `needle`, which spares most frames a second parse. */
export function parseIfContains(
  frame: Frame,
  needle: string,
  maxLength = MAX_CONTROL_LENGTH,
): JsonObject | undefined {
  if (frame.length > maxLength) return undefined;
  const text = decodeText(frame);
  if (!text.includes(needle)) return undefined;
  const message = tryOrUndefined((): unknown => JSON.parse(text));
  return isObject(message) ? message : undefined;
}

/** The response to one of our handshakes, whose ids are long enough to be searched for. */
export function parseResponseTo(id: number, frame: Frame): JsonObject | undefined {
  // Another server's error may be of any length, and may give the id as a string.
  const message = parseIfContains(frame, `${id}`, Infinity);
  const hasOurId = message?.id === id || message?.id === `${id}`;
  return hasOurId && !message.method ? message : undefined;
}
