// What the docs promise, as checks on the history of a run. Most of it is the table "Delivery
// guarantees" in docs/reconnection.md, and "Shutdown" in docs/deployment.md.

import { type Call, type History, type Moment, type Outage, STREAM_LENGTH } from './history.js';

export type Kind =
  /** A handler, or a callback, ran more than once for one call. */
  | 'ran-twice'
  /** It ran as another user than the one who made the call. */
  | 'wrong-user'
  /** It ran, though the caller was told that it had not. */
  | 'ran-unsent'
  /** A server read a notification, and neither ran it, gave it back nor reported it. */
  | 'dropped-notification'
  /** A notification reached no server, and no lost session explains that. */
  | 'lost-notification'
  | 'out-of-order'
  /** A request or a stream is still pending, and has reached no server. */
  | 'never-sent'
  | 'never-settled'
  /** A call failed, and nothing that happened to it allows that failure. */
  | 'needless-failure'
  | 'wrong-result'
  /** A stream left an item out, and did not throw. */
  | 'gap'
  /** A stream gave an item twice. */
  | 'double'
  /** The `open` event had the wrong `resumed`. */
  | 'wrong-session'
  | 'unexpected-error'
  /** The run could not go on to its next step. */
  | 'stuck';

export interface Violation {
  kind: Kind;
  message: string;
}

const SHUTTING_DOWN = -32000;
const CURSOR_EXPIRED = -32010;

function about(call: Call, kind: Kind, problem: string): Violation {
  return { kind, message: `#${call.id} (${call.kind} ${call.method}) ${problem}` };
}

/** What has not happened yet, and must. A run waits for this to be empty before it ends. */
export function* unfinished(history: History): Iterable<Violation> {
  yield* missingNotifications(history);
  for (const call of history.calls) {
    if (call.kind === 'notification' || call.outcome) {
      if (call.batch?.isSettled === false) yield about(call, 'never-settled', 'is in a hung batch');
    } else if (!call.wasRead) yield about(call, 'never-sent', 'is pending, and was never sent');
    else if (!isOpenFeed(history, call)) yield about(call, 'never-settled', 'is still pending');
    else if (lastItem(call) < history.published) {
      yield about(call, 'gap', `has stopped short of item ${history.published}`);
    }
  }
}

/** What has happened, and must not. */
export function* broken(history: History): Iterable<Violation> {
  for (const call of history.calls) {
    yield* checkStarts(history, call);
    yield* checkOutcome(history, call);
    yield* checkItems(call);
  }
  yield* checkOrder(history);
  yield* checkEvents(history);
}

// Outages, and what they may cost.

/** Whether the session carries on over the next connection. */
const isResumed = ({ hasResume }: History, { cause, changesUser }: Outage) =>
  hasResume && cause === 'cut' && !changesUser;

/** Whether what was on its way may be lost. With resume, a shutdown hands it to the next server. */
const isLossy = (history: History, outage: Outage) =>
  outage.handover?.isOldLinkCut ||
  (!isResumed(history, outage) && !(history.hasResume && outage.cause === 'shutdown'));

/** When the call stopped being at risk. For a notification, that is the next checkpoint. */
function safeAt({ checkpoints }: History, { kind, passedAt = Infinity, outcome }: Call): Moment {
  const at = kind === 'notification' ? checkpoints.find((at) => at > passedAt) : outcome?.at;
  return at ?? Infinity;
}

/** The outages that a call may have been in flight for. One that is made offline just waits. */
function outagesMet(history: History, call: Call) {
  const [from, to] = [call.passedAt ?? Infinity, safeAt(history, call)];
  return history.outages.filter(({ beganAt, noticedAt }) => from < noticedAt && beganAt < to);
}

/** Whether the call's user was signed out while the call was still at risk. */
function outlivedItsUser(history: History, call: Call) {
  const change = history.outages.find(
    ({ changesUser, openedAt }) => changesUser && openedAt > call.madeAt,
  );
  return change !== undefined && change.restoredAt < safeAt(history, call);
}

/** Whether the call both began and ended while the client had no connection. */
function stayedOffline({ outages }: History, { madeAt, outcome }: Call) {
  const endedAt = outcome?.at ?? Infinity;
  return outages.some(({ noticedAt, restoredAt }) => noticedAt < madeAt && endedAt < restoredAt);
}

