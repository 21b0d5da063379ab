// Random runs that mix features. test/support/mixed/run.ts says how they work.
//
// For other seeds:  MIXED_SEEDS=1-5000 npx vitest run --project fast test/mixed-features.test.ts
// For just one:     MIXED_SEEDS=17 …

import { expect, test } from 'vitest';
import { connect, tracked } from 'wirepeer';
import { serve } from 'wirepeer/server';
import { report, runMixed } from './support/mixed/run.js';

const range = process.env.MIXED_SEEDS ?? '1-40';
if (!/^\d+(-\d+)?$/.test(range)) throw new Error('MIXED_SEEDS must be like 17, or like 1-5000');
const [first, last = first] = range.split('-').map(Number) as [number, number?];
const seeds = Array.from({ length: last - first + 1 }, (_, place) => first + place);

test.each(seeds)(
  'features that are mixed by seed %i keep their promises',
  { timeout: 60_000 },
  async (seed) => {
    const run = await runMixed({ connect, serve, tracked }, seed);
    if (run.violations.length > 0) expect.fail(report(run));
  },
);
