// The hooks in Chromium, under StrictMode, with the browser's build of `connect`.

import { build, type Plugin, transform } from 'esbuild';
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { type Browser, chromium, type Page } from 'playwright-core';
import { afterAll, beforeAll, describe, expect, test, vi } from 'vitest';
import { ErrorCode, type Peer, richValues, RpcError, TimeoutError, tracked } from 'wirepeer';
import type { ServeOptions } from 'wirepeer/server';
import { chromiumPath } from '../support/browser.js';
import { atEnd } from '../support/cleanup.js';
import { deployment } from '../support/deploy.js';
import { blocksOf } from '../support/docs.js';
import { failure, gate, Inbox, never, server } from '../support/peers.js';
import { root } from '../support/programs.js';
import { relay } from '../support/relay.js';

const here = join(root, 'test/frameworks');
const PATIENCE = { timeout: 15_000, interval: 10 };

/** Takes the page's hooks, and the recipe for TanStack Query, from the manual. */
const fromManual: Plugin = {
  name: 'manual',
  setup(build) {
    const blocks = blocksOf('docs/react.md');
    const modules: Record<string, string> = {
      './hooks.js': blocks.find(({ file }) => file === 'hooks.ts')!.code,
      './recipe.js': blocks.find(({ code }) => code.includes('useQuery'))!.code,
    };
    build.onResolve({ filter: /^\.\/(hooks|recipe)\.js$/ }, ({ path }) => ({
      path,
      namespace: 'manual',
    }));
    build.onLoad({ filter: /./, namespace: 'manual' }, ({ path }) => ({
      contents: modules[path]!,
      loader: 'ts',
      resolveDir: here,
    }));
  },
};

async function bundle(install: string) {
  const modules = join(install, 'node_modules');
  const { outputFiles } = await build({
    entryPoints: [join(here, 'programs/hooks-page.jsx')],
    alias: {
      react: join(modules, 'react'),
      'react-dom': join(modules, 'react-dom'),
      wirepeer: join(root, 'dist/browser/index.js'),
      'wirepeer/react': join(root, 'dist/react.js'),
    },
    plugins: [fromManual],
    bundle: true,
    write: false,
  });
  return outputFiles[0]!.text;
}

/** A server's options. `open` has the params of each `feed` that is being read. */
function app(more: ServeOptions<any, any> = {}) {
  const [open, opened] = [new Set<unknown>(), [] as unknown[]];
  const options: ServeOptions<any, any> = {
    ...more,
    methods: {
      echo: ([text]: any) => text,
      /** Gives its params, and stays open. */
      async *feed(params: any, { signal }: any) {
        open.add(params);
        opened.push(params);
        signal.addEventListener('abort', () => open.delete(params));
        yield params;
        await never();
      },
      async *count([to]: any) {
        for (let n = 1; n <= to; n++) yield n;
      },
      here: (_: unknown, context: any) => context.server.presence('all').join(context, {}),
      ...more.methods,
    },
  };
  return { options, open, opened };
}

const until = (check: () => unknown) => vi.waitFor(check, PATIENCE);

