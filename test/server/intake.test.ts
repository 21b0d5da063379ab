import { expect, test } from 'vitest';
import { DEFAULT_LIMITS } from '../../src/protocol/limits.js';
import { Intake } from '../../src/server/intake.js';

const MIB = 2 ** 20;

test('a large message is not passed over for ever by smaller ones', async () => {
  const intake = new Intake(4 * MIB, DEFAULT_LIMITS);
  const granted: string[] = [];
  async function claim(name: string, bytes: number) {
    const inlet = { resumeReading: () => void granted.push(name), evict() {} };
    intake.reserve(inlet, bytes);
    await Promise.resolve();
    return inlet;
  }
  const first = await claim('first', MIB / 4);
  const large = await claim('large', 2 * MIB);
  const later = await claim('later', MIB / 4);
  expect(granted).toEqual(['first', 'later']);

  intake.release(first);
  await Promise.resolve();
  expect(granted).toEqual(['first', 'later', 'large']);
  for (const inlet of [large, later]) intake.release(inlet);
});
