import { expect, test } from 'vitest';
import { runMixed } from '../support/mixed/run.js';
import { PLAIN_OUTAGES } from '../support/mixed/steps.js';
import { late } from './builds.js';

// A random test that passes shows little, unless it can fail. Late 0.1.0 has these faults.
test.each([
  ['dropped-notification', 47],
  ['wrong-user', 4],
  ['gap', 44],
  ['never-sent', 24],
])('the test of mixed features finds the fault "%s" in late 0.1.0', async (kind, seed) => {
  const { connect, tracked } = await late.importEntry('.');
  const { serve } = await late.importEntry('./server');
  const { violations } = await runMixed({ connect, serve, tracked }, seed, 500, PLAIN_OUTAGES);
  expect(violations.map((violation) => violation.kind)).toContain(kind);
});
