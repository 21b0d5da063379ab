import { IS_BROWSER_BUILD } from '../util/build.js';
import { withPositiveDefaults } from '../util/checks.js';
import { MAX_DELAY } from '../util/timers.js';
import { CLOSE_ABNORMAL, type CloseInfo } from './close-codes.js';
import type { ActivityCounters } from './transport.js';

export interface HeartbeatOptions {
  /** The longest silence, in ms, before a ping. Default 15,000. */
  interval?: number | undefined;
  /** How long, in ms, a ping may go without any sign of life. Default 10,000. */
  timeout?: number | undefined;
}

/** `HeartbeatOptions`, converted to ticks of one steady timer. */
export interface HeartbeatSchedule {
  /** The time between ticks, in ms. */
  readonly period: number;
  /** After this many idle ticks a ping is sent. */
  readonly pingAt: number;
  /** After this many idle ticks the connection counts as dead. */
  readonly deadAt: number;
  /** Whether to ping after `pingAt` ticks even if they were not idle. */
  readonly always?: boolean;
}

/** Checks the `heartbeat` option. Returns `undefined` if it turns the heartbeat off. */
export function heartbeatSchedule(
  options: HeartbeatOptions | boolean = true,
): HeartbeatSchedule | undefined {
  if (options === false) return undefined;
  const defaults = { interval: 15_000, timeout: 10_000 };
  const given = options === true ? {} : options;
  const { interval, timeout } = withPositiveDefaults('heartbeat', defaults, given);
  const period = Math.min(Math.min(interval, timeout) / 4, MAX_DELAY);
  // One tick early, since the silence may have begun up to a period before the first idle tick.
  const pingAt = Math.floor(interval / period) - 1;
  return { period, pingAt, deadAt: pingAt + Math.floor(timeout / period) };
}

/**
 * For a link that is in doubt, and has just been pinged: 2.5 s for a sign of life. That is time for a
 * phone's radio to wake, and for the keep-alive of a server that has stopped reading.
 */
export const PROBE: HeartbeatSchedule = { period: 500, pingAt: -1, deadAt: 5 };

export const HEARTBEAT_TIMEOUT: CloseInfo = {
  code: CLOSE_ABNORMAL,
  reason: 'The heartbeat timed out',
};

/**
 * - `ping`: ask the other end for a sign of life.
 * - `keepalive`: give it one. Only a server does, since another server may not expect the frame.
 * - `dead`: terminate the socket.
 */
export type HeartbeatAction = 'wait' | 'ping' | 'keepalive' | 'dead';

export const NO_ACTIVITY: ActivityCounters = {
  messages: 0,
  bytes: 0,
  sent: 0,
  paused: false,
  buffered: 0,
  writing: 0,
};

/**
 * Watches one socket for silence. It counts ticks and never reads the clock. A timer that is
 * throttled, or late after sleep, therefore only delays the decision: a ping always has at least
 * four ticks in which to be answered.
 */
export class HeartbeatMonitor {
  #last: ActivityCounters;
  /** Ticks since the last sign of life. */
  #idleTicks = 0;
  #ticksWithoutMessage = 0;
  /** Ticks in a row in which data arrived and none was sent. */
  #oneWayTicks = 0;

  #ticksSincePing = 0;

  constructor(start = NO_ACTIVITY) {
    this.#last = start;
  }

  /** Whether the last tick found a sign of life. */
  get isAlive(): boolean {
    return this.#idleTicks === 0;
  }

  /** Call it once in each period. The caller acts on what it returns. */
  tick(now: ActivityCounters, schedule: HeartbeatSchedule): HeartbeatAction {
    let action = this.#judge(now, schedule);
    if (action !== 'dead' && schedule.always && ++this.#ticksSincePing > schedule.pingAt)
      action = 'ping';
    if (action === 'ping') this.#ticksSincePing = 0;
    return action;
  }

  #judge(now: ActivityCounters, { pingAt, deadAt }: HeartbeatSchedule): HeartbeatAction {
    const last = this.#last;
    this.#last = now;
    const gotMessage = now.messages !== last.messages;
    const gotBytes = now.bytes !== last.bytes;
    const isAlive = gotMessage || gotBytes || now.paused || isSending(last, now);
    this.#idleTicks = isAlive ? 0 : this.#idleTicks + 1;
    if (!IS_BROWSER_BUILD) {
      const isOneWay = (gotMessage || gotBytes) && now.sent === last.sent;
      this.#ticksWithoutMessage = gotMessage ? 0 : this.#ticksWithoutMessage + 1;
      this.#oneWayTicks = isOneWay ? this.#oneWayTicks + 1 : 0;
    }

    if (this.#idleTicks === deadAt) return 'dead';
    if (this.#idleTicks === pingAt) return 'ping';
    // The rest is for a socket that counts its bytes, and for a server.
    if (IS_BROWSER_BUILD) return 'wait';
    // While the other end uploads one very long message, its own ping is stuck behind it. Without
    // a frame from us, it would take us for dead.
    if (gotBytes && this.#ticksWithoutMessage >= pingAt) {
      this.#ticksWithoutMessage = 0;
      return 'ping';
    }
    // The same goes for many short messages on a slow link.
    return this.#oneWayTicks > 0 && this.#oneWayTicks % 2 === 0 ? 'keepalive' : 'wait';
  }
}

/** A send buffer that shrinks is being read, so the other end is alive even if our ping is in it. */
function isSending(last: ActivityCounters, now: ActivityCounters): boolean {
  if (now.buffered > 0 && now.buffered < last.buffered) return true;
  return !IS_BROWSER_BUILD && now.writing > 0 && last.writing > 0 && now.writing !== last.writing;
}
