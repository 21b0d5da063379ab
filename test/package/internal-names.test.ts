import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { internalNames } from '../../build/internal-names.js';

const SOURCE = `
  interface Options { option?: { nestedOption: number } }
  export class Public { constructor(_: Options) {} publicMethod(): void {} }

  /** @crossBuild */
  interface Shared { sharedMember(named: { sharedDeeper: number }): void }
  interface Wire { onWire: { deeperOnWire: number } }
  interface Parsed { fromWire: number }
  interface Host { hostMember?(): void }
  interface Plain { plainField: number; setLater?: number }

  // It has every name, so only a use elsewhere can keep one from being renamed.
  class Internal {
    internalMethod() {} get internalGetter() { return 1 }
    option() {} nestedOption() {} publicMethod() {} sharedMember() {} sharedDeeper() {}
    onWire() {} deeperOnWire() {} fromWire() {} hostMember() {} quoted() {} inJson() {}
    byIndex() {} toFixed() {} once() {} visited() {} then() {}
  }

  const wire: Wire = { onWire: { deeperOnWire: 1 } };
  const plain: Plain = { plainField: 1 };
  let inferred;
  inferred = plain;
  inferred.setLater ??= 1;
  JSON.stringify(wire);
  (JSON.parse('{"inJson":1}') as Parsed).fromWire;
  (globalThis as Host).hostMember?.();
  'quoted' in new Internal();
  ({} as Record<string, unknown>).byIndex;
  plain.plainField.toFixed();
  addEventListener('online', () => {}, { once: true });

  interface OnlyDeclared { neverDefined?(): void }
  const open = (items: Iterable<number> & OnlyDeclared) => items.neverDefined?.();
`;

let renamed: string[];

beforeAll(() => {
  const folder = mkdtempSync(join(tmpdir(), 'wirepeer-names-'));
  const [source, visitor] = [join(folder, 'source.ts'), join(folder, 'visitor.js')];
  writeFileSync(source, SOURCE);
  writeFileSync(visitor, 'export const visit = (internal) => internal.visited();');
  renamed = [...internalNames([source], [source], [visitor])];
  return () => rmSync(folder, { recursive: true });
});

test('the browser build renames only the members that no other code can see', () => {
  expect(renamed.sort()).toEqual(['internalGetter', 'internalMethod', 'plainField', 'setLater']);
});
