// A session is a conversation that may outlive its socket. These interfaces are how `connect` and
// the server use one. extensions/resume implements them.

import type { Encoder } from '../protocol/codec/encoder.js';
import type { Frame } from '../util/bytes.js';
import type { CloseInfo } from './close-codes.js';
import type {
  SocketListener,
  SocketTransport,
  TaggedFrame,
  Transport,
  TransportListener,
} from './transport.js';

/** A client's side of a session. It sits between the socket and the peer. */
export interface ClientSession {
  /** Whether there is a session to go back to. */
  readonly isResumable: boolean;
  /** Bytes that were sent and are not acknowledged yet, as far as they count as back-pressure. */
  readonly backlog: number;
  /** The URL to dial in place of `url`. */
  urlFor(url: string): string;
  /** Takes a socket that has just opened. Unless that is lost first, `onHandshake` follows. */
  startHandshake(socket: SocketTransport): void;
  /** Takes each frame that the peer sends, before it is written. */
  record(frame: Frame, tag?: object): void;
  /** Takes each frame from the socket. */
  receive(frame: Frame): void;
  /** The socket was lost, and the session is kept for the next one. */
  suspend(): void;
  /** Whether the server has said that it is closing, and will read no more. */
  readonly isFinished: boolean;
  /** Gives the session up. Returns the tagged frames that are known not to have arrived. */
  end(): TaggedFrame[];
}

export interface ClientSessionListener {
  /** A frame for the peer. */
  onMessage(frame: Frame): void;
  /** The socket is ready for use. This may come twice, if the server answers after we gave up. */
  onHandshake(resumed: boolean): void;
  /** The server did not take the session back, but the socket is still good. */
  onSessionLost(closeInfo: CloseInfo): void;
  /** The server can no longer have the session, because we have been away for too long. */
  onExpired(closeInfo: CloseInfo): void;
}

export interface SessionStoreSettings {
  readonly encoder: Encoder;
  /** The server's `resume` option. Absent when that is off. */
  readonly resume: { window: number; maxBytes: number; maxTotalBytes: number } | undefined;
  /** Compares two results of `resume.identity`. */
  readonly isSameIdentity: (a: unknown, b: unknown) => boolean;
}

/** The transport of a server's peer. It may be given a frame that was read before it existed. */
export type ServerTransport = Transport &
  Pick<SocketListener, 'onMessage'> & { readonly listener: TransportListener };

/** What may come of a returning client's first frame. Neither is called if its socket is lost first. */
export interface ResumeCallbacks {
  /** The session has moved to the new socket, and its peer is about to open again. */
  onResume(transport: ServerTransport): void;
  /** There was no session to move. */
  onFailure(firstFrame: Frame): void;
}

/** A server's sessions. */
export interface SessionStore {
  /** How many returning clients may pass `maxConnections`, since their peers already count in it. */
  readonly reservedPlaces: number;
  /** If `url` says that its client is coming back to a session, returns it without that flag. */
  stripResumeFlag(url: string): string | undefined;
  /** The transport for a new peer. */
  open(socket: SocketTransport, identity: unknown): ServerTransport;
  /** Waits for the first frame of a client that is coming back, and moves its session to `socket`. */
  resume(socket: SocketTransport, identity: unknown, callbacks: ResumeCallbacks): void;
}
