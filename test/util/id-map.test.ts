import fc from 'fast-check';
import { expect, test } from 'vitest';
import { IdMap } from '../../src/util/collections.js';

test('a table behaves as a Map does, for keys that share a slot too', () => {
  const key = fc.constantFrom(0, 1, 256, 257, 513, -255, 1.5, 2 ** 53, '1', '', null);
  fc.assert(
    fc.property(fc.array(key, { maxLength: 2000, size: 'max' }), (keys) => {
      const [table, map] = [new IdMap(), new Map()];
      keys.forEach((key, value) => {
        expect([table.get(key), table.delete(key, 'another')]).toEqual([map.get(key), false]);
        if (table.delete(key, map.get(key) ?? -1)) map.delete(key);
        else table.add(key, map.set(key, value).get(key));
      });
      expect([table.size, new Set(table.values())]).toEqual([map.size, new Set(map.values())]);
    }),
    { seed: 3, numRuns: 20 },
  );
});
