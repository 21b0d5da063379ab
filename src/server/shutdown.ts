import type { PeerCore } from '../peer/core.js';
import { RpcError, SHUTDOWN_REFUSAL } from '../protocol/errors.js';
import { CLOSE_GOING_AWAY } from '../transport/close-codes.js';
import { assert, warnOfUnknownOptions } from '../util/checks.js';

export interface CloseOptions {
  /** How long, in ms, running handlers have to finish. Default 5,000. */
  timeout?: number;
  /** The same for streams that are not tracked. Default: `timeout`. Tracked ones end at once. */
  streamTimeout?: number;
}

/**
 * How long, in ms, a peer is kept for notifications that came after the shutdown began. They cannot
 * be refused, and a client that never stops sending them must not use up the whole timeout.
 */
const LATE_NOTIFICATION_TIME = 1000;

export function closeTimeouts(options: CloseOptions): Required<CloseOptions> {
  const { timeout = 5000, streamTimeout = timeout } = options;
  warnOfUnknownOptions('close()', options, ['timeout', 'streamTimeout']);
  assert(timeout >= 0, 'timeout must be a number, 0 or above');
  assert(streamTimeout >= 0, 'streamTimeout must be a number, 0 or above');
  return { timeout, streamTimeout };
}

/** Refuses a peer's new requests, ends its tracked streams, and closes it once its handlers are done. */
export async function drainPeer(core: PeerCore): Promise<void> {
  const { dispatcher } = core;
  const { runner, scheduler } = dispatcher;
  const { code, message, data } = SHUTDOWN_REFUSAL;
  dispatcher.refusal = SHUTDOWN_REFUSAL;
  for (const call of runner.activeCalls) {
    call.resultWriter?.whenTracked(() => runner.interrupt(call, new RpcError(code, message, data)));
  }
  const finishPresentCalls = async (): Promise<void> => {
    await scheduler.whenNoneWaiting();
    await runner.idle();
  };
  const isBusy = (): boolean => scheduler.waitingBytes > 0 || runner.activeCalls.length > 0;

  await finishPresentCalls();
  const deadline = performance.now() + LATE_NOTIFICATION_TIME;
  while (isBusy() && performance.now() < deadline) await finishPresentCalls();
  if (core.state !== 'closed') void core.close(CLOSE_GOING_AWAY, message);
}

/** Ends a peer's streams, or else its other calls, whose time is up while the rest may go on. */
export function interruptCalls({ dispatcher: { runner } }: PeerCore, streams: boolean): void {
  for (const call of runner.activeCalls) {
    if (!!call.resultWriter !== streams) continue;
    runner.interrupt(call, new RpcError(SHUTDOWN_REFUSAL.code, SHUTDOWN_REFUSAL.message));
  }
}
