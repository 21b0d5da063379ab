// The loads whose figure is a wait and not a rate, so that less is better. A link or a timer sets
// each of them, far more than the machine does, so a few trials in a row are enough.

import { contenders } from './contenders/index.js';
import { startChild } from './processes/child.js';
import { unlessStalled } from './stage.js';
import { quantiles } from './summary.js';

/** Long enough for the work at both ends to be a small part of it. */
const ROUND_TRIP_MS = 100;
const TOKEN = 'a token';
/** With one every 50 ms, the stream lasts three seconds. */
const STREAM_ITEMS = 60;

const urlOf = (child) => `ws://127.0.0.1:${child.greeting}`;

// Each of these starts its servers with `start`, and resolves to them and a `trial` that gives a figure.

async function opening(name, client, start) {
  const server = await start('server.js', name, TOKEN);
  const relay = await start('relay.js', server.greeting, ROUND_TRIP_MS / 2);
  const time = (entrance) => client.ask('timeFirstResult', { url: urlOf(entrance), token: TOKEN });
  // The first connection also compiles the code, so it is not counted, and need not be delayed.
  await time(server);
  const trial = async () => (await time(relay)) / ROUND_TRIP_MS;
  return { server, trial };
}

async function deploy(name, client, start) {
  const [old, next] = [await start('server.js', name), await start('server.js', name)];
  async function trial() {
    await client.ask('startStream', { url: urlOf(old), nextUrl: urlOf(next), count: STREAM_ITEMS });
    await old.ask('close', { timeout: 10_000 });
    return client.ask('timeCall');
  }
  return { server: next, trial };
}

export const waits = {
  opening: {
    title: 'Round trips to the first result, with login',
    setUp: opening,
    rounds: 3,
    takesPart: (name) =>
      contenders[name].role !== 'variant' && contenders[name].has.includes('login'),
  },
  deploy: {
    title: 'A new call during a deploy, with a stream open, ms',
    setUp: deploy,
    rounds: 3,
    takesPart: (name) => name === 'baseline',
  },
};

/** One trial, with servers of its own. */
async function runTrial({ setUp }, name, client, profiles) {
  const children = [];
  async function start(...args) {
    children.push(await startChild(...args));
    return children.at(-1);
  }
  const { server, trial } = await setUp(name, client, start);
  const pair = { name, processes: { server, client } };
  for (const end in pair.processes) await profiles?.start(pair, end);
  const figure = await trial();
  for (const end in pair.processes) await profiles?.stop(pair, end);
  for (const child of children.toReversed()) await child.stop();
  return figure;
}

/** The median figure of wirepeer, and of each of `names` that takes part. */
export async function measureWait(wait, names, { rounds = wait.rounds, profiles }) {
  const medians = {};
  for (const name of new Set(['wirepeer', ...names.filter(wait.takesPart)])) {
    const client = await startChild('waiting-client.js', name);
    const figures = [];
    while (figures.length < rounds) {
      figures.push(await unlessStalled(runTrial(wait, name, client, profiles), `${name}'s trial`));
    }
    await client.stop();
    [medians[name]] = quantiles(figures, 0.5);
  }
  return medians;
}
