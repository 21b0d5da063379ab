import { build } from 'esbuild';
import { ESLint } from 'eslint';
import { gzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { root } from '../support/programs.js';

function bundle(contents: string) {
  return build({
    stdin: { contents, resolveDir: root },
    bundle: true,
    minify: true,
    format: 'esm',
    platform: 'browser',
    external: ['react'],
    metafile: true,
    write: false,
    logLevel: 'error',
  });
}

test.each([
  "export * from 'wirepeer'; export * as protocol from 'wirepeer/protocol'",
  "console.log(require('wirepeer'))",
])('a browser bundle needs no ws, built-in or polyfill: %s', async (contents) => {
  const { metafile, outputFiles } = await bundle(contents);
  expect(Object.keys(metafile.inputs).filter((path) => path.includes('/ws/'))).toEqual([]);
  expect(Object.values(metafile.outputs)[0]!.imports).toEqual([]);
  expect(outputFiles[0]!.text).not.toMatch(/[^.\w](process|Buffer)\.\w/);
});

test.each([
  ['wirepeer', 36_000],
  ['wirepeer/lite', 25_600],
])('the connect of %s is at most %i bytes, minified and gzipped', async (entry, budget) => {
  const { outputFiles } = await bundle(`export { connect } from '${entry}'`);
  const size = gzipSync(outputFiles[0]!.contents, { level: 9 }).length;
  expect(size).toBeLessThanOrEqual(budget);
});

test('wirepeer/react adds at most 6,500 bytes to connect, and so no second peer', async () => {
  const sizeWith = async (more: string) => {
    const { outputFiles } = await bundle(`export { connect } from 'wirepeer'; ${more}`);
    return gzipSync(outputFiles[0]!.contents, { level: 9 }).length;
  };
  const added = (await sizeWith("export * from 'wirepeer/react'")) - (await sizeWith(''));
  expect(added).toBeLessThanOrEqual(6500);
});

test.each(['index', 'lite', 'protocol'])(
  'the classes and functions of browser/%s.js keep their names',
  async (entry) => {
    async function namesIn(folder: string) {
      const exports: Record<string, { name?: string }> = await import(
        `${root}/${folder}/${entry}.js`
      );
      return new Map(Object.entries(exports).map(([key, { name }]) => [key, name]));
    }
    expect(await namesIn('dist/browser')).toEqual(await namesIn('dist'));
  },
);

test('a bundle holds richValues only if it imports it', async () => {
  const holdsIt = async (names: string) =>
    (await bundle(`export { ${names} } from 'wirepeer'`)).outputFiles[0]!.text.includes(
      'rpc.types',
    );
  expect([await holdsIt('connect'), await holdsIt('connect, richValues')]).toEqual([false, true]);
});

test('a bundle of connect alone holds no uploads', async () => {
  const holdsThem = async (names: string) =>
    (await bundle(`export { ${names} } from 'wirepeer'`)).outputFiles[0]!.text.includes(
      'rpc.upload',
    );
  expect([await holdsThem('connect'), await holdsThem('connect, richValues')]).toEqual([
    false,
    true,
  ]);
});

test('wirepeer/lite holds no extension', async () => {
  const text = async (entry: string) =>
    (await bundle(`export { connect } from '${entry}'`)).outputFiles[0]!.text;
  const [full, lite] = await Promise.all([text('wirepeer'), text('wirepeer/lite')]);
  for (const name of ['rpc.stream.credit', 'rpc.ack', 'onGap']) {
    expect([full.includes(name), lite.includes(name)], name).toEqual([true, false]);
  }
});

test('the linter holds imports to the layers', { timeout: 120_000 }, async () => {
  // The first import also closes a cycle, which another rule reports.
  const eslint = new ESLint({ cwd: root, ruleFilter: ({ ruleId }) => !ruleId.includes('cycle') });
  const code = "import '../server/index.js';\nimport 'node:fs';\nimport '../protocol/values.js';\n";
  const [report] = await eslint.lintText(code, { filePath: 'src/peer/peer.ts' });
  expect(report!.messages.map(({ line, ruleId }) => [line, ruleId])).toEqual([
    [1, 'no-restricted-imports'],
    [2, 'no-restricted-imports'],
  ]);
});
