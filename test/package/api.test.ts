import { join } from 'node:path';
import ts from 'typescript';
import { expect, test } from 'vitest';
import { root } from '../support/programs.js';

const entries = ['index', 'lite', 'protocol', 'server', 'redis', 'otel', 'web', 'stdio', 'react'];

test('the public API is as recorded', { timeout: 60_000 }, async () => {
  const files = entries.map((entry) => join(root, 'dist', `${entry}.d.ts`));
  const program = ts.createProgram(files, { module: ts.ModuleKind.NodeNext, types: ['node'] });
  const checker = program.getTypeChecker();
  const printer = ts.createPrinter({ removeComments: true });
  const declarations = new Map<ts.Node, string>();

  /** Records a declaration of ours, and every one that it mentions. */
  function record(found: ts.Symbol | undefined) {
    const symbol =
      found && found.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(found) : found;
    for (const declaration of symbol?.declarations ?? []) {
      const file = declaration.getSourceFile();
      const statement = ts.isVariableDeclaration(declaration)
        ? declaration.parent.parent
        : declaration;
      if (
        statement.parent !== file ||
        !file.fileName.startsWith(join(root, 'dist')) ||
        declarations.has(statement)
      )
        continue;
      declarations.set(statement, printer.printNode(ts.EmitHint.Unspecified, statement, file));
      statement.forEachChild(function visit(node) {
        if (ts.isIdentifier(node)) record(checker.getSymbolAtLocation(node));
        node.forEachChild(visit);
      });
    }
  }

  const lists = [];
  for (const [index, file] of files.entries()) {
    const exported = checker.getExportsOfModule(
      checker.getSymbolAtLocation(program.getSourceFile(file)!)!,
    );
    exported.forEach(record);
    const values = Object.keys(await import(file.replace('.d.ts', '.js')));
    const names = exported.map(
      ({ name }) => `  ${values.includes(name) ? 'value' : 'type'} ${name}`,
    );
    expect(exported.map(({ name }) => name)).toEqual(expect.arrayContaining(values));
    lists.push(`${entries[index]}:\n${names.sort().join('\n')}`);
  }
  const text = [...lists, ...[...declarations.values()].sort()].join('\n\n');
  await expect(`${text}\n`).toMatchFileSnapshot('api.snapshot.txt');
});
