import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { compile } from '../support/compile.js';
import { blocksOf, folderWithPackages } from '../support/docs.js';
import { scratch } from '../support/programs.js';

test('compile errors speak of the contract, not of our types', { timeout: 60_000 }, () => {
  const file = join(scratch(), 'mistakes.mts');
  writeFileSync(
    file,
    `import { connect } from 'wirepeer';
    interface Api { add(params: [a: number, b: number]): number; greet(params: { name: string }): string }
    const peer = connect<Api>('ws://127.0.0.1');
    peer.request('ad', [1, 2]);
    peer.request('greet', { name: 5 });
    peer.request('add');`,
  );
  expect(compile([file]).map((problem) => problem.replace(/^\S+ /, ''))).toEqual([
    `Argument of type '"ad"' is not assignable to parameter of type '"add" | "greet"'.`,
    `Type 'number' is not assignable to type 'string'.`,
    'Expected 2-3 arguments, but got 1.',
  ]);
});

/** The problems in `source`, each without its file's name. */
function problemsIn(source: string, options = {}) {
  const file = join(scratch(), 'mistakes.mts');
  writeFileSync(file, source);
  return compile([file], options).map((problem) => problem.replace(/^\S+ /, ''));
}

test('a wrong name is named, however many arguments follow it', { timeout: 60_000 }, () => {
  const problems = problemsIn(`import { connect } from 'wirepeer';
    import type { Server } from 'wirepeer/server';
    interface Api { tasks: { add(params: [string]): void; watch(params: [string]): AsyncIterable<1> } }
    declare const server: Server<Api>;
    const peer = connect<Api>('ws://127.0.0.1');
    peer.request('typo');
    peer.notify('typo');
    peer.batch().request('typo');
    peer.batch().notify('typo');
    server.broadcast('typo');
    server.room('r').notify('typo');
    server.peer('id').request('typo');
    peer.request('tasks.watch');
    peer.stream('typo');`);
  const wrong = (given: string, wanted: string) =>
    `Argument of type '"${given}"' is not assignable to parameter of type '"${wanted}"'.`;
  expect(problems).toEqual([
    ...Array(7).fill(wrong('typo', 'tasks.add')),
    wrong('tasks.watch', 'tasks.add'),
    wrong('typo', 'tasks.watch'),
  ]);
});

test('a stream in remote says to use stream()', { timeout: 60_000 }, () => {
  const problems = problemsIn(`import { connect, type Peer } from 'wirepeer';
    interface Api { now(): number; feed(): AsyncIterable<1>; tasks: { watch(): AsyncIterable<1> } }
    const { remote } = connect<Api>('ws://127.0.0.1');
    remote.feed();
    remote.tasks.watch();
    ({ now: () => Promise.reject(), tasks: {} }) satisfies Peer<Api>['remote'];
    (name: keyof typeof remote): 'now' | 'tasks' => name;`);
  expect(problems).toHaveLength(2);
  for (const problem of problems) expect(problem.slice(0, 90)).toContain('use stream()');
});

test('a field that a result lacks takes a few short lines', { timeout: 60_000 }, () => {
  const problems =
    problemsIn(`import { connect, type Handlers, method, type Schema } from 'wirepeer';
    interface Task { id: string; title: string }
    interface Api { tasks: { get(): Task } }
    declare const result: Schema<Task>;
    ({ tasks: { get: () => ({ id: '' }) } }) satisfies Handlers<Api>;
    ({ tasks: { get: async () => ({ id: '' }) } }) satisfies Handlers<Api>;
    ({ tasks: { async get() { return { id: '' }; } } }) satisfies Handlers<Api>;
    connect<{}, unknown, Api>('', { methods: { tasks: { get: async () => { return { id: '' }; } } } });
    connect<{}, unknown, Api>('').register('tasks.get', async () => ({ id: '' }));
    method({ result }, () => ({ id: '' }));
    method({ result }, async () => ({ id: '' }));`);
  expect(problems).toHaveLength(7);
  for (const problem of problems) {
    expect(problem).toContain("Property 'title' is missing");
    expect(problem.split('\n').length, problem).toBeLessThanOrEqual(4);
    expect(problem.length, problem).toBeLessThan(500);
  }
});

test("the README's typed example cannot take text for a Date", { timeout: 60_000 }, () => {
  const folder = folderWithPackages();
  writeFileSync(join(folder, 'package.json'), '{ "type": "module" }');
  const files = blocksOf('README.md').flatMap(({ file, code }) => {
    if (!file) return [];
    writeFileSync(join(folder, file), file === 'page.ts' ? `${code}now.getTime();` : code);
    return [join(folder, file)];
  });
  expect(compile(files)).toEqual(["page.ts: Property 'getTime' does not exist on type 'string'."]);
});

test('what is inferred can be exported from a library', { timeout: 60_000 }, () => {
  const source = `import { type AsJson, connect, defineError, method } from 'wirepeer';
    export const NotFound = defineError<{ id: string }>(404, 'Not found');
    export const admin = method.for<{ toast(): void }, string>().with(() => ({ user: 1 }));
    async function* feed() { yield 1; }
    export const methods = { feed, tasks: { feed, get: admin({ errors: [NotFound] }, () => ({ at: new Date() })) } };
    export const peer = connect<AsJson<typeof methods>>('');
    export const { remote } = peer;
    export const { tasks } = remote;
    export const task = remote.tasks.get();
    export const untyped = connect('').remote;
    export const member = untyped.add;
    export const alias = method;`;
  expect(problemsIn(source, { declaration: true })).toEqual([]);
});
