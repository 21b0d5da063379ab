import { describe, expect, test } from 'vitest';
import { crowds } from '../fixtures/overload/loads/crowds.js';
import { patient, survive } from '../support/overload.js';

describe('under a crowd the server lives, and honest senders lose nothing', patient, () => {
  test.each(Object.keys(crowds))('%s', async (load) => {
    const { sent, answered, cuts, heldAtOnce = 0 } = await survive(load);
    expect({ answered, cuts }).toEqual({ answered: sent, cuts: [] });
    // The default for a heap of 256 MB is about 100 MiB, and each of these calls takes at least one.
    expect(heldAtOnce).toBeLessThan(100);
  });
});
