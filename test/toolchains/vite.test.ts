import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { browser, chromiumPath } from '../support/browser.js';
import { blocksOf } from '../support/docs.js';
import { installInto, pack } from '../support/package.js';
import { server } from '../support/peers.js';
import { freePort, launch, listening, root, scratch } from '../support/programs.js';

/** It accepts the update, as a component that imports the peer does. */
const MAIN = `
  import { peer, save } from './peer.ts';
  import.meta.hot.accept();
  peer.ready().then(() => (window.saves = [...(window.saves ?? []), save]));`;

test.skipIf(!chromiumPath)(
  'the recipe for Vite keeps one connection through three saves',
  async () => {
    const cwd = await installInto(scratch(), await pack());
    const write = (file: string, text: string) => writeFileSync(join(cwd, file), text);
    const { code } = blocksOf('docs/recipes.md').find(({ file }) => file === 'peer.ts')!;
    const save = (count: number) => write('peer.ts', `${code}export const save = ${count};`);
    const [{ url, peers }, port] = [await server(), await freePort()];
    const config = {
      server: { host: '127.0.0.1', port, proxy: { '/rpc': { target: url, ws: true } } },
    };
    write('vite.config.mjs', `export default ${JSON.stringify(config)};`);
    write('index.html', '<script type="module" src="/main.js"></script>');
    write('main.js', MAIN);
    save(0);
    launch('node', [join(root, 'node_modules/vite/bin/vite.js')], { cwd });
    await listening(port);

    const page = await (await browser()).open(`http://127.0.0.1:${port}`);
    for (const count of [0, 1, 2, 3]) {
      if (count > 0) save(count);
      await page.waitForFunction(`window.saves?.includes(${count})`);
    }
    // The page has not been loaded again, which would also have closed the earlier connections.
    expect(await page.evaluate('saves[0]')).toBe(0);
    await vi.waitFor(() => expect(peers.size).toBe(1), 10_000);
  },
);
