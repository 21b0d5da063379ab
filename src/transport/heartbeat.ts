import { withPositive } from '../protocol/values.js';
import { CUT } from './link.js';
import type { SocketLink } from './socket-link.js';
import { MAX_DELAY } from './timers.js';

export interface HeartbeatOptions {
  /** The longest silence, in ms, before a probe. Default 15,000. */
  interval?: number;
  /** How long, in ms, a probe may go without any sign of life. Default 10,000. */
  timeout?: number;
}

/** The options in beats of one steady timer. */
export interface Rhythm {
  /** Between beats, in ms. */
  readonly period: number;
  readonly probeAt: number;
  readonly deadAt: number;
}

export function rhythmOf(options: HeartbeatOptions | boolean = true): Rhythm | undefined {
  if (options === false) return undefined;
  const defaults = { interval: 15_000, timeout: 10_000 };
  const { interval, timeout } = withPositive(
    'heartbeat',
    defaults,
    options === true ? {} : options,
  );
  const period = Math.min(Math.min(interval, timeout) / 4, MAX_DELAY);
  // The silence may have begun up to a beat before the first quiet one.
  const probeAt = Math.floor(interval / period) - 1;
  return { period, probeAt, deadAt: probeAt + Math.floor(timeout / period) };
}

/**
 * Watches one socket for silence. It counts beats and never reads the clock, so a timer that is
 * throttled, or late after sleep, only slows the verdict: a probe always has four beats to return.
 */
export class Pulse {
  #activity = 0;
  #buffered = 0;
  #quiet = 0;

  /** Cuts the link if it is dead. Returns whether to probe it now. */
  beat(link: SocketLink, { probeAt, deadAt }: Rhythm): boolean {
    const { activity, buffered } = link;
    // A backlog that shrinks is being read, and our probe may be stuck behind it.
    const alive = activity !== this.#activity || (buffered > 0 && buffered < this.#buffered);
    this.#activity = activity;
    this.#buffered = buffered;
    this.#quiet = alive ? 0 : this.#quiet + 1;
    if (this.#quiet === deadAt) link.cut({ code: CUT, reason: 'The heartbeat timed out' });
    return this.#quiet === probeAt;
  }
}
