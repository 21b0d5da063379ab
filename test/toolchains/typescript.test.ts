import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { read } from '../support/docs.js';
import { installInto, pack } from '../support/package.js';
import { launch, root, scratch } from '../support/programs.js';

const require = createRequire(import.meta.url);

const PROGRAM = `
  import { type AsJson, connect, method, richValues, type Schema } from 'wirepeer';
  import 'wirepeer/lite';
  import 'wirepeer/otel';
  import 'wirepeer/protocol';
  import 'wirepeer/redis';
  import { serve } from 'wirepeer/server';
  import 'wirepeer/stdio';
  import { createServer } from 'wirepeer/web';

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
  }

  declare const team: Schema<{ team: string }>;
  const member = method.for<{ ask(params: [Date]): boolean }, { user: string }>().with(team, () => {});
  const guarded = { ...methods, chat: { ask: member({}, ({ team }, { server }) => server.user(team).request('ask', [new Date()])) } };

  export async function app() {
    const server = await serve({ port: 0, methods: guarded, values: richValues, login: (user) => ({ user: String(user) }), userId: ({ user }) => user });
    server.broadcast('ask', [new Date()]);
    const peer = connect<typeof server>(server.url, { values: richValues, methods: { ask: ([at]) => at.getTime() > 0 } });
    (await peer.remote.clock.now()) satisfies Date;
    (await peer.request('chat.ask', { team: 'a' })) satisfies boolean;
    const web = await createServer({ methods: guarded, authenticate: () => ({ user: 'a' }) });
    (await connect<typeof web>('').remote.clock.now()) satisfies string;
    // @ts-expect-error no values
    connect<typeof server>(server.url);
    // @ts-expect-error no login
    await serve({ port: 0, methods: guarded });
    const dial = <Api,>() => connect<Api>('');
    const start = <M extends object>(methods: M) => serve({ port: 0, methods });
  }`;

/** It imports nothing else of ours, so its declarations can use only the names in that entry. */
const hooksModule = (server: string) => `
  import { createHooks } from 'wirepeer/react';
  import type { App } from '${server}';

  export const hooks = createHooks<App>();
  export const { Provider, usePeer, useStatus, useStream, useHandler, useRequests } = hooks;
  export const untyped = createHooks();
  export const useTicks = () => useStream('ticks', undefined, { reduce: (all, n) => [...all, n], initial: [] });
  export const useAsk = () => useRequests('ask')[0];
  useTicks().data satisfies number[];
  useAsk()?.params satisfies [string];`;

/** TypeScript 5.0 can declare `start` only if `Context` is imported by name. */
const SERVER = `
  import { type Context, method } from 'wirepeer';
  import { serve } from 'wirepeer/server';

  const open = method.for<{ ask(params: [string]): boolean }>();
  const methods = { now: open({}, () => new Date()), async *ticks() { yield 1; } };
  const start = () => serve({ port: 0, methods });
  export type App = Awaited<ReturnType<typeof start>>;`;

test('the README names the least TypeScript that is tested', () => {
  const { versionMajorMinor } = require('least-typescript');
  expect(read('README.md')).toContain(`TypeScript ${versionMajorMinor} or later`);
});

test.each(['least-typescript', 'typescript'])(
  '%s compiles every declaration, for ES2021 and with exact optional types',
  async (name) => {
    const cwd = await installInto(scratch(), await pack());
    const nodeTypes = name === 'typescript' ? root : join(root, 'test/toolchains');
    mkdirSync(join(cwd, 'node_modules/@types'));
    for (const [types, install] of Object.entries({ node: nodeTypes, react: root })) {
      const path = `node_modules/@types/${types}`;
      symlinkSync(join(install, path), join(cwd, path));
    }
    const files = ['m', 'c'].flatMap((kind) =>
      Object.entries({
        program: PROGRAM,
        server: SERVER,
        hooks: hooksModule(`./server.${kind}js`),
      }).map(([name, code]) => {
        writeFileSync(join(cwd, `${name}.${kind}ts`), code);
        return `${name}.${kind}ts`;
      }),
    );
    const flags =
      '--strict --exactOptionalPropertyTypes --declaration --outDir out --module node16 --target es2021';
    const tsc = [require.resolve(`${name}/bin/tsc`), ...flags.split(' '), '--types', 'node'];
    expect(await launch('node', [...tsc, ...files], { cwd }).done).toMatchObject({
      code: 0,
      stdout: '',
    });
  },
);