// Each call runs at most once, and as its user.

function* checkStarts(history: History, call: Call) {
  const { starts, callbacks, outcome, reading } = call;
  // A tracked stream runs once in each session.
  const sessions = new Set(starts.map(({ session }) => session)).size;
  const allowed = reading && reading.source !== 'plain' ? sessions : 1;
  if (starts.length > allowed) yield about(call, 'ran-twice', `ran ${starts.length} times`);
  if (new Set(callbacks.map(({ method }) => method)).size < callbacks.length) {
    yield about(call, 'ran-twice', 'had a callback run twice');
  }

  const stranger = [...starts, ...callbacks].find(({ user }) => user !== call.user);
  if (stranger) yield about(call, 'wrong-user', `is ${call.user}'s, and ran as ${stranger.user}`);

  // A stream's error is about its last opening, and a notification's about the requests of its batch.
  const mayHaveRun = call.kind === 'notification' || (reading && reading.source !== 'plain');
  if (mayHaveRun || starts.length === 0 || !outcome || !('error' in outcome)) return;
  if (outcome.error?.sent === false || outcome.error?.data?.retry || stayedOffline(history, call)) {
    yield about(call, 'ran-unsent', `ran, though it failed with: ${outcome.error}`);
  }
}

// A call fails only for a reason.

function* checkOutcome(history: History, call: Call) {
  const { outcome, reading } = call;
  // The failure of a batch is judged by its requests.
  if (!outcome || (call.kind === 'notification' && call.batch)) return;
  if ('error' in outcome) {
    if (mayFail(history, call, outcome.error)) return;
    yield about(call, 'needless-failure', `failed with: ${outcome.error}`);
  } else if (reading) {
    const isComplete = !reading.source.startsWith('feed') && lastItem(call) === STREAM_LENGTH;
    if (!isComplete && !reading.hasLeft) yield about(call, 'gap', 'ended early, with no error');
  } else if (outcome.value !== call.id || call.starts.length === 0) {
    yield about(call, 'wrong-result', `gave ${outcome.value} after ${call.starts.length} starts`);
  } else if (call.method === 'callBack' && call.callbacks.length < 2) {
    yield about(call, 'lost-notification', 'was answered, though a callback never came');
  }
}

function mayFail(history: History, call: Call, error: any): boolean {
  if (error?.name === 'AbortError') return call.isAborted;
  if (error?.name === 'TimeoutError') return call.mayTimeOut;
  const isClosed = error?.name === 'ConnectionClosedError' || call.kind === 'notification';
  if (isClosed && outlivedItsUser(history, call)) return true;
  if (call.kind === 'notification') return false;

  return outagesMet(history, call).some((outage) => {
    if (isResumed(history, outage)) return false;
    if (error?.code === CURSOR_EXPIRED) return mayExpire(call, outage);
    const isRefused = error?.code === SHUTTING_DOWN && outage.cause === 'shutdown';
    if (!isClosed && !isRefused) return false;
    return call.reading
      ? mayEndStream(history, call, outage)
      : mayEndRequest(history, call, outage);
  });
}

function mayEndRequest({ hasResume }: History, call: Call, outage: Outage) {
  if (outage.cause !== 'shutdown' || outage.handover?.isOldLinkCut) return true;
  // What has not started needs resume to go on.
  if (!hasResume && call.starts.length === 0) return true;
  // Otherwise only a call that outlasts the timeout fails. A batch is answered in one array, so
  // there one such entry may take the others with it.
  const isUnfinished = ({ kind, starts: [start] }: Call) =>
    start && start.at < outage.noticedAt ? kind === 'request' && !start.hasFinished : !hasResume;
  return outage.ranOutOfTime && (call.batch?.calls ?? [call]).some(isUnfinished);
}

function mayEndStream(history: History, { reading, starts }: Call, outage: Outage) {
  const { source, items, isDeclared } = reading!;
  // With resume, a closing server hands on a stream that it has not started.
  if (starts.length === 0 && !isLossy(history, outage)) return false;
  if (source === 'plain') return outage.handover?.isOldLinkCut ?? true;
  // Before the first item, the reader may not know that the stream is tracked, or where a feed began.
  return items.length === 0 && (!isDeclared || source === 'feed');
}

