// How long does tsc take over a contract of 500 methods in 50 groups? Reads the declarations in
// dist/. Rewrites its figure in docs/.

import { spawnSync } from 'node:child_process';
import { mkdtempSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { availableParallelism, tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { fillIn } from './report.js';

const root = fileURLToPath(new URL('..', import.meta.url));
const lines = (count, make) => Array.from({ length: count }, (_, n) => make(n)).join('\n');

/** Each method gets a field of its own, so that the compiler cannot reuse another's types. */
const groups = (member) =>
  lines(50, (g) => `g${g}: {\n${lines(10, (m) => `m${m}${member(`f${g}_${m}`)},`)}\n},`);

const calls = lines(500, (n) => {
  const [g, m] = [Math.floor(n / 10), n % 10];
  const params = `{ id: 'a', f${g}_${m}: 1 }`;
  const call = n % 2 ? `remote.g${g}.m${m}(${params})` : `request('g${g}.m${m}', ${params})`;
  return `(await peer.${call}).f${g}_${m}.toFixed();`;
});

/** The two ways to type both ends. */
const forms = {
  'type arguments': `
    await serve<PageApi, string, Api>({ port: 0, methods });
    const peer = connect<AsJson<Api>, unknown, PageApi>('ws://127.0.0.1');`,
  'connect<App>': `
    const server = await serve({ port: 0, methods, login: (token) => String(token) });
    const peer = connect<typeof server>('ws://127.0.0.1');`,
};

const program = (contract, form) => `
import { type AsJson, connect, type Handlers, method } from 'wirepeer';
import { serve } from 'wirepeer/server';
interface PageApi { toast(params: { text: string }): void }
${contract}
${form}
${calls}`;

const withZod = (field) => `: user(
  { params: z.object({ id: z.string(), ${field}: z.number() }) },
  async ({ ${field} }, { locals }) => ({ ${field}, by: locals.name, at: new Date() }))`;
const declared = (field) =>
  `(params: { id: string; ${field}: number }): { ${field}: number; by: string; at: Date }`;
const plain = (field) =>
  `: async ({ ${field} }, { peer }) => ({ ${field}, by: peer.data, at: new Date() })`;

const contracts = {
  'method() and zod': `
    import { z } from 'zod';
    const user = method.for<PageApi, string>().with(({ peer }) => ({ name: peer.data }));
    const methods = {${groups(withZod)}};
    type Api = typeof methods;`,
  'an interface': `
    interface Api {${groups(declared)}}
    const methods = {${groups(plain)}} satisfies Handlers<Api, PageApi, string>;`,
};

const compilerOptions = {
  strict: true,
  noEmit: true,
  skipLibCheck: true,
  target: 'ES2022',
  module: 'NodeNext',
  types: ['node'],
  paths: { wirepeer: [join(root, 'dist/index.d.ts')], 'wirepeer/*': [join(root, 'dist/*.d.ts')] },
};

/** The count of instantiations measures the compiler's work, and does not vary as the time does. */
function check(folder) {
  const start = performance.now();
  const tsc = join(root, 'node_modules/typescript/bin/tsc');
  const args = [tsc, '-p', folder, '--extendedDiagnostics'];
  const { status, stdout } = spawnSync(process.execPath, args, { encoding: 'utf8' });
  if (status !== 0) throw new Error(stdout);
  const [, instantiations] = /^Instantiations:\s+(\d+)/m.exec(stdout);
  return { seconds: (performance.now() - start) / 1000, instantiations };
}

const folder = mkdtempSync(join(tmpdir(), 'wirepeer-types-'));
try {
  symlinkSync(join(root, 'node_modules'), join(folder, 'node_modules'));
  const config = { compilerOptions, files: ['program.mts'] };
  writeFileSync(join(folder, 'tsconfig.json'), JSON.stringify(config));
  const medians = Object.entries(contracts).flatMap(([title, contract]) =>
    Object.entries(forms).map(([name, form]) => {
      writeFileSync(join(folder, 'program.mts'), program(contract, form));
      const runs = [1, 2, 3].map(() => check(folder)).sort((a, b) => a.seconds - b.seconds);
      const { seconds, instantiations } = runs[1];
      console.log(
        `With ${title}, by ${name}: ${seconds.toFixed(1)} s, ${instantiations} instantiations`,
      );
      return seconds;
    }),
  );
  const seconds = Math.max(...medians).toFixed(1);
  fillIn({ types: `${seconds} s, on ${availableParallelism()} cores.` });
} finally {
  rmSync(folder, { recursive: true });
}
