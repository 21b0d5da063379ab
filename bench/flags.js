// The command line of run.js.

import { parseArgs } from 'node:util';
import { contenders } from './contenders/index.js';
import { loads } from './loads.js';
import { waits } from './waits.js';

function refuse(message) {
  console.error(message);
  process.exit(2);
}

/** Those of `all` that `list` names. A comma before a space is part of a name. */
function pick(kind, list, all) {
  const given = list?.split(/,(?! )/) ?? all;
  const unknown = given.filter((name) => !all.includes(name));
  if (unknown.length > 0) {
    refuse(`No such ${kind}: ${unknown.join('; ')}. There are: ${all.join('; ')}`);
  }
  return all.filter((name) => given.includes(name));
}

function parse() {
  const text = { type: 'string' };
  try {
    return parseArgs({
      options: { loads: text, only: text, rounds: text, 'warm-ups': text, profile: text },
    }).values;
  } catch (error) {
    refuse(
      `${error.message}\nThe options are --loads, --only, --rounds, --warm-ups and --profile.`,
    );
  }
}

export function readFlags() {
  const values = parse();
  for (const flag of ['rounds', 'warm-ups']) {
    if (!/^[1-9]\d*$/.test(values[flag] ?? '1')) refuse(`--${flag} must be a whole number above 0`);
  }
  return {
    keys: pick('load', values.loads, [...Object.keys(loads), ...Object.keys(waits), 'heap']),
    names: pick('contender', values.only, Object.keys(contenders)),
    rounds: values.rounds && Number(values.rounds),
    warmUps: values['warm-ups'] && Number(values['warm-ups']),
    profile: values.profile,
    isFullRun: Object.keys(values).length === 0 && !process.env.BASELINE,
  };
}
