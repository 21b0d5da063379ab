import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { build, type BuildOptions } from 'esbuild';
import { expect, test } from 'vitest';
import { read } from '../support/docs.js';
import { installInto, pack } from '../support/package.js';
import { launch, scratch } from '../support/programs.js';

const CALL = `
  import { connect } from 'wirepeer';
  import { serve } from 'wirepeer/server';
  const server = await serve({ port: 0, methods: { ping: () => 'pong' } });
  console.log(await connect(server.url, { reconnect: false }).request('ping'));
  await server.close();`;

/** Gives a function that bundles a program for Node as ESM, and runs it. */
async function bundler() {
  const cwd = await installInto(scratch(), await pack());
  writeFileSync(join(cwd, 'empty.cjs'), '');
  return async (contents: string, options: BuildOptions, env = {}) => {
    await build({
      stdin: { contents, resolveDir: cwd },
      absWorkingDir: cwd,
      outfile: 'out.mjs',
      bundle: true,
      format: 'esm',
      platform: 'node',
      logLevel: 'error',
      ...options,
    });
    return launch('node', ['out.mjs'], { cwd, env: { ...process.env, ...env } }).done;
  };
}

const banner = { js: /--banner:js="(.*?)"/.exec(read('docs/troubleshooting.md'))![1]! };
const PONG = { code: 0, stdout: 'pong\n' };

test('either cure for "Dynamic require" in the troubleshooting page works', async () => {
  const run = await bundler();
  expect((await run(CALL, {})).stderr).toContain('Dynamic require of');
  expect(await run(CALL, { banner })).toMatchObject(PONG);
  expect(await run(CALL, { external: ['ws', 'isomorphic-ws'] })).toMatchObject(PONG);
});

test('with an empty bufferutil, connect and serve name the setting, and that cures it', async () => {
  const run = await bundler();
  const options = { banner, alias: { bufferutil: './empty.cjs' } };
  const dial =
    "import { connect } from 'wirepeer'; connect('ws://127.0.0.1:0', { reconnect: false });";
  for (const program of [CALL, dial])
    expect((await run(program, options)).stderr).toMatch(/^TypeError: .*serverExternalPackages/m);
  expect(await run(CALL, options, { WS_NO_BUFFER_UTIL: '1' })).toMatchObject(PONG);
});
