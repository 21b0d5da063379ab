import type { Cancel } from '../../util/timers.js';

/**
 * What the server core needs from the runtime that hosts it. `Request` is that runtime's HTTP
 * request, which the core only passes on to `authenticate` and `origins`.
 */
export interface ServerRuntime<Request> {
  header(request: Request, name: 'origin' | 'host' | 'authorization'): string | undefined;
  /** The port of ours that the request came to, if it came over the loopback interface. */
  loopbackPort(request: Request): number | undefined;
  /** Calls `listener` if the client hangs up before it is answered, until cancelled. */
  onClientGone(request: Request, listener: () => void): Cancel;
  /** Compares two values by their contents. */
  readonly isDeepEqual: (a: unknown, b: unknown) => boolean;
}
