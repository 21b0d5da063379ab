import type { CloseInfo } from '../transport/close-codes.js';
import { matchAcrossCopies, quote } from '../util/errors.js';

/** No reply came in time. If the call never left, `cause` says why the connection was down. */
export class TimeoutError extends Error {
  override name = 'TimeoutError';

  constructor(
    readonly method: string,
    /** The limit, in milliseconds. */
    readonly timeout: number,
    cause?: Error,
  ) {
    const why = cause ? `. ${cause.message}` : '';
    super(
      `No reply to ${quote(method)} in ${timeout} ms (see the timeout option)${why}`,
      cause && { cause },
    );
  }
}
matchAcrossCopies(TimeoutError, 'TimeoutError');

/** The connection ended, or could not be made. */
export class ConnectionClosedError extends Error {
  override name = 'ConnectionClosedError';
  readonly closeCode: number;
  readonly closeReason: string;
  /** The HTTP status that refused the upgrade. Browsers do not tell it. */
  readonly status: number | undefined;

  constructor(
    { code, reason, status, cause }: CloseInfo,
    /** `false` means that the call never left, and is safe to repeat. */
    readonly sent: boolean = false,
    method?: string,
  ) {
    const call = method ? `${quote(method)} was ${sent ? 'not answered' : 'not sent'}. ` : '';
    super(`${call}Connection closed (${code}${reason && `: ${reason}`})`, cause ? { cause } : {});
    this.closeCode = code;
    this.closeReason = reason;
    this.status = status;
  }
}
matchAcrossCopies(ConnectionClosedError, 'ConnectionClosedError');