describe.runIf(chromiumPath).each([
  [18, here],
  [19, root],
])('React %i', (version, install) => {
  let browser: Browser;
  let page: Page;

  beforeAll(async () => {
    const script = await bundle(install);
    const site = createServer(({ url }, response) => {
      const isScript = url === '/page.js';
      const type = isScript ? 'text/javascript' : 'text/html';
      response.writeHead(200, { connection: 'close', 'content-type': type });
      response.end(isScript ? script : '<body><script src="/page.js"></script>');
    });
    await once(site.listen(0, '127.0.0.1'), 'listening');
    browser = await chromium.launch({ executablePath: chromiumPath, args: ['--disable-quic'] });
    page = await browser.newPage();
    await page.goto(`http://127.0.0.1:${(site.address() as AddressInfo).port}`);
    return () => void site.close();
  });
  afterAll(() => browser.close());

  /** Has the page's providers dial `url`. Whatever it throws or warns of fails the test. */
  async function visit(url: string) {
    const problems: string[] = [];
    page.on('pageerror', (error) => problems.push(error.message));
    page.on('console', (message) => {
      const isProblem = ['error', 'warning'].includes(message.type());
      if (isProblem && !message.text().startsWith('WebSocket connection'))
        problems.push(message.text());
    });
    atEnd(async () => {
      await page.removeAllListeners('console').removeAllListeners('pageerror').reload();
      expect.soft(problems).toEqual([]);
    });
    const run = async (jsx: string): Promise<any> =>
      page.evaluate((await transform(jsx, { loader: 'jsx' })).code);
    await run(`window.url = '${url}'`);
    return {
      run,
      render: (jsx: string) => run(`render(${jsx})`),
      /** Waits until the expression has this value. */
      shows: (expression: string, value: unknown) =>
        until(async () => expect(await run(expression), expression).toEqual(value)),
    };
  }

  async function start(more?: ServeOptions<any, any>) {
    const { options, open, opened } = app(more);
    const started = await server(options);
    const link = await relay(started.port);
    /** The server's end of the page's one connection. */
    const peer = () =>
      vi.waitUntil(() => [...started.peers][0] as Peer | undefined, PATIENCE) as Promise<Peer>;
    return { server: started, link, open, opened, peer, page: await visit(link.url) };
  }

  test('a provider dials once, and unmounting leaves no stream, handler or socket', async () => {
    const { server, link, page, open, opened, peer } = await start();
    expect(await page.run('parseInt(React.version)')).toBe(version);
    await page.render(`<App>
      <Status /><Requests /><Handler method="name" handler={() => 'Ann'} />
      <Stream method="feed" params={[1]} reduce={append} initial={[]} />
    </App>`);
    await page.shows('last.feed.data', [[1]]);
    expect(await page.run('[shown.status[0].state, last.status.state]')).toEqual([
      'connecting',
      'open',
    ]);
    expect(await (await peer()).request('name')).toBe('Ann');

    await page.render('<App />');
    await until(() => expect(open.size).toBe(0));
    for (const name of ['name', 'approve'])
      expect((await failure((await peer()).request(name))).code).toBe(ErrorCode.MethodNotFound);

    await page.run('root.unmount()');
    await until(() => expect([server.peers.size, link.wire.client.closed]).toEqual([0, true]));
    expect([opened.length, link.wires.all.length]).toEqual([1, 1]);
    expect(await page.run('peers.map(({ state }) => state)')).toEqual(['closed']);
  });

  test('a new key gives a new peer and new data, and a new connect alone does not', async () => {
    const { server, page, opened } = await start();
    const tree = (key: string) =>
      `<App key="${key}"><Stream method="feed" params={[1]} reduce={append} initial={[]} /></App>`;
    await page.render(tree('ann'));
    await page.shows('last.feed.data', [[1]]);
    await page.render(tree('ann'));
    expect(await page.run(`render(${tree('bob')}); last.feed.data`)).toEqual([]);
    await page.shows('last.feed.data', [[1]]);
    expect(await page.run('peers.map(({ state }) => state)')).toEqual(['closed', 'open']);
    await until(() => expect([server.peers.size, opened.length]).toEqual([1, 2]));
  });

  test("a child's first effects can call, and its last can notify", async () => {
    const left = new Inbox();
    const { page } = await start({ methods: { leave: left.push } });
    await page.run(`window.Leaver = () => {
      React.useEffect(() => () => void (window.isLeaving && last.peer.notify('leave', ['bye'])), []);
      return null;
    }; 0`);
    await page.render('<App><Caller /><Leaver /></App>');
    await page.shows('[...new Set(log)]', ['layout effect', 'effect']);
    await page.run('window.isLeaving = true; root.unmount()');
    expect(await left.next()).toEqual(['bye']);
    expect(await page.run('[peers.length, new Set(shown.peer).size, last.peer.state]')).toEqual([
      1,
      1,
      'closed',
    ]);
  });

  test('cause tells a cut from a refused login', async () => {
    let isAllowed = true;
    const { link, page } = await start({ login: () => isAllowed && {} });
    const status = `[last.status.state, last.status.cause?.closeCode,
      last.status.cause instanceof wirepeer.ConnectionClosedError]`;
    await page.render('<App credentials="token"><Status /></App>');
    await page.shows(status, ['open', undefined, false]);
    link.down();
    await page.shows(status, ['reconnecting', 1006, true]);
    isAllowed = false;
    link.up = true;
    await page.shows(status, ['closed', 4401, true]);
  });

  describe('useStream', () => {
    test('compares params by value, and never shows the data of the old ones', async () => {
      const { page, open, opened } = await start({ values: richValues });
      const tree = (n: number) => `<App values={wirepeer.richValues}><Stream method="feed" params={{
        n: ${n}n, at: new Date(0), tags: new Set(['a']), map: new Map([[1, {}]]), bytes: Uint8Array.of(1)
      }} /></App>`;
      await page.render(tree(1));
      await page.shows('last.feed.data?.n', 1n);
      expect(await page.run(`render(${tree(1)}); last.feed.data.n`)).toBe(1n);
      await page.run(`shown.feed = []; render(${tree(2)})`);
      await page.shows('[...new Set(shown.feed.map(({ data }) => data?.n))]', [undefined, 2n]);
      await until(() => expect([...open]).toMatchObject([{ n: 2n, at: new Date(0) }]));
      expect(opened).toHaveLength(2);
    });

    test('reads only while it is enabled, and again at restart()', async () => {
      const { page, open, opened } = await start();
      const tree = (enabled: boolean) => `<App><Status />
        <Stream method="feed" params={[1]} reduce={append} initial={[]} enabled={${enabled}} /></App>`;
      await page.render(tree(false));
      await page.shows('last.status.state', 'open');
      await page.run('last.feed.restart()');
      await page.render(tree(true));
      await page.shows('last.feed.data', [[1]]);
      await page.run('shown.feed = []; last.feed.restart()');
      await page.shows('shown.feed.map(({ data }) => data.length)', [0, 1]);
      expect(await page.run(`render(${tree(false)}); last.feed.data`)).toEqual([]);
      await until(() => expect([open.size, opened.length]).toEqual([0, 2]));
    });

    test("ends as done, with the server's error, or with that of reduce", async () => {
      async function* fail() {
        yield 1;
        throw new RpcError(4403, 'No');
      }
      const { page, open, opened } = await start({ methods: { fail } });
      await page.render(`<App>
        <Stream method="count" params={[3]} /><Stream method="fail" />
        <Stream method="feed" params={[1]} initial="kept" reduce={() => { throw new Error('Bad'); }} />
      </App>`);
      await page.shows(
        `[last.count, last.fail, last.feed].map(({ data, done, error }) => [data, done, error?.message])`,
        [
          [3, true, undefined],
          [1, true, 'No'],
          ['kept', true, 'Bad'],
        ],
      );
      expect(await page.run('last.fail.error instanceof wirepeer.RpcError')).toBe(true);
      await until(() => expect([open.size, opened.length]).toEqual([0, 1]));
    });

    test('renders a handful of times for a burst of 10,000 items', async () => {
      const { page } = await start();
      // A starved machine makes pauses in a burst, and each is rightly shown. So the best try counts.
      let fewest = Infinity;
      for (let key = 0; key < 10 && fewest > 8; key++) {
        await page.run(`shown.count = []; render(<App>
          <Stream key={${key}} method="count" params={[10000]} reduce={(sum, n) => sum + n} initial={0} />
        </App>)`);
        await page.shows('last.count.done && last.count.data', 50_005_000);
        fewest = Math.min(fewest, await page.run('shown.count.length'));
      }
      expect(fewest).toBeLessThanOrEqual(8);
    });

    test('shows a stream that never pauses', async () => {
      async function* endless() {
        for (let n = 1; ; n++) yield n;
      }
      const { page } = await start({ methods: { endless } });
      await page.render('<App><Stream method="endless" /></App>');
      await page.shows('shown.endless.length > 3', true);
    });

    test.each([false, true])(
      'keeps a feed and presence through a cut and a deploy, with resume: %s',
      async (resume) => {
        const rows = new Inbox<string>();
        let changed = gate();
        async function* lines(_: unknown, { cursor }: any) {
          for (let at = Number(cursor ?? 0); ; at++) {
            while (at === rows.all.length) await changed;
            yield tracked(`${at + 1}`, rows.all[at]);
          }
        }
        const { link, next, retire } = await deployment(() => app({ methods: { lines } }).options);
        const page = await visit(link.url);
        async function add(row: string) {
          rows.push(row);
          changed.open();
          changed = gate();
          await page.shows('[last.lines.data, last.here.data.length]', [rows.all, 1]);
        }
        await page.render(`<App resume={${resume}}>
          <Stream method="lines" reduce={append} initial={[]} />
          <Stream method="here" reduce={wirepeer.applyPresence} initial={[]} />
        </App>`);
        await add('first');
        link.wire.cut();
        await add('after a cut');
        await retire();
        await add('after a deploy');
        await until(async () => expect(await next.presence('all').list()).toHaveLength(1));
        expect(await page.run('[...shown.lines, ...shown.here].some(({ done }) => done)')).toBe(
          false,
        );
      },
    );

    test('outlives a cut before its first frame, but not one after a plain item', async () => {
      const { link, page, open } = await start();
      await page.render('<App><Status /></App>');
      await page.shows('last.status.state', 'open');
      link.wire.freeze();
      await page.render(`<App><Status /><Stream method="feed" params={[1]} />
        <Stream method="here" reduce={wirepeer.applyPresence} initial={[]} /></App>`);
      link.wire.cut();
      await page.shows('[last.feed.data, last.here.data.length]', [[1], 1]);
      link.wire.cut();
      await page.shows('[last.feed.data, last.feed.error?.closeCode]', [[1], 1006]);
      await until(() => expect(open.size).toBe(0));
    });

    test("waits for a connection for longer than the peer's timeout", async () => {
      const { link, page } = await start();
      link.up = false;
      await page.render('<App timeout={500}><Stream method="feed" params={[1]} /></App>');
      const error = await page.run(`peers[0].request('echo').catch(({ name }) => name)`);
      expect(error).toBe('TimeoutError');
      link.up = true;
      await page.shows('[last.feed.data, last.feed.error]', [[1], undefined]);
    });
  });

  test('a notification reaches every handler of a name, and the newest answers', async () => {
    const { page, peer } = await start();
    const handler = (key: string, answer = key) =>
      `<Handler key="${key}" method="ask" handler={() => (log.push('${key}'), '${answer}')} />`;
    await page.render(`<App>{[${handler('a')}, ${handler('b')}]}</App>`);
    (await peer()).notify('ask');
    expect(await (await peer()).request('ask')).toBe('b');
    expect(await page.run('log')).toEqual(['a', 'b', 'b']);
    await page.render(`<App>{[${handler('a', 'latest')}]}</App>`);
    expect(await (await peer()).request('ask')).toBe('latest');
  });

  test('a request is listed until it is answered, cancelled, timed out or unmounted', async () => {
    const { page, peer, link } = await start();
    const ask = async (text: string, options = {}) =>
      (await peer()).request('approve', [text], options).catch((error) => error);
    const lists = (...texts: string[]) =>
      page.shows('last.asks.map(({ params }) => params[0])', texts);
    await page.render('<App><Requests /><Requests name="twin" /></App>');
    const controller = new AbortController();
    const [yes, no, own] = [ask('yes'), ask('no'), ask('own')];
    void ask('cancelled', { signal: controller.signal });
    await lists('yes', 'no', 'own', 'cancelled');
    expect(await page.run('new Set(last.twin.map(({ key }) => key)).size')).toBe(4);

    await page.run(`{
      const [yes, no, own] = last.asks;
      yes.resolve(true), yes.reject(), no.reject(), own.reject(new wirepeer.RpcError(4001, 'No'));
    }`);
    expect([await yes, (await no).code, (await own).code]).toEqual([true, -32800, 4001]);
    controller.abort();
    expect(await ask('late', { timeout: 50 })).toBeInstanceOf(TimeoutError);
    void ask('cut');
    await lists('cut');
    link.wire.cut();
    await lists();

    await link.wires.take(2);
    await page.shows('peers[0].state', 'open');
    const pending = ask('pending');
    await lists('pending');
    await page.render('<App><Requests key="another" /></App>');
    await lists('pending');
    await page.render('<App />');
    expect((await pending).code).toBe(ErrorCode.RequestCancelled);
  });

  test('serves the requests that the server makes as soon as it is dialled', async () => {
    const { server, page } = await start();
    const answers = new Inbox();
    server.on('connection', (peer: Peer) =>
      answers.push(Promise.all([peer.request('name'), peer.request('approve')])),
    );
    await page.run(`root.render(<App>
      <Caller /><Requests /><Handler method="name" handler={() => 'Ann'} />
    </App>)`);
    await page.shows('last.asks?.length', 1);
    await page.run('last.asks[0].resolve(true)');
    expect(await answers.next()).toEqual(['Ann', true]);
  });

  test.each([
    ['above', (inner: string) => `<React.Suspense><App>${inner}</App></React.Suspense>`],
    ['below', (inner: string) => `<App><React.Suspense>${inner}</React.Suspense></App>`],
  ])('Suspense %s the provider costs no connection and no stream', async (_, wrap) => {
    const { page, opened, open } = await start();
    const tree = wrap(`<Stream method="feed" params={[1]} reduce={append} initial={[]} />
      <Sleeper until={(window.nap = sleep())} />`);
    for (let round = 0; round < 2; round++) {
      await page.run(`delete last.feed; render(${tree})`);
      await page.run('nap.wake()');
      await page.shows('last.feed?.data', [[1]]);
    }
    expect([await page.run('peers.length'), opened.length, open.size]).toEqual([1, 1, 1]);
  });

  describe.runIf(version >= 19)('Activity', () => {
    const inner = `<Status /><Caller /><Handler method="name" handler={() => 'Ann'} />
      <Stream method="feed" params={[1]} reduce={append} initial={[]} />`;

    test.each([
      ['above', 0, `<React.Activity mode="MODE"><App>${inner}</App></React.Activity>`],
      ['below', 1, `<App><React.Activity mode="MODE">${inner}</React.Activity></App>`],
    ])('%s the provider stops what it hides, and starts it again', async (_, sockets, tree) => {
      const { server, page, open, opened, peer } = await start();
      for (const round of [1, 2]) {
        await page.run(`log.length = 0; render(${tree.replace('MODE', 'visible')})`);
        await until(() => expect(opened).toHaveLength(round));
        await page.shows('[...new Set(log)]', ['layout effect', 'effect']);
        await page.shows('[last.feed.data, last.status]', [[[1]], { state: 'open' }]);
        expect(await (await peer()).request('name')).toBe('Ann');
        await page.render(tree.replace('MODE', 'hidden'));
        await until(() => expect([open.size, server.peers.size]).toEqual([0, sockets]));
      }
      expect(await page.run('shown.status.map(({ state }) => state)')).not.toContain('closed');
    });
  });

  test('the recipe for TanStack Query cancels, and refetches after a fresh session', async () => {
    const signals: AbortSignal[] = [];
    let answer: unknown = new Promise(() => {});
    const teams = (_: unknown, { signal }: any) => (signals.push(signal), answer);
    const { page, link } = await start({ methods: { teams } });
    const render = (inner: string) =>
      page.render(`<query.QueryClientProvider client={(window.client ??= new query.QueryClient())}>
        <App>${inner}</App></query.QueryClientProvider>`);
    await render('<Teams />');
    await until(() => expect(signals.some(({ aborted }) => !aborted)).toBe(true));
    await render('');
    await until(() => expect(signals.every(({ aborted }) => aborted)).toBe(true));

    answer = ['red'];
    await render('<Teams />');
    await page.shows('last.teams', ['red']);
    answer = ['red', 'blue'];
    link.wire.cut();
    await page.shows('last.teams', ['red', 'blue']);
  });
});
