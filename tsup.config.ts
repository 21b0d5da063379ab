import { existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { copyFile } from 'node:fs/promises';
import { defineConfig, type Options } from 'tsup';
import { browserPlugins } from './build/browser.js';

const portable = {
  index: 'src/index.ts',
  lite: 'src/lite.ts',
  protocol: 'src/toolkit/index.ts',
};

const entry = {
  ...portable,
  otel: 'src/otel/index.ts',
  react: 'src/react/index.ts',
  server: 'src/server/index.ts',
  web: 'src/server/web/index.ts',
  redis: 'src/redis/index.ts',
  stdio: 'src/stdio/index.ts',
};

const library: Options = {
  target: 'es2022',
  // Shared chunks give all entries one copy of each class, in CommonJS too.
  splitting: true,
  // Makes Rollup write the CommonJS. The default converter turns `?.` into slow helper calls.
  treeshake: true,
  removeNodeProtocol: false,
  // tsup sets the deprecated `baseUrl` itself.
  dts: { entry, compilerOptions: { ignoreDeprecations: '6.0' } },
};

// Not `clean`, with which the builds, running side by side, would delete each other's files.
rmSync('dist', { recursive: true, force: true });

// TypeScript loads Node's types only when told to. The entries for Node must tell it, and the
// browser's must not. tsup drops the directive, and has no hook that runs after declarations.
process.once('exit', () => {
  const files = ['server', 'stdio'].flatMap((name) => [`dist/${name}.d.ts`, `dist/${name}.d.cts`]);
  for (const file of files.filter((file) => existsSync(file))) {
    writeFileSync(file, `/// <reference types="node" />\n${readFileSync(file, 'utf8')}`);
  }
});

export default defineConfig([
  { ...library, entry: { ...entry, cli: 'src/cli/main.ts' }, format: 'esm' },
  {
    ...library,
    entry: portable,
    format: 'esm',
    outDir: 'dist/browser',
    dts: false,
    treeshake: false,
    sourcemap: true,
    noExternal: ['eventemitter3'],
    esbuildPlugins: browserPlugins(!!process.env.QUICK_BUILD),
    onSuccess: () =>
      copyFile('node_modules/eventemitter3/LICENSE', 'dist/browser/eventemitter3.LICENSE'),
  },
  {
    ...library,
    entry,
    format: 'cjs',
    // nanoid is ESM only, which `require` cannot load on every Node 20.
    noExternal: [/^nanoid/],
    onSuccess: () => copyFile('node_modules/nanoid/LICENSE', 'dist/nanoid.LICENSE'),
  },
]);
