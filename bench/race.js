// Contenders take short turns, in a new order each round, so that a slow minute hits all alike.

import { randomInt } from 'node:crypto';
import { contenders } from './contenders/index.js';
import { takeTurn } from './turn.js';

const MIN_ROUNDS = 5;
const MAX_ROUNDS = 41;
/** A rival at under half the pace of the fastest takes a turn once in this many rounds. */
const STRAGGLER_PERIOD = 4;

export function* shuffled(items) {
  for (const left = [...items]; left.length > 0;) yield left.splice(randomInt(left.length), 1)[0];
}

/**
 * Runs `load` for `rounds`, or else for its own time. `profiles`, if given, cover the turns that
 * count. Each run has its `rates` by round, with a hole for each round that it sat out. A
 * contender with several of the `pairs` uses them by turns.
 */
export async function race(load, pairs, { rounds, warmUps = load.warmUps, profiles }) {
  const runs = [...new Set(pairs.map(({ name }) => name))].map((name) => ({
    name,
    copies: pairs.filter((pair) => pair.name === name),
    peak: 0,
    rates: [],
    latencies: [],
  }));
  const end = performance.now() + load.seconds * 1000;

  const rivals = runs.filter(({ name }) => contenders[name].role === 'rival');
  const slowerThan = (share) =>
    rivals.filter(({ peak }) => peak < share * Math.max(...rivals.map((run) => run.peak)));

  for (let round = 0; round < warmUps; round++) {
    // No warm-up makes up for being this slow, and the long turns would use up the load's time.
    const hopeless = slowerThan(1 / 20);
    for (const pair of shuffled(pairs)) {
      const run = runs.find(({ name }) => name === pair.name);
      if (hopeless.includes(run)) continue;
      run.peak = Math.max(run.peak, (await takeTurn(load, pair)).rate);
    }
  }

  // A fresh server lasts for one turn, and is profiled there.
  const lasting = pairs.flatMap((pair) =>
    (load.freshServer ? ['client'] : Object.keys(pair.processes)).map((end) => [pair, end]),
  );
  for (const [pair, end] of lasting) await profiles?.start(pair, end);

  const stragglers = slowerThan(1 / 2);
  const goesOn = (round) =>
    rounds ? round < rounds : round < MIN_ROUNDS || (round < MAX_ROUNDS && performance.now() < end);

  let order;
  for (let round = 0; goesOn(round); round++) {
    // Every second round is the one before it backwards, so that nobody is early more often by luck.
    order = round % 2 === 0 ? [...shuffled(runs)] : order.toReversed();
    for (const run of order) {
      if (round % STRAGGLER_PERIOD !== 0 && stragglers.includes(run)) continue;
      const pair = run.copies[round % run.copies.length];
      const { rate, latencies } = await takeTurn(load, pair, profiles);
      run.rates[round] = rate;
      run.latencies.push(latencies);
    }
  }
  for (const [pair, end] of lasting) await profiles?.stop(pair, end);
  return runs;
}
