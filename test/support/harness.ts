// Runs around every test, and fails one that leaves a pending call, a timer or a socket behind.

import { afterEach, beforeEach, expect, vi } from 'vitest';
import { cleanUp } from './cleanup.js';
import { forgetResources, liveResources, pendingCalls } from './leaks.js';

beforeEach(forgetResources);

afterEach(async () => {
  const leaks = await pendingCalls();
  await cleanUp();
  if (vi.isFakeTimers()) {
    if (vi.getTimerCount() > 0) leaks.push(`${vi.getTimerCount()} fake timer(s)`);
    vi.useRealTimers();
  }
  vi.restoreAllMocks();
  vi.unstubAllGlobals();
  expect([...leaks, ...(await liveResources())], 'left behind').toEqual([]);
});
