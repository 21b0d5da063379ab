import { isObject, type JsonObject } from '../../util/guards.js';
import { tryOrUndefined } from '../../util/try.js';
import { decodeText, type Frame } from '../../util/utf8.js';

/** No resume request or ack is longer, so longer frames need not be searched. */
const MAX_CONTROL_LENGTH = 400;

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
