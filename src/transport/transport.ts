import type { Encoder, ValueFormat } from '../protocol/codec/encoder.js';
import type { ResolvedLimits } from '../protocol/limits.js';
import type { Cancel } from '../util/async.js';
import type { Frame } from '../util/bytes.js';
import type { Turns } from '../util/turns.js';
import type { CloseInfo } from './close-codes.js';
import type { Tick } from './tick.js';

/** One socket, of any kind, as the layers above it see it. */
export interface Transport {
  /** Starts the events. If the socket is already open, `onOpen` runs before this returns. */
  attach(listener: TransportListener): void;
  /** Turns `false` when the socket begins to close, which is before `onClose` runs. */
  readonly writable: boolean;
  /** Bytes that `send` has taken and that have not left yet. */
  readonly buffered: number;
  readonly counters: ActivityCounters;
  /** It never throws: a failed write ends the connection. */
  send(frame: Frame): void;
  /** Writes now what would otherwise be written at the end of the tick. */
  flush(): void;
  /** Stops or resumes reading from the network. Returns `false` if this socket cannot stop. */
  setPaused(paused: boolean): boolean;
  /** Sends a close frame. `onClose` runs at once, and the promise resolves when the socket is gone. */
  close(closeInfo: CloseInfo): Promise<void>;
  /** Drops a socket that may be half open, without waiting for a close handshake. */
  terminate(closeInfo: CloseInfo): void;
  /** Absent from a standard WebSocket, which hides ping and pong frames. */
  readonly controlFrames?: ControlFrames;
  /** A pipe has no heartbeat to satisfy, and the program behind it may not know `rpc.ping`. */
  readonly isPipe?: boolean;
}

export interface TransportListener {
  onOpen(): void;
  onMessage(frame: Frame): void;
  /** Runs exactly once, whichever end closes. No message follows it. */
  onClose(closeInfo: CloseInfo): void;
  /** The socket itself is gone, which may be just before `onClose` or seconds after it. */
  onRelease?(): void;
}

/** How long, in ms, to wait for a round trip, in case the other end never answers. */
export const ROUND_TRIP_TIMEOUT = 10_000;

/** WebSocket's ping and pong frames. */
export interface ControlFrames {
  /** Whether the other end has a standard WebSocket, and so cannot see them. */
  readonly hasStandardEnd: boolean;
  ping(): void;
  /** A pong that answers no ping. It needs no answer either. */
  pong(): void;
  /**
   * Calls `done` once all that was sent has reached the other end, or once that can no longer be
   * found out. Returns `false`, and never calls it, if this end must not send pings.
   */
  roundTrip(done: () => void): boolean;
}

/** Counters whose movement shows that the other end is alive. A browser has only some of them. */
export interface ActivityCounters {
  /** Whole messages and pongs received. */
  messages: number;
  /** Bytes received, including parts of a message that is still arriving. */
  bytes: number;
  /** Messages sent. */
  sent: number;
  /** Whether we have stopped reading, in which case silence says nothing of the other end. */
  paused: boolean;
  /** Bytes that wait to be sent. */
  buffered: number;
  /** Bytes of the current write that the kernel has not taken yet. */
  writing: number;
}

export interface TransportSettings {
  readonly encoder: Encoder;
  readonly values: ValueFormat | undefined;
  readonly limits: ResolvedLimits;
  /** Whether to offer packs. */
  readonly pack: boolean;
  /** All the sockets of a server share one. */
  readonly tick: Tick;
  /** Only a server has other connections that must get their turn. */
  readonly turns?: Turns;
  /**
   * For a pipe whose input has ended: calls `close` once the calls that came in are answered. The
   * peer brings this, since the pipe may be of another build, which names a session's members
   * differently. The result stops the timer that limits the wait.
   */
  closeWhenAnswered(
    listener: TransportListener,
    closeInfo: CloseInfo,
    close: () => void,
  ): Cancel | undefined;
}
