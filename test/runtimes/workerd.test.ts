import { build } from 'esbuild';
import { Miniflare } from 'miniflare';
import { join } from 'node:path';
import { describe, expect, test, vi } from 'vitest';
import type { Peer } from 'wirepeer';
import { atEnd } from '../support/cleanup.js';
import { client, collect, failure } from '../support/peers.js';
import { root } from '../support/programs.js';

/** A burst, after which both ends use packs. */
async function expectEchoes(peer: Peer) {
  const params = Array.from({ length: 50 }, (_, n) => [n]);
  expect(await Promise.all(params.map((each) => peer.request('echo', each)))).toEqual(params);
}

describe.each([[[]], [['nodejs_compat']]])('workerd with the flags %j', (compatibilityFlags) => {
  /** Gives a function that connects to the object of that name. */
  async function start() {
    const { outputFiles } = await build({
      entryPoints: [join(root, 'test/runtimes/programs/hosts/objects.mjs')],
      alias: { 'wirepeer/web': './dist/web.js', wirepeer: './dist/index.js' },
      absWorkingDir: root,
      bundle: true,
      format: 'esm',
      write: false,
      logLevel: 'error',
    });
    const worker = new Miniflare({
      modules: true,
      script: outputFiles[0]!.text,
      durableObjects: { APP: 'App' },
      compatibilityDate: '2026-04-01',
      compatibilityFlags,
      host: '127.0.0.1',
      cf: false,
      handleRuntimeStdio: (stdout, stderr) => [stdout, stderr].forEach((from) => from.resume()),
    });
    atEnd(() => worker.dispose());
    const { href } = await worker.ready;
    return (name: string) => client(href + name, { reconnect: false, timeout: 10_000 });
  }

  test('an object that aborts stops no other, and is not kept', async () => {
    const dial = await start();
    const [doomed, neighbour] = [dial('doomed'), dial('neighbour')];
    await Promise.all([doomed, neighbour].map(expectEchoes));
    expect(await failure(doomed.request('abort'))).toMatchObject({ closeCode: 1006 });
    await Promise.all([neighbour, dial('doomed'), dial('new')].map(expectEchoes));
    await vi.waitUntil(async () => !(await neighbour.request('isAbortedKept')), 10_000);
  });

  test('a call with an async schema is not overtaken', async () => {
    const peer = (await start())('main');
    await expectEchoes(peer);
    const names = Array(10).fill(['late', 'prompt']).flat();
    await Promise.all(names.map((name) => peer.request(name, [])));
    expect(await peer.request('started')).toEqual(names);
  });

  test('a stream with a large window gives timers their turn', async () => {
    const window = 50_000;
    const items = await collect((await start())('main').stream('untilTimer', [], { window }));
    expect(items.length).toBeLessThan(window / 2);
  });
});
