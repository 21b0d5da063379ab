// `connect<App>` as a user meets it: through the built declarations, installed in node_modules.

import { cpSync, mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type ts from 'typescript';
import { expect, test } from 'vitest';
import { compile } from '../support/compile.js';
import { root, scratch } from '../support/programs.js';

/** A copy and not a link, or the compiler would reach the chunks that `exports` hides by their paths. */
function problemsIn(sources: Record<string, string>, options: ts.CompilerOptions = {}) {
  const folder = scratch();
  const installed = join(folder, 'node_modules/wirepeer');
  mkdirSync(installed, { recursive: true });
  for (const name of ['package.json', 'dist'])
    cpSync(join(root, name), join(installed, name), { recursive: true });
  symlinkSync(join(root, 'node_modules/zod'), join(folder, 'node_modules/zod'));
  for (const [name, code] of Object.entries(sources)) writeFileSync(join(folder, name), code);
  const files = Object.keys(sources).map((name) => join(folder, name));
  return compile(files, { paths: {}, ...options }).map((problem) => problem.replace(/^\S+ /, ''));
}

const METHODS = `import { method, Upload } from 'wirepeer';
  import { z } from 'zod';
  export interface PageApi { approve(params: { at: Date }): boolean }
  export interface Account { user: string }
  export const login = (token: string): Account => ({ user: token });
  export const open = method.for<PageApi, Account>();
  export const member = open.with(z.object({ team: z.string() }), ({ peer }) => peer.data);
  export const methods = {
    now: () => ({ at: new Date() }),
    chat: {
      ask: member({}, (_, { server, locals }) => server.user(locals.user).request('approve', { at: new Date() })),
      here: member({}, ({ team }, context) => context.server.presence<{ typing: boolean }>(team).join(context, { typing: false })),
      feed: member({}, ({ team }, { server }) => server.topic<Date>(team).read()),
      attach: member({ params: z.object({ file: z.instanceof(Upload) }) }, ({ file }) => file.size),
    },
  };`;

test('App, its guards and its peers can be exported', { timeout: 120_000 }, () => {
  const sources = {
    'methods.mts': METHODS,
    'server.mts': `import { richValues } from 'wirepeer';
      import { serve } from 'wirepeer/server';
      import { createServer } from 'wirepeer/web';
      import { login, methods } from './methods.mjs';
      const server = await serve({ port: 0, methods, login, values: richValues });
      export const web = await createServer({ methods, login });
      export const bare = await serve<unknown>({ port: 0 });
      export const forTests = await createServer({ methods });
      export type App = typeof server;`,
    'page.mts': `import { connect, richValues } from 'wirepeer';
      import type { App, web } from './server.mjs';
      export const rich = connect<App>('', { values: richValues });
      export const json = connect<typeof web>('');
      export const { remote } = rich;
      export const results = [rich.remote.now(), json.remote.now()] as const;
      export const streams = [rich.stream('chat.here', { team: '' }), json.stream('chat.here', { team: '' })] as const;`,
  };
  expect(problemsIn(sources, { declaration: true })).toEqual([]);
});

test.each([
  ['server', 'serve', 'ServeOptions'],
  ['web', 'createServer', 'WebServerOptions'],
])(
  'a program that imports only wirepeer/%s can export its server',
  { timeout: 120_000 },
  (entry, start, options) => {
    const source = `import { ${start} as start, type ${options} as Options } from 'wirepeer/${entry}';
      export const server = await start({ methods: { who: (_, { peer }) => peer.id } });
      export const wrapper = (options: Options) => start(options);
      export const generic = <R, D, L>(options: Options<R, D, L>) => start(options);`;
    expect(problemsIn({ 'server.mts': source }, { declaration: true })).toEqual([]);
  },
);

test("context.server needs none of Node's types", { timeout: 120_000 }, () => {
  const source = `import { method } from 'wirepeer';
    export const open = method.for<{ toast(): void }>();
    export const tell = open({}, (_, { server }) => server.broadcast('toast'));
    // @ts-expect-error nothing has loaded them
    process.exit();`;
  const options = { types: [], skipLibCheck: false, declaration: true };
  expect(problemsIn({ 'methods.mts': source }, options)).toEqual([]);
});

test('each refusal says why', { timeout: 120_000 }, () => {
  const problems = problemsIn({
    'methods.mts': METHODS,
    'mistakes.mts': `import { connect, richValues } from 'wirepeer';
      import { serve, type Server } from 'wirepeer/server';
      import { createServer } from 'wirepeer/web';
      import { type Account, login, methods, type PageApi } from './methods.mjs';
      const rich = await serve({ port: 0, methods, login, values: richValues });
      const explicit = await serve<PageApi, Account>({ port: 0, methods, login });
      const annotated: Server<PageApi, Account> = await serve({ port: 0, methods, login });
      const web = await createServer({ methods });
      await serve({ port: 0, methods });
      await serve({ port: 0, methods, login: (token) => ({ name: String(token) }) });
      await web.fetch(new Request(''));
      connect<typeof web>('/rpc');
      connect<typeof explicit>('/rpc');
      connect<typeof annotated>('/rpc', { resume: true });
      connect<typeof rich>('/rpc');
      connect<typeof rich>('/rpc', { resume: true });
      connect<typeof rich>('/rpc', { values: richValues }).request('chat.ask', {});
      connect<PageApi>('/rpc', { resume: 1 });`,
  });
  const noLogin = 'The methods expect peer.data, so the server needs login, authenticate or data';
  const reasons = [
    noLogin,
    "'{ name: string; }' is not assignable to type 'Awaitable<false | Account",
    noLogin,
    noLogin,
    'App has lost the type of its methods',
    'App has lost the type of its methods',
    'The server has values, so connect() needs { values: richValues } too',
    "Property 'values' is missing",
    "Property 'team' is missing",
    "Type 'number' is not assignable to type 'boolean | undefined'",
  ];
  expect(problems).toEqual(reasons.map((reason) => expect.stringContaining(reason)));
  for (const problem of problems) expect(problem).not.toContain('overload');
});
