// The limits on what the other end may send or start, and the errors for going over them.

import { MIB } from '../util/bytes.js';
import { ErrorCode, ProtocolError, RpcError, type Rule } from './errors.js';

/** `Infinity` turns a limit off. */
export interface Limits {
  /** The largest message taken in. Default 10 MiB; 100 MiB in `connect`. */
  maxMessageBytes: number;
  /** Calls in one batch, and messages on the lines of one frame. Default 1,000. */
  maxBatch: number;
  /** Levels of arrays and objects in a message, itself included. Default 256. */
  maxDepth: number;
  /** Arrays and objects in one message. Default 1,000,000 in `serve`, and off elsewhere. */
  maxContainers?: number | undefined;
  /**
   * Handlers and streams running for the other end. Default 10,000, past which notifications wait.
   * If you set it, a notification past it closes the connection.
   */
  maxConcurrent: number;
  /**
   * The size of the messages whose handlers are running, and of stream items that wait to be sent.
   * Past it, calls wait. Default 32 MiB.
   */
  maxInFlightBytes?: number | undefined;
  /** Inbound calls a second, which is also the largest burst. Default off. */
  maxCallsPerSecond: number;
  /** Bytes waiting to be sent, and also bytes waiting for a handler. Default 64 MiB. */
  maxBufferedBytes: number;
  /** The most that a handler can read of one `Upload`. Default 1 GiB. */
  maxUploadBytes?: number | undefined;
}

export type ResolvedLimits = Required<Limits>;

export const DEFAULT_LIMITS: ResolvedLimits = {
  maxMessageBytes: 10 * MIB,
  maxBatch: 1000,
  maxDepth: 256,
  maxContainers: Infinity,
  maxConcurrent: 10_000,
  maxInFlightBytes: 32 * MIB,
  maxCallsPerSecond: Infinity,
  maxBufferedBytes: 64 * MIB,
  maxUploadBytes: 1024 * MIB,
};

export function overLimit(limit: keyof Limits, limits: ResolvedLimits): string {
  return `Over limits.${limit} (${limits[limit]})`;
}

/** For a message that is refused because of its size or shape. Sending it again cannot help. */
export function limitViolation(limit: Rule & keyof Limits, limits: ResolvedLimits): ProtocolError {
  return new ProtocolError(limit, overLimit(limit, limits));
}

/** For a valid call that is refused because of the load. It may be tried again later. */
export function limitError(
  limit: keyof Limits,
  limits: ResolvedLimits,
  retryAfter?: number,
): RpcError {
  const data = retryAfter === undefined ? { limit } : { limit, retryAfter };
  return new RpcError(ErrorCode.LimitExceeded, overLimit(limit, limits), data);
}
