import { createHash, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { build } from 'esbuild';
import { expect, test } from 'vitest';
import { type Peer, richValues, type Upload } from 'wirepeer';
import { chromiumPath } from '../support/browser.js';
import { atEnd } from '../support/cleanup.js';
import { events, server } from '../support/peers.js';
import { launch, root, scratch, stop } from '../support/programs.js';
import { relay } from '../support/relay.js';

const MB = 1e6;
const COUNT = 500;

setFlagsFromString('--expose-gc');
const gc: () => void = runInNewContext('gc');

function buffersHeld() {
  // The second collection waits until the first has freed its buffers.
  gc();
  gc();
  return process.memoryUsage().arrayBuffers;
}

/** Gives the peer of programs/upload-page.js. Playwright's debugger would get a copy of each frame. */
async function openPage() {
  const { outputFiles } = await build({
    entryPoints: [join(root, 'test/frameworks/programs/upload-page.js')],
    alias: { wirepeer: join(root, 'dist/browser/index.js') },
    bundle: true,
    write: false,
  });
  const http = createServer((_, response) =>
    response.setHeader('content-type', 'text/html').end(`<script>${outputFiles[0]!.text}</script>`),
  );
  await once(http.listen(0, '127.0.0.1'), 'listening');
  atEnd(() => (http.close(), http.closeAllConnections()));
  const control = await server({ server: http, values: richValues, heartbeat: false });
  const joins = events<Peer>(control, 'connection');
  const { child, done } = launch(chromiumPath!, [
    ...['--headless', '--disable-gpu', '--no-first-run', '--disable-quic', '--disable-sync'],
    ...['--disable-background-networking', '--disable-component-update'],
    '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1',
    ...['--js-flags=--expose-gc', '--enable-precise-memory-info'],
    ...(process.getuid?.() === 0 ? ['--no-sandbox'] : []),
    `--user-data-dir=${scratch()}`,
    `http://127.0.0.1:${control.port}/`,
  ]);
  // Its other processes must have left the folder before that is removed.
  atEnd(() => stop(child, 'SIGTERM').then(() => done));
  return joins.next();
}

test.skipIf(!chromiumPath)('a page uploads 500 MB through cuts, in little memory', async () => {
  // The file is this block again and again, each time with its number.
  const block = randomBytes(MB);
  const expected = createHash('sha256');
  for (let index = 0; index < COUNT; index++) {
    block.writeUInt32BE(index);
    expected.update(block);
  }

  let taken = 0;
  let mostHeld = 0;
  async function hash([file]: [Upload]) {
    const [sha, before] = [createHash('sha256'), buffersHeld()];
    let nextLook = 0;
    for await (const chunk of file) {
      sha.update(chunk);
      if ((taken += chunk.length) < nextLook) continue;
      nextLook += 100 * MB;
      // A pause, in which the page may send all that it is allowed to.
      await new Promise((resolve) => setTimeout(resolve, 500));
      mostHeld = Math.max(mostHeld, buffersHeld() - before);
    }
    return sha.digest('hex');
  }
  const methods = { hash, taken: () => taken };
  const started = await server({ values: richValues, methods, origins: () => true });
  const link = await relay(started.port);
  link.prepare = (wire) => (wire.allowance.up = 110 * MB);

  const page = await openPage();
  const params = { url: link.url, block, count: COUNT };
  const seen: any = await page.request('send', params, { timeout: Infinity });
  expect(seen.sum).toBe(expected.digest('hex'));
  expect(seen.resumes).toBeGreaterThanOrEqual(4);
  expect(seen.progress.length).toBeGreaterThan(10);
  expect(seen.progress).toEqual([...new Set<number>(seen.progress)].sort((a, b) => a - b));
  expect(seen.progress.at(-1)).toBe(COUNT * MB);
  expect(mostHeld).toBeLessThan(64 * MB);
  expect(seen.mostHeld).toBeGreaterThan(MB / 4);
  expect(seen.mostHeld).toBeLessThan(64 * MB);
  // Twice the 8 MiB that may be sent ahead of the handler, and room to spare.
  expect(seen.mostAhead).toBeLessThan(26 * MB);
});
