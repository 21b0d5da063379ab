import { symlinkSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { read } from '../support/docs.js';
import { installInto, pack } from '../support/package.js';
import { launch, root, scratch } from '../support/programs.js';

const require = createRequire(import.meta.url);

const PROGRAM = `
  import { type AsJson, connect, method } from 'wirepeer';
  import 'wirepeer/lite';
  import 'wirepeer/otel';
  import 'wirepeer/protocol';
  import 'wirepeer/redis';
  import { serve } from 'wirepeer/server';
  import 'wirepeer/stdio';
  import 'wirepeer/web';

  const methods = {
    add: ([a, b]: [number, number]) => a + b,
    clock: { now: method({}, () => new Date()), async *ticks() { yield 1; } },
  };

  export async function main(signal?: AbortSignal) {
    const { url } = await serve({ port: 0, host: process.env.HOST, limits: { maxBatch: undefined }, methods });
    const peer = connect<AsJson<typeof methods>>(url);
    (await peer.request('add', [1, 2], { signal })) satisfies number;
    (await peer.remote.clock.now()) satisfies string;
    for await (const tick of peer.stream('clock.ticks', undefined, { signal })) tick satisfies number;
    // @ts-expect-error wrong params
    await peer.request('add', ['1', 2]);
  }`;

test('the README names the least TypeScript that is tested', () => {
  const { versionMajorMinor } = require('least-typescript');
  expect(read('README.md')).toContain(`TypeScript ${versionMajorMinor} or later`);
});

test.each(['least-typescript', 'typescript'])(
  '%s compiles every declaration, for ES2021 and with exact optional types',
  async (name) => {
    const cwd = await installInto(scratch(), await pack());
    const nodeTypes = name === 'typescript' ? root : join(root, 'test/toolchains');
    symlinkSync(join(nodeTypes, 'node_modules/@types'), join(cwd, 'node_modules/@types'));
    const files = ['esm.mts', 'cjs.cts'];
    for (const file of files) writeFileSync(join(cwd, file), PROGRAM);
    const flags = '--strict --exactOptionalPropertyTypes --noEmit --module node16 --target es2021';
    const tsc = [require.resolve(`${name}/bin/tsc`), ...flags.split(' '), '--types', 'node'];
    expect(await launch('node', [...tsc, ...files], { cwd }).done).toMatchObject({
      code: 0,
      stdout: '',
    });
  },
);
