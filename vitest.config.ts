import { availableParallelism } from 'node:os';
import { fileURLToPath } from 'node:url';
import { defineConfig, type TestProjectInlineConfiguration } from 'vitest/config';

const source = (path: string) => fileURLToPath(new URL(`src/${path}`, import.meta.url));
const built = (path: string) => fileURLToPath(new URL(`dist/${path}`, import.meta.url));

const BUILD = 'test/support/build.ts';

/** The folders of test/ that `npm test` leaves to `npm run test:all`, with their own settings. */
const slowSuites: Record<string, TestProjectInlineConfiguration['test']> = {
  cli: { globalSetup: BUILD },
  examples: { globalSetup: BUILD },
  frameworks: { globalSetup: BUILD, testTimeout: 120_000 },
  load: { globalSetup: BUILD },
  package: { globalSetup: BUILD },
  redis: { globalSetup: BUILD },
  'redis-versions': { globalSetup: BUILD },
  release: { globalSetup: [BUILD, 'test/release/install.ts'] },
  runtimes: { globalSetup: BUILD, testTimeout: 120_000 },
  toolchains: { globalSetup: BUILD, testTimeout: 300_000 },
};

const fast: TestProjectInlineConfiguration = {
  extends: true,
  test: {
    name: 'fast',
    include: ['test/**/*.test.ts'],
    exclude: Object.keys(slowSuites).map((name) => `test/${name}/**`),
    globalSetup: BUILD,
    // Many of these tests wait on other processes, so even two cores can run three files at once.
    maxWorkers: Math.max(3, availableParallelism() - 1),
    typecheck: {
      enabled: true,
      include: ['test/types/*.test-d.ts'],
      tsconfig: 'test/types/tsconfig.json',
    },
  },
};

/** The tests of the wire, of resume and of the limits run again, with packs forced on and off. */
const packModes = ['always', 'never'].map((mode): TestProjectInlineConfiguration => ({
  extends: true,
  test: {
    name: `packs-${mode}`,
    include: [
      'test/wire.test.ts',
      'test/resume/*.test.ts',
      'test/server/limits.test.ts',
      ...(mode === 'never' ? ['test/load/{resume,mixed,back-pressure}.test.ts'] : []),
    ],
    env: { PACKS: mode },
    sequence: { groupOrder: Object.keys(slowSuites).length + 1 },
  },
}));

/**
 * The tests of a client run again on dist/browser, whose members are renamed and pruned. The other
 * entries stay as they are, as in a program that is bundled for Cloudflare or Electron.
 */
const browserBuild: TestProjectInlineConfiguration = {
  extends: true,
  resolve: {
    alias: [
      { find: /^wirepeer$/, replacement: built('browser/index.js') },
      { find: /^wirepeer\/(lite|protocol)$/, replacement: built('browser/$1.js') },
    ],
  },
  test: {
    name: 'browser-build',
    include: ['test/**/*.test.ts'],
    exclude: [
      ...[...Object.keys(slowSuites), 'util'].map((name) => `test/${name}/**`),
      // The harness watches the `Outbox` of src/, and a page has no transport for `ws`.
      'test/harness.test.ts',
      'test/transport/{node-ws,write-coalescer}.test.ts',
    ],
    globalSetup: BUILD,
    env: { BROWSER_BUILD: '1' },
    sequence: { groupOrder: Object.keys(slowSuites).length + 2 },
  },
};

const slow = Object.entries(slowSuites).map(
  ([name, settings], index): TestProjectInlineConfiguration => ({
    extends: true,
    test: {
      name,
      include: [`test/${name}/**/*.test.ts`],
      // One suite at a time, so that the load tests starve no other.
      sequence: { groupOrder: index + 1 },
      ...settings,
    },
  }),
);

export default defineConfig({
  resolve: {
    alias: [
      { find: /^wirepeer$/, replacement: source('index.ts') },
      { find: /^wirepeer\/lite$/, replacement: source('lite.ts') },
      { find: /^wirepeer\/protocol$/, replacement: source('toolkit/index.ts') },
      { find: /^wirepeer\/web$/, replacement: source('server/web/index.ts') },
      { find: /^wirepeer\/(\w+)$/, replacement: source('$1/index.ts') },
    ],
  },
  test: {
    exclude: ['**/node_modules/**'],
    setupFiles: 'test/support/harness.ts',
    testTimeout: 20_000,
    hookTimeout: 60_000,
    projects: [fast, ...slow, ...packModes, browserBuild],
  },
});
