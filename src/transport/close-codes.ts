// The WebSocket close codes that wirepeer sends or acts on, under their registered names.

import { SHUTDOWN_REFUSAL } from '../protocol/errors.js';
import { assert } from '../util/checks.js';

export const CLOSE_NORMAL = 1000;
export const CLOSE_GOING_AWAY = 1001;
export const CLOSE_PROTOCOL_ERROR = 1002;
/** Never sent: it stands for a connection that ended with no close frame. */
export const CLOSE_ABNORMAL = 1006;
export const CLOSE_POLICY_VIOLATION = 1008;
export const CLOSE_MESSAGE_TOO_BIG = 1009;
export const CLOSE_INTERNAL_ERROR = 1011;
export const CLOSE_TRY_AGAIN_LATER = 1013;
/** A login was refused. It is in the range for applications, after HTTP's 401. */
export const CLOSE_UNAUTHORIZED = 4401;

/** Browsers may send only 1000 and 3000-4999, so there 1009 goes out as 4009, and so on. */
export const BROWSER_CODE_OFFSET = 3000;

/** How a server closes a socket whose first message is not a login, or does not come. */
export const LOGIN_REQUIRED: CloseInfo = {
  code: CLOSE_UNAUTHORIZED,
  reason: 'Log in first (see the credentials option)',
};

/** Why a server closes a socket, with 1011, when its `login` has thrown. */
export const LOGIN_FAILED = 'The login could not be checked';

export const GOING_AWAY: CloseInfo = { code: CLOSE_GOING_AWAY, reason: SHUTDOWN_REFUSAL.message };

/** How a connection ended. */
export interface CloseInfo {
  code: number;
  reason: string;
  /** The HTTP status that refused the upgrade, where the socket tells it. */
  status?: number;
  cause?: unknown;
  /** @internal The refusal's `Retry-After`, in ms. */
  retryAfter?: number;
  /** @internal Set if dialling again cannot help, because our own options are at fault. */
  isFinal?: boolean;
  /** @internal Set if a limit was passed, so that what waits to be sent is freed and not flushed. */
  isOverload?: boolean;
}

/** How a connection ends when it holds more than a limit allows. */
export function overloaded(reason: string): CloseInfo {
  return { code: CLOSE_TRY_AGAIN_LATER, reason, isOverload: true };
}

/**
 * Whether the connection was lost rather than closed on purpose. A browser cannot drop a socket
 * without a close frame, so it sends 4006 where another client would leave a 1006.
 */
export function isAbnormalClose({ code }: CloseInfo): boolean {
  return code === CLOSE_ABNORMAL || code === CLOSE_ABNORMAL + BROWSER_CODE_OFFSET;
}

/**
 * Whether a server closes so when it turns a new connection away. The codes 1001 and 1011 do not
 * show that by themselves, since a proxy sends them too, when it has lost a server that was at work.
 */
export function isTurnedAway({ code, reason }: CloseInfo): boolean {
  const isOurReason = reason === GOING_AWAY.reason || reason === LOGIN_FAILED;
  return isOurReason || code === CLOSE_UNAUTHORIZED || code === CLOSE_TRY_AGAIN_LATER;
}

/** Checks what a program gives to `close`. 1004 to 1006 are reserved, as are 1015 to 2999. */
export function chosenClose(given: number, reason: string): CloseInfo {
  const code = Number(given);
  const within = (min: number, max: number): boolean => code >= min && code <= max;
  const isSendable = within(1000, 1003) || within(1007, 1014) || within(3000, 4999);
  assert(isSendable && /^\d{4}$/.test(`${given}`), `${given} is not a close code`);
  return { code, reason: `${reason}` };
}
