// How a failure reaches the user: as one line, and an exit code.

import { ConnectionClosedError, TimeoutError } from '../peer/errors.js';
import { ProtocolError, RpcError } from '../protocol/errors.js';
import { LOGIN_REQUIRED } from '../transport/close-codes.js';
import { toError } from '../util/errors.js';
import { losslessJson } from './lossless-json.js';

const EXIT_CALL_FAILED = 1;
const EXIT_BAD_USAGE = 2;
const EXIT_NO_REPLY = 3;
/** 128 + SIGINT, which is the code that shells report for Ctrl-C. */
export const EXIT_INTERRUPTED = 130;

/** A mistake in the command line, or in a line typed at the prompt. */
export class UsageError extends Error {}

/** Turns a failure into a one-line message and an exit code. */
export function explain(error: unknown): { line: string; exitCode: number } {
  if (error instanceof UsageError) return { line: error.message, exitCode: EXIT_BAD_USAGE };
  if (error instanceof TimeoutError) {
    const line = `No reply to ${error.method} in ${error.timeout} ms (see --timeout)`;
    return { line, exitCode: EXIT_NO_REPLY };
  }
  if (error instanceof ConnectionClosedError && error.closeReason === LOGIN_REQUIRED.reason) {
    const line = 'The server needs a login (see --token-file and --token-env)';
    return { line, exitCode: EXIT_NO_REPLY };
  }
  if (error instanceof ConnectionClosedError) {
    const line = `Connection failed: ${error.closeReason || 'closed'} (code ${error.closeCode})`;
    return { line, exitCode: EXIT_NO_REPLY };
  }
  let line = toError(error).message;
  if (error instanceof RpcError) {
    const data = error.data === undefined ? '' : ` ${losslessJson.stringify(error.data)}`;
    // The library's messages suggest API calls and options. Suggest their CLI equivalents instead.
    const advice = line
      .replace(/with stream\(\)$/, 'with wirepeer stream')
      .replace(/with request\(\)$/, 'with wirepeer call');
    line = `Error ${error.code}: ${advice}${data}`;
  } else if (error instanceof ProtocolError && error.rule.startsWith('require')) {
    line = line.replace(/see validation[\w.]*\)/, 'see --protocol-version)');
  }
  return { line, exitCode: EXIT_CALL_FAILED };
}
