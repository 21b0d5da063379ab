import { symlinkSync, writeFileSync } from 'node:fs';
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
  import 'wirepeer/react';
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
