// A random run that mixes the library's features, and is then judged against the docs.
//
// world.ts has the client and the servers, and steps.ts what is done with them. Both write a
// history (history.ts), in which rules.ts looks for broken promises.

import { broken, unfinished, type Violation } from './rules.js';
import { act, ACTIONS, BASIC_ACTIONS, checkpoint, Dice, OUTAGES, type Play } from './steps.js';
import { type Library, type Setup, Stuck, World } from './world.js';

export interface Run {
  seed: number;
  steps: string[];
  violations: Violation[];
}

const ROUNDS = 4;

/**
 * In ms. The library gives a resume handshake, and a closing socket, one second by the clock. A
 * process that stands still for most of that can lose a session through no fault of the library's.
 */
const LONG_STALL = 500;

/**
 * Plays one seed against `library`, inside a test. The seed fixes the steps, but not how the
 * network interleaves them, so a fault that needs a race may not show in every run.
 *
 * @param patience How long, in ms, to wait for something that must happen. Only a faulty run waits.
 */
export async function runMixed(
  library: Library,
  seed: number,
  patience = 5000,
  outages = OUTAGES,
): Promise<Run> {
  for (let triesLeft = 2; ; triesLeft--) {
    const stopWatching = watchForStalls();
    let hasStalled = false;
    const run = await playOnce(library, seed, patience, outages).finally(
      () => (hasStalled = stopWatching()),
    );
    if (run.violations.length === 0 || !hasStalled || triesLeft === 0) return run;
  }
}

/** Gives a function that stops the watch, and says whether the process stood still for long. */
function watchForStalls() {
  let [last, longest] = [performance.now(), 0];
  const look = () => {
    const now = performance.now();
    [last, longest] = [now, Math.max(longest, now - last)];
  };
  const timer = setInterval(look, 20);
  return () => (clearInterval(timer), look(), longest > LONG_STALL);
}

async function playOnce(
  library: Library,
  seed: number,
  patience: number,
  outages: typeof OUTAGES,
): Promise<Run> {
  const dice = new Dice(seed);
  const resume = !dice.oneIn(3);
  const setup: Setup = {
    resume,
    // With `authenticate`, it is the resume handshake that tells a client of a change of user.
    hook: resume && dice.oneIn(4) ? 'authenticate' : 'login',
    hasInterceptors: !dice.oneIn(3),
    pack: !dice.oneIn(4),
  };
  const world = new World(library, setup, patience);
  const steps = [JSON.stringify(setup)];
  // Each run leaves some actions out, so that the rest meet more often.
  const actions = [...BASIC_ACTIONS, ...ACTIONS.filter(() => !dice.oneIn(4))];
  const play: Play = { world, dice, actions, say: (line) => steps.push(line) };

  const violations: Violation[] = [];
  try {
    await world.start();
    for (let round = 0; round < ROUNDS; round++) {
      await act(play, 10);
      await dice.pick(outages)(play);
      if (!dice.oneIn(3)) await checkpoint(play);
    }
    violations.push(...(await finish(play)));
  } catch (error) {
    if (!(error instanceof Stuck)) throw error;
    violations.push({ kind: 'stuck', message: error.message });
  } finally {
    // Before the end of the world, which fails whatever is still open.
    violations.unshift(...broken(world.history));
    await world.stop();
  }
  return { seed, steps, violations };
}

/** Gives everything the chance to end, and returns what has not. */
async function finish(play: Play) {
  const { world } = play;
  world.release({ forGood: true });
  await checkpoint(play);
  // A feed shows a gap only with its next item, so each gets one more, however late it opens.
  world.onFeedRead = () => world.publish();
  world.publish();
  const left = () => [...unfinished(world.history)];
  await world.until('the end', () => left().length === 0).catch(() => {});
  return left();
}

/** What a failing test prints. */
export function report({ seed, steps, violations }: Run) {
  const found = violations.map(({ kind, message }) => `  ${kind}: ${message}`);
  return [`Seed ${seed}:`, ...found, 'Steps:', ...steps.map((step) => `  ${step}`)].join('\n');
}
