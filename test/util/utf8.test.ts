import fc from 'fast-check';
import { expect, test, vi } from 'vitest';
import { byteLength } from '../../src/util/bytes.js';

test("bytes are counted correctly without Node's Buffer", () => {
  const texts = fc.sample(fc.string({ unit: 'binary' }), { seed: 1, numRuns: 500 });
  const expected = texts.map((text) => Buffer.byteLength(text));
  vi.stubGlobal('Buffer', undefined);
  const counted = texts.map(byteLength);
  vi.unstubAllGlobals();
  expect(counted).toEqual(expected);
});
