// Usage: node overload.js [--loads a,b]
// What does a load cost a second client, and the server's memory? The loads are those
// of test/load. A full run rewrites its table in bench/README.md, and its peaks in docs/.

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
    return [longestWait, peakHeap / 1e6, peakRss / 1e6];
  } catch (error) {
    console.error(error.message);
    process.exitCode = 1;
    return undefined;
  }
}

/** The worst figure of each column, in a sentence. */
function peaks(results) {
  const passed = results.filter(Boolean);
  const failed = results.length - passed.length;
  const [wait, heap, rss] = [0, 1, 2].map((column) =>
    whole(Math.max(...passed.map((figures) => figures[column]))),
  );
  return (
    `Over ${passed.length} such loads, the other client waited at most ${wait} ms. ` +
    `The heap peaked at ${heap} MB, and RSS at ${rss} MB.${failed ? ` Another ${failed} failed.` : ''}`
  );
}

const results = [];
for (const name of names) results.push(await measure(name));
const rows = names.map((name, index) => [
  loads[name].title,
  ...(results[index]?.map(whole) ?? ['failed', '', '']),
]);
const overload = table(['Load', 'Longest wait, ms', 'Peak heap, MB', 'Peak RSS, MB'], rows);
console.log(overload);
if (!flags.loads) fillIn({ overload, peaks: peaks(results) });
