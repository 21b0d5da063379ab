import { symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { browser, chromiumPath } from '../support/browser.js';
import { installInto, pack } from '../support/package.js';
import { never, server } from '../support/peers.js';
import { freePort, launch, listening, root, scratch } from '../support/programs.js';

/** Each is written with the number of its save, which the page then shows. */
const MODULES: Record<string, (save: number) => string> = {
  'Feed.jsx': (save) => `
    import { hooksSave, useHandler, useRequests, useStream } from './hooks.js';
    export function Feed({ rootSave }) {
      const { data } = useStream('feed', [], { reduce: (all, item) => [...all, item], initial: [] });
      useRequests('approve');
      useHandler('saves', () => [${save}, rootSave, hooksSave]);
      return <p>{[${save}, rootSave, hooksSave].join()}: {data.join()}</p>;
    }`,
  'Root.jsx': (save) => `
    import { connect } from 'wirepeer';
    import { Feed } from './Feed.jsx';
    import { Provider } from './hooks.js';
    export function Root() {
      return <Provider connect={() => connect('/rpc')}><Feed rootSave={${save}} /></Provider>;
    }`,
  'hooks.js': (save) => `
    import { createHooks } from 'wirepeer/react';
    export const { Provider, useHandler, useRequests, useStream } = createHooks();
    export const hooksSave = ${save};`,
};

const MAIN = `
  import { StrictMode } from 'react';
  import { createRoot } from 'react-dom/client';
  import { Root } from './Root.jsx';
  createRoot(document.querySelector('div')).render(<StrictMode><Root /></StrictMode>);`;

test.runIf(chromiumPath)(
  "Vite's Fast Refresh leaves one connection and one stream, whichever module is saved",
  async () => {
    const cwd = await installInto(scratch(), await pack());
    const partners = join(root, 'test/frameworks/node_modules');
    symlinkSync(join(partners, '@vitejs'), join(cwd, 'node_modules/@vitejs'));
    for (const name of ['react', 'react-dom'])
      symlinkSync(join(root, 'node_modules', name), join(cwd, 'node_modules', name));

    const count = { dials: 0, openStreams: 0 };
    async function* feed(_: unknown, { signal }: { signal: AbortSignal }) {
      count.openStreams++;
      signal.addEventListener('abort', () => count.openStreams--);
      yield* ['a', 'b'];
      await never();
    }
    const [started, port] = [await server({ methods: { feed } }), await freePort()];
    started.on('connection', () => count.dials++);

    const write = (file: string, text: string) => writeFileSync(join(cwd, file), text);
    const proxy = { '/rpc': { target: started.url, ws: true } };
    write(
      'vite.config.mjs',
      `import react from '@vitejs/plugin-react';
      export default { plugins: [react()], server: ${JSON.stringify({ host: '127.0.0.1', port, proxy })} };`,
    );
    write('index.html', '<div></div><script type="module" src="/main.jsx"></script>');
    write('main.jsx', MAIN);
    for (const [file, code] of Object.entries(MODULES)) write(file, code(0));
    launch('node', [join(partners, 'vite/bin/vite.js')], { cwd });
    await listening(port);

    const { open, errors } = await browser();
    const page = await open(`http://127.0.0.1:${port}`);
    const saves = [0, 0, 0];
    async function expectOneOfEach() {
      await page.getByText(`${saves}: a,b`, { exact: true }).waitFor();
      await vi.waitFor(
        () => expect([started.peers.size, count.openStreams]).toEqual([1, 1]),
        10_000,
      );
      expect(await [...started.peers][0]!.request('saves')).toEqual(saves);
    }
    await expectOneOfEach();
    await page.evaluate('window.isSamePage = true');

    for (const [index, [file, code]] of Object.entries(MODULES).entries()) {
      for (const save of [1, 2, 3]) {
        write(file, code((saves[index] = save)));
        await expectOneOfEach();
        // New hooks have a new Provider, which takes the place of the old one.
        expect(count.dials).toBe(file === 'hooks.js' ? 1 + save : 1);
      }
    }
    expect([await page.evaluate('window.isSamePage'), errors]).toEqual([true, []]);
  },
);
