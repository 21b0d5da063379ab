// When too much has come in from a sender that is not being slowed.

import { overLimit, type ResolvedLimits } from '../protocol/limits.js';
import { type CloseInfo, overloaded } from '../transport/close-codes.js';

/** A peer that does not pause for unread items keeps this many of the largest, beyond the limit. */
const UNREAD_MESSAGES = 4;

/** Whether stream items of this size may wait for their readers. */
export function hasRoomForUnread(bytes: number, limits: ResolvedLimits): boolean {
  return bytes <= limits.maxBufferedBytes + UNREAD_MESSAGES * limits.maxMessageBytes;
}

/**
 * How the connection ends, if the size of the waiting calls must not go from `before` to `now`. It
 * is judged by what waited before the last message, so that one may be larger than the limit.
 */
export function overflowOf(
  before: number,
  now: number,
  limits: ResolvedLimits,
): CloseInfo | undefined {
  if (now <= before || before <= limits.maxBufferedBytes) return undefined;
  return overloaded(`${overLimit('maxBufferedBytes', limits)}, waiting for handlers`);
}
