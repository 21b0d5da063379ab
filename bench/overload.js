// Usage: node overload.js [--loads a,b]
// What does a load cost a second client, and the server's memory? The loads are those
// of test/load. A full run rewrites its table in docs/.

import { parseArgs } from 'node:util';
import { loads } from '../test/fixtures/overload/loads/index.js';
import { runLoad } from '../test/fixtures/overload/run.js';
import { fillIn, table } from './report.js';

const { values: flags } = parseArgs({ options: { loads: { type: 'string' } } });
const names = flags.loads?.split(',') ?? Object.keys(loads);
const unknown = names.filter((name) => !Object.hasOwn(loads, name));
if (unknown.length > 0) {
  console.error(`No such load: ${unknown.join(', ')}. There are: ${Object.keys(loads).join(', ')}`);
  process.exit(2);
}

const whole = (value) => Math.round(value).toLocaleString('en-US');

async function measure(name) {
  console.error(`Running ${name}`);
  try {
    const { calls, answered, longestWait, peakHeap, peakRss } = await runLoad(name);
    if (answered < calls)
      throw new Error(`${calls - answered} of the second client's calls failed`);
    return [longestWait, peakHeap / 1e6, peakRss / 1e6].map(whole);
  } catch (error) {
    console.error(error.message);
    process.exitCode = 1;
    return ['failed', '', ''];
  }
}

const rows = [];
for (const name of names) rows.push([loads[name].title, ...(await measure(name))]);
const overload = table(['Load', 'Longest wait, ms', 'Peak heap, MB', 'Peak RSS, MB'], rows);
console.log(overload);
if (!flags.loads) fillIn({ overload });
