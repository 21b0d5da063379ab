import type { ProtocolSettings } from '../dispatch/options.js';
import type { Interceptor } from './interceptors.js';

/** A peer's options, checked and completed with defaults. All the peers of a server share one. */
export interface PeerSettings extends ProtocolSettings {
  readonly timeout: number;
  readonly interceptors: readonly Interceptor[];
  /** Whether to send `$/cancelRequest`. */
  readonly cancel: boolean;
  /** Whether a request keeps its text while it is pending, so that it can be sent again. */
  readonly keepsRequests?: boolean;
  /** The longest time, in ms, between keepalives to a sender that is being slowed. */
  readonly keepAliveInterval: number;
  readonly generateId: (() => string | number) | undefined;
}

/** Well within any sensible heartbeat's timeout, and too seldom to trouble a server's rate limit. */
export const KEEP_ALIVE_INTERVAL = 1000;
