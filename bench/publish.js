import { writeFileSync } from 'node:fs';
import { chart } from './chart.js';
import { fillIn } from './report.js';
import { headline, sentences, tables } from './tables.js';

/** Writes the results of a full run to every file that shows them. */
export function publish(results) {
  writeFileSync(new URL('results.json', import.meta.url), `${JSON.stringify(results, null, 2)}\n`);
  writeFileSync(new URL('../docs/performance.svg', import.meta.url), chart(results));
  fillIn({ ...tables(results), ...sentences(results) });
  fillIn({ headline: headline(results) }, 'README.md');
}
