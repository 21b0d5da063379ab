import type { CloseInfo } from '../transport/close-codes.js';
import type { Cancel } from '../util/async.js';
import { startTimer } from '../util/timers.js';
import type { Connection } from './session.js';

/**
 * The other end has said all that it will, but may be waiting for the answers, as a shell's pipe
 * and a half-closed socket are. Nobody would wait longer than for any other call.
 */
export function closeWhenAnswered(
  { session }: Connection,
  closeInfo: CloseInfo,
  close: () => void,
): Cancel | undefined {
  if (!session?.writable) return void close();
  session.owner.outbox.onInputEnd(closeInfo);
  void session.inbox.idle().then(close);
  return startTimer(session.owner.settings.timeout, close);
}
