// What a run does. Each choice comes from the seed alone, and never from what has happened so far,
// so a seed always gives the same steps. To add one, add it to ACTIONS or to OUTAGES.

import type { Call, Item, Outage, Reading } from './history.js';
import { BALLAST, FEEDS, type Treatment, turn, type World } from './world.js';

/** A small generator of random numbers (mulberry32). */
export class Dice {
  #state: number;

  constructor(seed: number) {
    this.#state = seed;
  }

  /** A whole number from `least` to `most`. */
  roll(least: number, most: number) {
    let bits = (this.#state = (this.#state + 0x6d2b79f5) | 0);
    bits = Math.imul(bits ^ (bits >>> 15), bits | 1);
    bits ^= bits + Math.imul(bits ^ (bits >>> 7), bits | 61);
    return least + (((bits ^ (bits >>> 14)) >>> 0) % (most - least + 1));
  }

  oneIn(count: number) {
    return this.roll(1, count) === 1;
  }

  pick<T>(choices: readonly T[]) {
    return choices[this.roll(0, choices.length - 1)]!;
  }
}

export interface Play {
  world: World;
  dice: Dice;
  /** The actions that this run chooses from. */
  actions: Step[];
  /** Adds a line to the list of steps that a failure prints. */
  say(line: string): void;
}

type Step = (play: Play) => unknown;

/** In ms. Whether such a timeout passes is a race, and the rules allow for both results. */
const SHORT_TIMEOUT = 2;
const LONG_CLOSE_TIMEOUT = 1000;

/** Joins the parts of a step's line that apply. */
const words = (...parts: unknown[]) => parts.filter(Boolean).join(', ');

// Calls.

/** Adds a call to the history, and chooses what the interceptors will do with it. */
function newCall({ world, dice }: Play, kind: Call['kind'], method: string) {
  const { history, setup } = world;
  const treatment: Treatment = {};
  if (setup.hasInterceptors) {
    if (dice.oneIn(5)) treatment.keep = dice.pick(['briefly', 'long'] as const);
    if (kind === 'request' && dice.oneIn(5)) treatment.timeout = SHORT_TIMEOUT;
  }
  const call: Call = {
    id: history.calls.length,
    kind,
    method,
    user: world.user,
    madeAt: world.mark(),
    ...(!setup.hasInterceptors && { passedAt: world.mark() }),
    isLate: !!treatment.keep,
    mayTimeOut: !!treatment.timeout,
    isAborted: false,
    wasRead: false,
    starts: [],
    callbacks: [],
  };
  history.calls.push(call);
  world.treatments.set(call.id, treatment);
  const label = words(
    `#${call.id} ${kind} ${method}`,
    treatment.keep && `kept ${treatment.keep}`,
    treatment.timeout && 'short timeout from an interceptor',
  );
  return { call, label };
}

/** A request or a notification, with its params. */
function newMessage(play: Play, kind: 'request' | 'notification') {
  const { dice } = play;
  const method = dice.pick(['quick', 'quick', 'slow', kind === 'request' ? 'callBack' : 'quick']);
  const { call, label } = newCall(play, kind, method);
  const isSlow = method === 'callBack' && dice.oneIn(2);
  return { call, params: [call.id, isSlow], label: words(label, isSlow && 'slow to answer') };
}

/** Now and then gives `calls` a signal for a later step to abort, or a short timeout. */
function chooseOptions({ world, dice }: Play, calls: Call[]) {
  const options: { signal?: AbortSignal; timeout?: number } = {};
  if (dice.oneIn(5)) {
    const controller = new AbortController();
    options.signal = controller.signal;
    world.abortable.push(() => (controller.abort(), calls));
  } else if (calls[0]!.kind !== 'stream' && dice.oneIn(8)) {
    options.timeout = SHORT_TIMEOUT;
    for (const call of calls) call.mayTimeOut = true;
  }
  return { options, label: words(options.signal && 'signal', options.timeout && 'short timeout') };
}

function recordOutcome(world: World, call: Call, promise: Promise<unknown>) {
  promise.then(
    (value) => (call.outcome = { at: world.mark(), value }),
    (error) => (call.outcome = { at: world.mark(), error }),
  );
}

function request(play: Play) {
  const { call, params, label } = newMessage(play, 'request');
  const chosen = chooseOptions(play, [call]);
  play.say(words(label, chosen.label));
  recordOutcome(play.world, call, play.world.peer.request(call.method, params, chosen.options));
}

function sendNotification({ world }: Play, call: Call, params: unknown[]) {
  if (world.peer.notify(call.method, params)) return;
  call.outcome = { at: world.mark(), error: new Error('notify gave false') };
}

function notify(play: Play) {
  const { call, params, label } = newMessage(play, 'notification');
  play.say(label);
  sendNotification(play, call, params);
}

/** Fills the server with slow notifications, so that later calls wait. */
function backlog(play: Play) {
  for (let left = play.dice.roll(3, 4); left > 0; left--) {
    const { call, label } = newCall(play, 'notification', 'slow');
    play.say(words(label, 'large'));
    sendNotification(play, call, [call.id, BALLAST]);
  }
}

function batch(play: Play) {
  const { world, dice } = play;
  const entries = Array.from({ length: dice.roll(2, 4) }, () =>
    newMessage(play, dice.oneIn(3) ? 'notification' : 'request'),
  );
  const calls = entries.map(({ call }) => call);
  const chosen = chooseOptions(play, calls);
  play.say(words(`batch [${entries.map(({ label }) => label).join('; ')}]`, chosen.label));

  const state = { calls, isSettled: false };
  const isLate = calls.some((call) => call.isLate);
  const chain = world.peer.batch();
  for (const { call, params } of entries) {
    Object.assign(call, { batch: state, isLate });
    chain[call.kind === 'request' ? 'request' : 'notify'](call.method, params);
  }
  const requests = calls.filter(({ kind }) => kind === 'request');
  const onOutcomes = (outcomes: PromiseSettledResult<unknown>[]) =>
    outcomes.forEach((outcome, place) => {
      const at = world.mark();
      if (outcome.status === 'fulfilled') requests[place]!.outcome = { at, value: outcome.value };
      else requests[place]!.outcome ??= { at, error: outcome.reason };
    });
  const onFailure = (error: unknown) =>
    calls.forEach((call) => (call.outcome ??= { at: world.mark(), error }));
  void (chain.send(chosen.options) as Promise<PromiseSettledResult<unknown>[]>)
    .then(onOutcomes, onFailure)
    .then(() => ((state.isSettled = true), world.mark()));
}

/** `detail` is the handler's second param, and `about` says what it means. */
function openStream(play: Play, source: Reading['source'], detail: unknown, about: string) {
  const { world, dice } = play;
  const isFeed = source.startsWith('feed');
  const { call, label } = newCall(play, 'stream', isFeed ? 'feed' : source);
  const isDeclared = source !== 'plain' && dice.oneIn(2);
  const leavesAfter = dice.oneIn(6) ? dice.roll(1, 4) : undefined;
  const chosen = chooseOptions(play, [call]);
  const startsAfter = isFeed ? undefined : 0;
  const reading: Reading = { source, isDeclared, startsAfter, items: [], hasLeft: false };
  call.reading = reading;
  const leaving = leavesAfter && `left after ${leavesAfter}`;
  play.say(words(label, about, isDeclared && 'cursor option', leaving, chosen.label));

  const options = { ...chosen.options, window: 3, ...(isDeclared && { cursor: undefined }) };
  async function readAll() {
    for await (const item of world.peer.stream(call.method, [call.id, detail], options)) {
      world.mark();
      if (reading.items.push(item as Item) === leavesAfter) return void (reading.hasLeft = true);
    }
  }
  recordOutcome(world, call, readAll());
}

function stream(play: Play) {
  const pauseAt = play.dice.pick([0, 1, 2, 7]);
  const about = pauseAt ? `slow at item ${pauseAt}` : '';
  openStream(play, play.dice.pick(['plain', 'tracked'] as const), pauseAt, about);
}

function feed(play: Play) {
  const style = play.dice.pick(Object.keys(FEEDS));
  const hasSnapshot = play.dice.oneIn(3);
  const about = words(style, hasSnapshot && 'snapshot');
  openStream(play, hasSnapshot ? 'feed with a snapshot' : 'feed', style, about);
}

// Other actions.

function publish({ world, say }: Play) {
  world.publish();
  say(`publish item ${world.history.published}`);
}

function abort({ world, dice, say }: Play) {
  if (world.abortable.length === 0) return;
  const [abortOne] = world.abortable.splice(dice.roll(0, world.abortable.length - 1), 1);
  const calls = abortOne!();
  for (const call of calls) call.isAborted = true;
  say(`abort ${calls.map(({ id }) => `#${id}`).join(' ')}`);
}

function release({ world, say }: Play) {
  say('release what is slow');
  world.release();
}

/** A turn of the event loop takes a message about one hop, so this leaves calls at every stage. */
async function letTurnsPass({ dice, say }: Play) {
  const turns = dice.pick([1, 2, 3, 5, 10]);
  say(`let ${turns} turns pass`);
  for (let left = turns; left > 0; left--) await turn();
}

export const ACTIONS: Step[] = [request, notify, backlog, batch, stream, feed, abort, release];

/** Every run has these, since the others need them to have an effect. */
export const BASIC_ACTIONS: Step[] = [publish, letTurnsPass];

/** Takes up to `most` actions. They may come at any time, online or not. */
export async function act(play: Play, most: number) {
  for (let left = play.dice.roll(0, most); left > 0; left--) {
    // Only a wait is awaited, so that calls in a row are made in one tick.
    const waiting = play.dice.pick(play.actions)(play);
    if (waiting) await waiting;
  }
}

/** Lets all that has been sent arrive and start, so that no later outage can excuse its loss. */
export async function checkpoint({ world, say }: Play) {
  say('checkpoint');
  await world.unhindered(async () => {
    // What the interceptors have just let go may leave after the first round trip's request.
    await world.roundTrip();
    const at = world.mark();
    await turn();
    await world.roundTrip();
    world.history.checkpoints.push(at);
  });
}

// Outages. Each begins and ends with an open client.

function beginOutage({ world, dice, say }: Play, cause: Outage['cause']) {
  const changesUser = dice.oneIn(4);
  const outage: Outage = {
    cause,
    changesUser,
    beganAt: world.mark(),
    noticedAt: Infinity,
    restoredAt: Infinity,
    openedAt: Infinity,
    ranOutOfTime: false,
  };
  const count = world.history.outages.push(outage);
  if (changesUser) world.nextUser = `user ${count + 1}`;
  world.link.up = false;
  say(words(`${cause.toUpperCase()} begins`, changesUser && `to come back as ${world.nextUser}`));
  return outage;
}

const noticed = ({ world }: Play, outage: Outage) =>
  world.until('the client to notice', () => outage.noticedAt < Infinity);

/** Cuts the link. Before that, it may swallow what is sent one way or both. */
async function loseConnection(play: Play, outage: Outage) {
  const { world, dice, say } = play;
  const { wire } = world.link;
  const ways = dice.pick([[], [], ['up'], ['down'], ['up', 'down']] as const);
  if (ways.length > 0) {
    say(`the link swallows what goes ${ways.join(' and ')}`);
    wire.onSpent = () => {};
    for (const way of ways) wire.allowance[way] = 0;
    await act(play, 3);
    await letTurnsPass(play);
  }
  say('the link is cut');
  wire.cut();
  await noticed(play, outage);
}

/** Acts while offline, and then lets the client back in. */
async function endOutage(play: Play, outage: Outage) {
  const { world, dice, say } = play;
  const { link, history } = world;
  say('the client is offline');
  await act(play, 4);
  if (dice.oneIn(2)) {
    say('short timeouts pass');
    const isTicking = (call: Call) =>
      call.kind === 'request' && call.mayTimeOut && !call.isLate && !call.outcome;
    await world.until('short timeouts', () => !history.calls.some(isTicking));
  }
  const isCutAgain = world.setup.resume && dice.oneIn(5);
  say(words('the link is back', isCutAgain && 'but is cut once more in the resume handshake'));
  if (isCutAgain) {
    link.prepare = (wire) =>
      wire.server.prependListener('data', (chunk) => {
        if (!link.prepare || !chunk.includes('"token"')) return;
        link.prepare = undefined;
        wire.cut();
      });
  }
  outage.restoredAt = world.mark();
  link.up = true;
  await world.until('the client to come back', () => outage.openedAt < Infinity);
}

async function cut(play: Play) {
  const outage = beginOutage(play, 'cut');
  await loseConnection(play, outage);
  await endOutage(play, outage);
}

async function restart(play: Play) {
  const old = play.world.server;
  const outage = beginOutage(play, 'restart');
  await loseConnection(play, outage);
  await play.world.startServer();
  // Otherwise it might give notifications back over the dead link, and never know of their loss.
  await turn();
  await play.world.until('the server to notice', () =>
    [...old.peers].every(({ state }) => state !== 'open'),
  );
  void old.close({ timeout: 0 });
  await endOutage(play, outage);
}

async function shutdown(play: Play) {
  const { world, dice, say } = play;
  const old = world.server;
  await world.startServer();
  const outage = beginOutage(play, 'shutdown');
  const timeout = dice.pick([0, SHORT_TIMEOUT, LONG_CLOSE_TIMEOUT]);
  say(`close({ timeout: ${timeout} })`);
  const began = performance.now();
  // A feed that is not tracked yet never ends, so streams get little time in any case.
  void old.close({ timeout, streamTimeout: Math.min(timeout, 10) });
  await act(play, 4);
  const closed = async () => {
    await noticed(play, outage);
    await world.until('the old server to close', () => old.peers.size === 0);
  };
  await (timeout === LONG_CLOSE_TIMEOUT ? world.unhindered(closed) : closed());
  // A timer can fire a little early by this clock.
  outage.ranOutOfTime = performance.now() - began > timeout - 50;
  await endOutage(play, outage);
}

/** The client goes on to the next server while the old one, which has no time limit, is at work. */
async function handover(play: Play) {
  const { world, dice, say } = play;
  if (!world.setup.resume) return shutdown(play);
  const [old, oldWire] = [world.server, world.link.wire];
  const oldSessions = [...old.peers].map(({ id }) => id);
  await world.startServer();
  const outage = beginOutage(play, 'shutdown');
  const state = (outage.handover = { isOldLinkCut: false });
  const maybeCutOldLink = () => {
    if (!dice.oneIn(6)) return;
    say('the old link is cut');
    state.isOldLinkCut = true;
    oldWire.cut();
  };
  say('close({ timeout: Infinity })');
  void old.close({ timeout: Infinity });
  await act(play, 4);
  maybeCutOldLink();
  await noticed(play, outage);
  await endOutage(play, outage);

  await act(play, 4);
  maybeCutOldLink();
  if (dice.oneIn(2)) await dice.pick([cut, handover])(play);

  say('the old server finishes');
  // A feed that is not tracked yet never ends, so only the other calls are waited for.
  const runsOnOld = ({ kind, method, starts, outcome }: Call) =>
    kind !== 'notification' &&
    method !== 'feed' &&
    !outcome &&
    oldSessions.includes(starts.at(-1)?.session ?? '');
  await world.unhindered(() =>
    world.until('the calls on the old server', () => !world.history.calls.some(runsOnOld)),
  );
  await Promise.all([...old.peers].map((peer) => peer.close(1001)));
}

/** Those that every release can go through. */
export const PLAIN_OUTAGES: Step[] = [cut, cut, restart, shutdown, shutdown];
export const OUTAGES: Step[] = [...PLAIN_OUTAGES, handover, handover];
