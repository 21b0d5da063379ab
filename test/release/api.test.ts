import { cpSync, readdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import ts from 'typescript';
import { describe, expect, test } from 'vitest';
import { compile } from '../support/compile.js';
import { root, scratch } from '../support/programs.js';
import { current, releases } from './builds.js';

const require = createRequire(import.meta.url);

const declarations = ts.createProgram(
  [current, ...releases].flatMap(({ files }) => Object.values(files).filter(isDeclaration)),
  { module: ts.ModuleKind.NodeNext, noLib: true, types: [] },
);

function isDeclaration(file: string) {
  return /\.d\.c?ts$/.test(file);
}

/** The names that a file exports. For a declaration file, types and values alike. */
async function exportedNames(file: string) {
  if (file.endsWith('.cjs')) return Object.keys(require(file));
  if (!isDeclaration(file)) return Object.keys(await import(pathToFileURL(file).href));
  const checker = declarations.getTypeChecker();
  const module = checker.getSymbolAtLocation(declarations.getSourceFile(file)!)!;
  return checker.getExportsOfModule(module).map(({ name }) => name);
}

describe.each(releases)('$name', (release) => {
  test('shares no class with the current build, and has its own dependencies', () => {
    expect(release.Peer).not.toBe(current.Peer);
    expect(release.RpcError).not.toBe(current.RpcError);
    const ws = createRequire(release.files['./server import default']!).resolve('ws');
    expect(ws).toContain(release.folder);
  });

  test.each(Object.keys(release.files))('the exports of %s are still there', async (key) => {
    expect(Object.keys(current.files)).toContain(key);
    const before = await exportedNames(release.files[key]!);
    const now = await exportedNames(current.files[key]!);
    expect(before).not.toEqual([]);
    const missing = before.filter((name) => !now.includes(name));
    expect(missing).toEqual([]);
  });

  test('its type tests compile against the current declarations', { timeout: 60_000 }, () => {
    const from = join(release.folder, 'test/types');
    const names = readdirSync(from).filter((name) => name.endsWith('.test-d.ts'));
    expect(names).not.toEqual([]);

    // Inside the release's folder, `wirepeer` could resolve to the release itself.
    const folder = scratch();
    symlinkSync(join(root, 'node_modules'), join(folder, 'node_modules'));
    writeFileSync(join(folder, 'package.json'), '{ "type": "module" }');
    for (const name of names) cpSync(join(from, name), join(folder, name));
    expect(compile(names.map((name) => join(folder, name)))).toEqual([]);
  });
});
