// Usage: [BASELINE=other/dist] node run.js [--loads a,b] [--only a,b] [--rounds N] [--warm-ups N]
// [--profile DIR]
// Races the build in dist/ against its rivals, as bench/README.md describes. A run with no
// options and no BASELINE rewrites results.json, and the figures in the docs and both READMEs.

import { constants, cpus, totalmem } from 'node:os';
import { chromiumVersion } from './browser/chromium.js';
import { installBuilds } from './builds.js';
import { readFlags } from './flags.js';
import { heapPerConnection } from './heap.js';
import { entrants, loads } from './loads.js';
import { createProfiles } from './profiles.js';
import { publish } from './publish.js';
import { race, shuffled } from './race.js';
import { Stage } from './stage.js';
import { summarize } from './summary.js';
import { tables } from './tables.js';
import { measureWait, waits } from './waits.js';

/**
 * Two processes that run the same code can differ for as long as they live, as in the size that V8
 * gives their heaps, and more rounds do not even that out. Two builds are often only a few percent
 * apart, so a race between them spreads each contender over several pairs of processes.
 */
const COPIES = process.env.BASELINE ? 3 : 1;

const { keys, names, rounds, warmUps, profile, isFullRun } = readFlags();
const raced = keys.filter((key) => key in loads);

// Dying of a signal would skip the `exit` listeners, which end Chromium and the other processes.
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) {
  process.on(signal, () => process.exit(128 + constants.signals[signal]));
}

function describeMachine() {
  const inPage = raced.some((key) => loads[key].place === 'chromium');
  return [
    `${cpus().length} cores of ${cpus()[0].model}`,
    `${Math.round(totalmem() / 2 ** 30)} GiB`,
    process.platform,
    `Node ${process.versions.node}`,
    ...(inPage ? [`Chromium ${chromiumVersion()}`] : []),
  ].join(', ');
}

const profilesOf = (key) => (profile ? createProfiles(profile, key) : undefined);

async function runLoad(key, stage) {
  const pairs = [];
  for (let copy = 0; copy < (loads[key].freshServer ? 1 : COPIES); copy++) {
    for (const name of shuffled(entrants(loads[key], names)))
      pairs.push(await stage.pair(name, copy));
  }
  const profiles = profilesOf(key);
  const runs = await race(loads[key], pairs, { rounds, warmUps, profiles });
  profiles?.save();
  return summarize(loads[key], runs);
}

const announce = (key) => console.error(`${Math.round(process.uptime())} s: running ${key}`);

installBuilds();
const results = { machine: describeMachine(), loads: {}, waits: {}, heap: {} };

let stage;
for (const key of raced) {
  announce(key);
  if (stage?.place !== loads[key].place || stage.clients !== loads[key].clients) {
    await stage?.close();
    stage = new Stage(loads[key]);
  }
  results.loads[key] = await runLoad(key, stage);
}
await stage?.close();

for (const key of keys.filter((key) => key in waits)) {
  announce(key);
  const profiles = profilesOf(key);
  results.waits[key] = await measureWait(waits[key], names, { rounds, profiles });
  profiles?.save();
}

if (keys.includes('heap')) {
  announce('heap');
  for (const name of new Set(['wirepeer', ...names, 'bare ws'])) {
    results.heap[name] = await heapPerConnection(name);
  }
}

console.log(Object.values(tables(results)).filter(Boolean).join('\n\n'));
if (isFullRun) publish(results);
