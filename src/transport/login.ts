// Logging in belongs to one socket, and lies beneath resume and the peer, so that credentials are
// never replayed or shown in a `frame` event. extensions/login implements these interfaces.

import type { Encoder } from '../protocol/codec/encoder.js';
import type { Cancel } from '../util/async.js';
import type { CloseInfo } from './close-codes.js';
import type { SocketTransport } from './transport.js';

/** Logs in on a socket that has just opened, and keeps renewing that. */
export type LogIn = (socket: SocketTransport, onLogin: () => void) => void;

/** A client's login. It is used for one socket after another. */
export interface ClientLogin {
  /** Asks for credentials, and gives the function that uses them. */
  prepare(): Promise<LogIn>;
  /** The socket is gone. */
  stop(): void;
  /** Whether the server closed the socket because it refuses our credentials. */
  isRefusal(closeInfo: CloseInfo): boolean;
}

/**
 * What came of checking credentials. `accept` must be called in the same tick as the answer is sent.
 * A failure that is not a refusal may pass, so the client tries again.
 */
export type LoginOutcome =
  | { readonly expiresAt: number; accept(): void }
  | { readonly isRefusal: boolean; readonly reason: string };

export interface ServerLoginHost {
  readonly encoder: Encoder;
  /** Checks a first login, or a renewal. It never rejects. Absent if the server has no login. */
  readonly check?: (credentials: unknown) => Promise<LoginOutcome>;
  readonly report: (error: unknown) => void;
}

/** Takes a socket that a server has accepted. Returns the function to call when that is gone. */
export type StartServerLogin = (
  socket: SocketTransport,
  host: ServerLoginHost,
) => Cancel | undefined;