/** The next server has another topic. The same one cannot go on from a position that was never told. */
function mayExpire({ reading }: Call, { cause }: Outage) {
  return reading?.source === 'feed' && (cause !== 'cut' || reading.items.length === 0);
}

// Notifications.

function* missingNotifications(history: History) {
  const dropped: Call[] = [];
  for (const call of history.calls) {
    if (call.kind !== 'notification' || call.starts.length > 0) continue;
    // A batch that is given up while it is queued takes its notifications with it.
    const isGivenUp = call.isAborted || call.mayTimeOut || call.outcome;
    if (isGivenUp || outlivedItsUser(history, call)) continue;
    const met = outagesMet(history, call);
    // What one server gave back may be lost on its way to the next.
    const firstLoss = met.findIndex((outage) => isLossy(history, outage));
    const wasGivenBack = met.some(
      ({ cause, handover }, place) => handover || (cause === 'shutdown' && place < firstLoss),
    );
    if (firstLoss >= 0 && (!call.wasRead || wasGivenBack)) continue;
    if (!call.wasRead) yield about(call, 'lost-notification', 'reached no server');
    else if (firstLoss >= 0) dropped.push(call);
    else yield about(call, 'dropped-notification', 'was read, and never ran');
  }
  // A closing server that cannot give a notification back may drop it, if it says so.
  const reported = history.errors.reduce((sum, { error }) => sum + droppedCount(error), 0);
  for (const call of dropped.slice(reported)) {
    yield about(call, 'dropped-notification', 'was read, never ran, and is in no error event');
  }
}

function droppedCount({ message }: Error) {
  return /notification/.test(message) ? Number(/\d+/.exec(message) ?? 0) : 0;
}

/** Notifications start in order: within a session always, and across sessions unless one was lost. */
function* checkOrder(history: History) {
  const isExposed = (call: Call) =>
    outlivedItsUser(history, call) ||
    outagesMet(history, call).some((outage) => isLossy(history, outage));
  const ran = history.calls.filter(
    ({ kind, isLate, starts }) => kind === 'notification' && !isLate && starts.length > 0,
  );
  for (const [place, call] of ran.entries()) {
    const start = call.starts[0]!;
    const overtaken = ran.slice(0, place).find((earlier) => {
      const { at, session } = earlier.starts[0]!;
      return at > start.at && (session === start.session || !isExposed(earlier));
    });
    if (overtaken) yield about(call, 'out-of-order', `started before #${overtaken.id}`);
  }
}

// Streams.

function lastItem({ reading }: Call) {
  return Math.max(reading!.startsAfter ?? 0, ...reading!.items.map(({ n }) => n));
}

/** A feed has no end of its own. It must end when it is aborted, or when its user is signed out. */
function isOpenFeed(history: History, call: Call) {
  const hasStarted = call.method === 'feed' && call.reading!.startsAfter !== undefined;
  const isOver = call.isAborted || outlivedItsUser(history, call);
  return hasStarted && !isOver;
}

function* checkItems(call: Call) {
  if (!call.reading) return;
  let last = call.reading.startsAfter ?? 0;
  // A change may be both in a snapshot and among the items after it.
  let mayRepeat = false;
  for (const { n, isSnapshot = false } of call.reading.items) {
    if (!isSnapshot && n > last + 1) yield about(call, 'gap', `gave ${n} in place of ${last + 1}`);
    if (!isSnapshot && n <= last && !mayRepeat) yield about(call, 'double', `gave ${n} again`);
    [last, mayRepeat] = [n, isSnapshot];
  }
}

// Events.

function* checkEvents(history: History): Iterable<Violation> {
  for (const [place, outage] of history.outages.entries()) {
    if (outage.resumed === undefined || outage.resumed === isResumed(history, outage)) continue;
    const message = `Outage ${place + 1} ended with resumed: ${outage.resumed}`;
    yield { kind: 'wrong-session', message };
  }
  // Lost callbacks and dropped notifications are reported too, but with other classes than these.
  for (const { where, error } of history.errors) {
    if (!/^(Type|Range|Reference|Protocol)Error$/.test(error.name)) continue;
    yield { kind: 'unexpected-error', message: `The ${where} emitted ${error.stack}` };
  }
}
