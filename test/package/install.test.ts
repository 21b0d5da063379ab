import { cpSync, existsSync, mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { describe, expect, test } from 'vitest';
import { installInto, pack } from '../support/package.js';
import { root, run, scratch } from '../support/programs.js';

const program = `
async function main() {
  const server = await serve({
    port: 0,
    methods: {
      greet: async (_, { peer }) => 'Hello, ' + (await peer.request('name')),
      refuse() { throw new protocol.RpcError(4001, 'No'); },
    },
  });
  const peer = connect(server.url, { methods: { name: () => 'world' } });
  const error = await peer.request('refuse').catch((error) => error);
  console.log(await peer.request('greet'), error.code, error instanceof protocol.RpcError, RpcError === protocol.RpcError);
  await peer.close();
  await server.close();
  setTimeout(() => process.exit(9), 1000).unref();
}
main();`;

const scripts = {
  'esm.mjs': `import { connect, RpcError } from 'wirepeer';
    import * as protocol from 'wirepeer/protocol';
    import { serve } from 'wirepeer/server';${program}`,
  'cjs.cjs': `const { connect, RpcError } = require('wirepeer');
    const protocol = require('wirepeer/protocol');
    const { serve } = require('wirepeer/server');${program}`,
};

/** A script that anything holds open for a second after closing exits with 9. */
async function expectBothFormatsToWork(folder: string) {
  for (const [name, code] of Object.entries(scripts)) {
    writeFileSync(join(folder, name), code);
    const output = await run('node', ['--no-experimental-require-module', name], { cwd: folder });
    expect(output, name).toBe('Hello, world 4001 true true\n');
  }
}

describe('the package', { timeout: 300_000 }, () => {
  test('installs from its tarball, and works from ESM and CommonJS', async () => {
    const folder = await installInto(scratch(), await pack());
    await expectBothFormatsToWork(folder);
    expect(await run('node_modules/.bin/wirepeer', ['--version'], { cwd: folder })).toMatch(
      /^\d+\.\d+\.\d+\n$/,
    );
    const across = `import('wirepeer').then(({ RpcError }) =>
      console.log(new (require('wirepeer').RpcError)(1, '') instanceof RpcError))`;
    expect(await run('node', ['-e', across], { cwd: folder })).toBe('true\n');

    // All of the above has run without React.
    expect(existsSync(join(folder, 'node_modules/react'))).toBe(false);
    for (const name of ['react', 'react-dom'])
      symlinkSync(join(root, 'node_modules', name), join(folder, 'node_modules', name));
    const render = `const { createElement } = require('react');
      const { Provider, useStatus } = require('wirepeer/react').createHooks();
      const page = createElement(Provider, { connect() {} }, createElement(() => useStatus().state));
      console.log(require('react-dom/server').renderToString(page))`;
    const flags = ['--no-experimental-require-module', '-e'];
    expect(await run('node', [...flags, render], { cwd: folder })).toBe('connecting\n');
  });

  test.each(['mts', 'cts'])(
    'a strict project can export what it infers, from .%s',
    async (extension) => {
      const cwd = await installInto(scratch(), await pack());
      for (const name of ['zod', '@types'])
        symlinkSync(join(root, 'node_modules', name), join(cwd, 'node_modules', name));
      writeFileSync(
        join(cwd, `api.${extension}`),
        `import { connect, method } from 'wirepeer';
      import { parseRequest } from 'wirepeer/protocol';
      import { serve } from 'wirepeer/server';
      import { z } from 'zod';
      export const methods = {
        hi: method({ params: z.object({ n: z.string() }), positional: ['n'] }, ({ n }) => n),
        ticks: method({ result: z.number() }, async function* () { yield 1; }),
      };
      export const peer = connect<typeof methods>('ws://127.0.0.1');
      export const { remote } = peer;
      export const batch = peer.batch().request('hi', ['a']);
      export const plain = connect('ws://127.0.0.1').remote;
      export const parsed = parseRequest('');
      export const parts = serve({ port: 0, methods }).then((s) => [s, s.peer(''), s.room('')] as const);`,
      );
      const flags = '--strict --declaration --emitDeclarationOnly --module node16 --target es2022';
      expect(
        await run(join(root, 'node_modules/.bin/tsc'), [...flags.split(' '), `api.${extension}`], {
          cwd,
        }),
      ).toBe('');
    },
  );

  test('installs from a git URL', async () => {
    // The working tree as it is now, committed or not.
    const checkout = join(scratch(), 'wirepeer');
    mkdirSync(checkout);
    const files = await run('git', ['ls-files', '-coz', '--exclude-standard']);
    const deleted = (await run('git', ['ls-files', '-dz'])).split('\0');
    for (const file of files.split('\0').filter((file) => !deleted.includes(file))) {
      cpSync(join(root, file), join(checkout, file));
    }
    const identity = ['-c', 'user.name=test', '-c', 'user.email=test@example.invalid'];
    for (const step of [['init'], ['add', '.'], [...identity, 'commit', '-m', 'Snapshot']]) {
      await run('git', step, { cwd: checkout });
    }
    await expectBothFormatsToWork(await installInto(scratch(), `git+${pathToFileURL(checkout)}`));
  });

  test('is clean under publint and attw', async () => {
    const tarball = await pack();
    expect(await run('npx', ['publint', 'run', tarball, '--strict'])).toContain('All good');
    expect(await run('npx', ['attw', tarball])).toContain('No problems found');
  });
});
