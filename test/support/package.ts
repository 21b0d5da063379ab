import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { root, run, scratch } from './programs.js';

/** Packs what is built. It works on a copy, since `prepare` would rebuild under other tests. */
export async function pack() {
  const folder = scratch();
  const manifest = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));
  delete manifest.scripts.prepare;
  writeFileSync(join(folder, 'package.json'), JSON.stringify(manifest));
  const filter = (path: string) => !path.endsWith('node_modules');
  for (const name of [...manifest.files, 'LICENSE', 'README.md']) {
    if (name.startsWith('!')) continue;
    cpSync(join(root, name), join(folder, name), { recursive: true, filter });
  }
  return join(folder, (await run('npm', ['pack', '--silent'], { cwd: folder })).trim());
}

export async function installInto(folder: string, what: string) {
  writeFileSync(join(folder, 'package.json'), '{ "private": true }');
  await run('npm', ['install', '--prefer-offline', '--no-audit', '--no-fund', what], {
    cwd: folder,
  });
  return folder;
}
