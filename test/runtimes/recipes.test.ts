// Runs the programs of the README, the recipes and the pages on uploads and testing, as they are written.

import { randomBytes } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { blocksOf, folderWithPackages } from '../support/docs.js';
import { client, events } from '../support/peers.js';
import { freePort, launch, listening, run } from '../support/programs.js';

async function programsOf(page: string) {
  const [cwd, port] = [folderWithPackages(), await freePort()];
  const write = (file: string, code: string) => writeFileSync(join(cwd, file), code);
  write('package.json', '{ "type": "module" }');
  for (const { file, code } of blocksOf(page))
    if (file) write(file, code.replace('8080', `${port}`));
  return {
    cwd,
    port,
    write,
    run: (file: string) => run('node', ['--import', 'tsx', file], { cwd }),
    async start(file: string) {
      const started = launch('node', ['--import', 'tsx', file], { cwd });
      await listening(port);
      return started;
    },
  };
}

test("the README's page calls its server, and is called back", async () => {
  const { start, write, run } = await programsOf('README.md');
  await start('server.ts');
  write(
    'run.ts',
    `globalThis.confirm = (text) => (console.log(text), true); await import('./page.js'); process.exit();`,
  );
  expect(await run('run.ts')).toBe('Remove notes.txt?\nRemoved\n');
});

test.each(['with-fastify.ts', 'with-hono.ts'])(
  '%s serves both, and exits on SIGTERM',
  async (file) => {
    const { start, port } = await programsOf('docs/recipes.md');
    const { child, done } = await start(file);
    const peer = client(`ws://127.0.0.1:${port}/rpc`, { reconnect: false });
    expect(await peer.request('now')).toBeTypeOf('number');
    expect(await (await fetch(`http://127.0.0.1:${port}/health`)).text()).toBe('ok');
    child.kill('SIGTERM');
    expect(await events(peer, 'close').next()).toMatchObject({ code: 1001 });
    expect(await done).toMatchObject({ code: 0, stderr: '' });
  },
);

test('a file larger than any message is uploaded whole', async () => {
  const { start, write, run, cwd } = await programsOf('docs/uploads.md');
  const bytes = randomBytes(25_000_000);
  writeFileSync(join(cwd, 'source'), bytes);
  await start('upload-server.ts');
  write(
    'run.ts',
    `import { openAsBlob } from 'node:fs'; import { peer, upload } from './upload-page.js';
    console.log(await upload(await openAsBlob('source'))); await peer.close();`,
  );
  expect(readFileSync(join(cwd, (await run('run.ts')).trim())).equals(bytes)).toBe(true);
});

test('only a call with a key is retried, and each attempt has the same key', async () => {
  const { write, run } = await programsOf('docs/recipes.md');
  write(
    'run.ts',
    `import { Peer, socketPair } from 'wirepeer'; import { retry } from './retry.js';
    const [left, right] = socketPair();
    const keys = [];
    new Peer(left, { methods: { place: (_, { attributes }) => keys.push(attributes.idempotencyKey) < 3 && new Promise(() => {}) } });
    const peer = new Peer(right, { interceptors: [retry], timeout: 20 });
    await peer.request('place').catch(() => {});
    await peer.request('place', [], { attributes: { idempotencyKey: 'k' } });
    console.log(JSON.stringify(keys));`,
  );
  expect(await run('run.ts')).toBe('[null,"k","k"]\n');
});

test.each(['whoami.test.ts', 'reconnect.test.ts'])('%s passes', async (file) => {
  expect(await (await programsOf('docs/testing.md')).run(file)).toMatch(/pass 1\n.*fail 0/);
});
