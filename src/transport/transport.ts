import type { Cancel } from '../util/async.js';
import type { Frame } from '../util/bytes.js';
import type { CloseInfo } from './close-codes.js';

/** What a peer talks through: one socket, or one logical connection over a series of sockets. */
export interface Transport {
  /** Starts the events. If the transport is already open, `onOpen` runs before this returns. */
  attach(listener: TransportListener): void;
  /** Turns `false` when the socket begins to close, which is before `onClose` runs. */
  readonly writable: boolean;
  /**
   * Call it only while `writable`. It never throws: a failed write ends the connection. A frame with
   * a `tag` is handed back with it, if its session ends and it is known not to have arrived.
   */
  send(frame: Frame, tag?: object): void;
  /** Bytes that `send` has taken and that have not left yet. */
  readonly buffered: number;
  /** Writes now what would otherwise be written at the end of the tick. */
  flush(): void;
  /** Ends the current connection because of an error. The listener is told; a client may redial. */
  fail(closeInfo: CloseInfo): void;
  /** Ends the transport for good, with no more events. Resolves when its socket is gone. */
  close(code: number, reason: string): Promise<void>;
  /**
   * Asked before a frame is queued while the transport is disconnected, with the size that the
   * queue would then have. `false` means that the transport has closed rather than keep so much.
   */
  canQueue?(queuedBytes: number): boolean;
  /** Stops or resumes reading from the network. Returns `false` if this socket cannot stop. */
  setPaused?(paused: boolean): boolean;
  /** Sends something that shows the other end's heartbeat that we are alive. */
  keepAlive?(): void;
  /**
   * Calls `done` once all that was sent has reached the other end, or once that can no longer be
   * found out. Returns `false`, and never calls it, if this transport has no way to ask.
   */
  roundTrip?(done: () => void): boolean;
}

/** A transport over exactly one socket. Reconnecting, resume and the heartbeat build on it. */
export interface SocketTransport extends Transport {
  attach(listener: SocketListener): void;
  /** Sends later events to another listener, or to none, without repeating `onOpen`. */
  setListener(listener?: SocketListener): void;
  /** Sees each message before the listener, which does not get those for which it returns `true`. */
  filter?: MessageFilter | undefined;
  /** Passes on a message as if it had just arrived. */
  deliver(message: Frame): void;
  /** Calls `onExceeded` if more bytes than this arrive before it is cancelled, even within a frame. */
  limitInput?(maxBytes: number, onExceeded: () => void): Cancel;
  /** Drops a socket that may be half open, without waiting for a close handshake. */
  terminate(closeInfo: CloseInfo): void;
  readonly counters: ActivityCounters;
  /** Sends a WebSocket ping frame, where the socket can. */
  ping?(): void;
  /** Sends a WebSocket pong frame, which needs no answer, where the socket can. */
  pong?(): void;
  /** Whether either end may have a standard WebSocket, which hides ping and pong frames. */
  readonly hasStandardEnd: boolean;
  /** Runs once the socket is gone, which may be seconds after `onClose`. */
  onRelease?: (socket: SocketTransport) => void;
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
  /** As `Transport.buffered`. */
  buffered: number;
  /** Bytes of the current write that the kernel has not taken yet. */
  writing: number;
}

export type MessageFilter = (message: Frame, socket: SocketTransport) => boolean;

export type TaggedFrame = [frame: Frame, tag: object];

/** The events of one socket. */
export interface SocketListener {
  onOpen(resumed: boolean): void;
  onMessage(frame: Frame): void;
  /** The last event. */
  onClose(closeInfo: CloseInfo): void;
}

/** The events of a transport that may outlive its sockets. */
export interface TransportListener extends SocketListener {
  /** A fresh connection carries frames, but is not open until the `onOpen` option has finished. */
  onInitialize(): void;
  /** The socket is gone and another is expected. Nothing is lost unless `onSessionLost` runs. */
  onDisconnect(closeInfo: CloseInfo, retry?: { attempt: number; delay: number }): void;
  /** The other end has forgotten us: what was in flight is lost, and the next open is fresh. */
  onSessionLost(closeInfo: CloseInfo, undelivered?: TaggedFrame[]): void;
}
