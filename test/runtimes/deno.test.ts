import { expect, test } from 'vitest';
import { bare, notification } from '../support/peers.js';
import { launch, run } from '../support/programs.js';
import { installed, project } from './project.js';

const deno = installed('deno/deno');
const flags = ['run', '--allow-net=127.0.0.1', '--allow-env', '--allow-read'];

test('a peer can send and close before Deno has finished the upgrade', async () => {
  const { prints, output } = launch(deno, [...flags, 'hosts/deno-upgrade.mjs'], await project());
  const port = await prints(/(?<=port )\d+/);
  for (const path of ['fetch', 'accept', 'new-peer']) {
    const { closed, frames } = await bare(`ws://127.0.0.1:${port}/${path}`);
    expect(await closed, path).toEqual({ code: 4003, reason: 'Bye' });
    expect(frames.all.map((text) => JSON.parse(text))).toEqual([notification('news', ['open'])]);
  }
  expect(output.stderr).toBe('');
});

test('a peer closes when an error ends its worker, and only then', async () => {
  expect(JSON.parse(await run(deno, [...flags, 'deno-workers.mjs'], await project()))).toEqual([
    [1006, expect.stringContaining('Module not found')],
    [1006, expect.stringContaining('Oops')],
    'alive',
  ]);
});
