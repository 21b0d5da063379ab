// How a server that is closing takes leave of each peer. docs/deployment.md says what users see.

import type { InboundCall } from '../dispatch/call.js';
import type { Doorkeeper } from '../dispatch/inbox.js';
import type { PeerCore } from '../peer/core.js';
import type { Session } from '../peer/session.js';
import type { Encoder } from '../protocol/codec/encoder.js';
import { RpcError, SHUTDOWN_REFUSAL } from '../protocol/errors.js';
import { GOAWAY, REFUSED } from '../protocol/messages.js';
import { isHandedOver, ServerReplay } from '../resume/server.js';
import type { StreamProducer } from '../streams/producer.js';
import { GOING_AWAY } from '../transport/close-codes.js';
import { READ } from '../uploads/transfer.js';
import { byteLength, exceeds } from '../util/bytes.js';
import { assert, warnOfUnknownOptions } from '../util/checks.js';
import { stateFor } from '../util/collections.js';

export interface CloseOptions {
  /** How long, in ms, running handlers have to finish. Default 5,000. */
  timeout?: number | undefined;
  /** The same for streams that are not tracked. Default: `timeout`. Tracked ones end at once. */
  streamTimeout?: number | undefined;
}

/**
 * How long, in ms, a peer is kept for notifications that came after the shutdown began, if it cannot
 * take them back. A client that never stops sending them must not use up the whole timeout.
 */
const LATE_NOTIFICATION_TIME = 1000;

export function closeTimeouts(options: CloseOptions): Required<CloseOptions> {
  const { timeout = 5000, streamTimeout = timeout } = options;
  warnOfUnknownOptions('close()', options, ['timeout', 'streamTimeout']);
  assert(timeout >= 0, 'timeout must be a number, 0 or above');
  assert(streamTimeout >= 0, 'streamTimeout must be a number, 0 or above');
  return { timeout, streamTimeout };
}

/** Answers a request with the error that says it has not run. Returns `false` for a notification. */
export function refuseRequest(call: InboundCall, encoder: Encoder): boolean {
  if (call.id) call.respond(encoder.error(call.id, SHUTDOWN_REFUSAL));
  return call.id !== undefined;
}

/**
 * Refuses a session's requests from now on. Its client may already have had an ack for a notification
 * that has to wait, and forgotten it, so such a one is given back if the client can take it.
 *
 * @param givesAllBack Whether to give back even those that could start at once.
 */
function refuseCalls(session: Session, givesAllBack: boolean): void {
  const { inbox } = session;
  const { encoder } = session.owner.settings;
  const doorkeeper: Doorkeeper = (call, hasToWait) => {
    // Reading one of our uploads is no new work, but part of a call that we have made.
    if (call.context.method === READ) return false;
    if (refuseRequest(call, encoder)) return true;
    if (!(hasToWait || givesAllBack) || !giveBack(session, call)) return false;
    // The later ones must follow it, or they would overtake it.
    return (givesAllBack = true);
  };
  inbox.shutDown(doorkeeper);
  if (roomToGiveBack(session).bytes > 0) inbox.scheduler.withdraw((call) => doorkeeper(call, true));
}

/** What a client can still take back. Once one notification has not fitted, none follows it. */
const roomToGiveBack = stateFor(({ replay }: Session) => {
  const request = replay instanceof ServerReplay ? replay.request : undefined;
  return {
    bytes: request?.features.includes(REFUSED) ? request.maxBufferedBytes : 0,
    maxMessageBytes: request?.maxMessageBytes ?? 0,
  };
});

/** Returns `false` if the client cannot take the notification, which then has to run here. */
function giveBack(session: Session, { context }: InboundCall): boolean {
  const room = roomToGiveBack(session);
  if (room.bytes <= 0 || !session.writable) return false;
  const { encoder } = session.owner.settings;
  const { method, params, attributes } = context;
  const text = encoder.toText(encoder.call({ method, params, attributes, isRequest: false }));
  const frame = encoder.control(REFUSED, JSON.stringify([text]));
  room.bytes = exceeds(frame, room.maxMessageBytes) ? -1 : room.bytes - byteLength(text);
  if (room.bytes >= 0) session.send(frame);
  return room.bytes >= 0;
}

/**
 * Sends a peer's client on to the next server, refuses its new calls, ends its tracked streams, and
 * closes it once its handlers are done.
 *
 * @param published Resolves once this node's broadcasts have reached the other nodes. A client that
 *   got to one of those sooner would hear them there again.
 */
export async function drainPeer(core: PeerCore, published: Promise<void>): Promise<void> {
  const { session } = core;
  const { inbox, replay } = session;
  const { code, message, data } = SHUTDOWN_REFUSAL;
  refuseCalls(session, false);
  // Set before the streams end, since presence asks then whether their client is moving on.
  if (replay instanceof ServerReplay)
    replay.isHandedOver = replay.request.features.includes(GOAWAY);
  for (const call of inbox.activeCalls) {
    const stream = call.resultWriter as StreamProducer | undefined;
    stream?.whenTracked(() => inbox.interrupt(call, new RpcError(code, message, data)));
  }
  if (isHandedOver(core)) {
    await published;
    session.sendControl(GOAWAY, '[]');
  }
  await inbox.idle();

  refuseCalls(session, true);
  const deadline = performance.now() + LATE_NOTIFICATION_TIME;
  const isBusy = (): boolean => inbox.scheduler.waitingBytes > 0 || inbox.activeCalls.length > 0;
  while (isBusy() && performance.now() < deadline) await inbox.idle();
  closeForShutdown(core);
}

/** Ends a peer's streams, or else its other calls, whose time is up while the rest may go on. */
export function interruptCalls({ session: { inbox } }: PeerCore, streams: boolean): void {
  const { code, message, data } = SHUTDOWN_REFUSAL;
  for (const call of inbox.activeCalls) {
    const stream = call.resultWriter as StreamProducer | undefined;
    if (!!stream !== streams) continue;
    // A tracked stream is still here if it has been waiting for its position.
    inbox.interrupt(call, new RpcError(code, message, stream?.canGoOn() ? data : undefined));
  }
}

/** Closes a peer, and reports the notifications that will now run nowhere. */
export function closeForShutdown(core: PeerCore): void {
  core.end(GOING_AWAY);
  const dropped = core.session.inbox.scheduler.clear();
  const count = dropped ? dropped.length - dropped.requests : 0;
  if (count === 0) return;
  const advice = 'Give close() a longer timeout, or the client resume: true';
  core.events.report(
    new Error(`${count} notifications were still waiting, and were dropped. ${advice}`),
  );
}

/** Tells a client with resume, just before a close with 1001, exactly which of its calls have not run. */
export function sayGoodbye(session: Session): void {
  const { replay } = session;
  if (!(replay instanceof ServerReplay) || !session.writable) return;
  refuseCalls(session, true);
  replay.sendLastAck();
}
