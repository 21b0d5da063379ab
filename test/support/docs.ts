import { readdirSync, readFileSync, symlinkSync, mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { root, scratch } from './programs.js';

export const pages = [
  'README.md',
  ...readdirSync(join(root, 'docs'))
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
];

export const read = (page: string, folder = root) => readFileSync(join(folder, page), 'utf8');

/** A page's code blocks. One whose first line is a comment such as `// api.ts` has that as its `file`. */
export function blocksOf(page: string) {
  return [...read(page).matchAll(/^```(\w+)\n(.*?)^```/gms)].map(([, language, code]) => ({
    language: language!,
    code: code!,
    file: /^(?:\/\/|<!--) ([\w.-]+\.\w+)(?: -->)?\n/.exec(code!)?.[1],
  }));
}

/** An empty folder in which the packages that the docs import can be found. */
export function folderWithPackages() {
  const outer = scratch();
  const folder = join(outer, 'app');
  symlinkSync(join(root, 'test/runtimes/node_modules'), join(outer, 'node_modules'));
  mkdirSync(join(folder, 'node_modules'), { recursive: true });
  for (const name of ['zod', 'redis', 'tsx', 'lossless-json', 'vite'])
    symlinkSync(join(root, 'node_modules', name), join(folder, 'node_modules', name));
  symlinkSync(root, join(folder, 'node_modules/wirepeer'));
  return folder;
}
