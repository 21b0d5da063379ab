// Builds each released package from git history, once. It runs before the tests of this folder.

import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, realpathSync, renameSync, rmSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

/** Both releases call themselves 0.1.0. docs/upgrading.md tells them apart. */
export const COMMITS = {
  early: 'bb4cd5c66fc45a127262f3c7dcf8d8a442b93306',
  late: '90829b152bb0b7e7912aef4c22bd051413f37eec',
};

const root = fileURLToPath(new URL('../..', import.meta.url));

/** A checkout of a release, with its own `node_modules` and `dist`. Delete it to build again. */
export const folderOf = (commit: string) =>
  join(realpathSync(join(root, 'node_modules')), '.cache', `wirepeer-${commit.slice(0, 7)}`);

export default function installReleases() {
  for (const commit of Object.values(COMMITS)) install(commit);
}

function install(commit: string) {
  const releaseFolder = folderOf(commit);
  if (existsSync(releaseFolder)) return;
  if (spawnSync('git', ['cat-file', '-e', `${commit}^{commit}`], { cwd: root }).status !== 0) {
    throw new Error(
      `The release tests build commit ${commit}, and git cannot find it here. ` +
        'They need a clone with its history. In a shallow clone, run: git fetch --unshallow',
    );
  }

  // Built under another name, so that an interrupted build is never taken for a finished one.
  mkdirSync(dirname(releaseFolder), { recursive: true });
  const cwd = mkdtempSync(`${releaseFolder}-partial-`);
  try {
    execFileSync('git', ['archive', '--output', join(cwd, 'source.tar'), commit], { cwd: root });
    execFileSync('tar', ['-xf', 'source.tar'], { cwd });
    // The release's `prepare` script builds it, unless npm is set to ignore scripts.
    const flags = ['--include=dev', '--prefer-offline', '--no-audit', '--no-fund'];
    execFileSync('npm', ['ci', ...flags], { cwd, encoding: 'utf8' });
    if (!existsSync(join(cwd, 'dist'))) execFileSync('npm', ['run', 'build'], { cwd });
    renameSync(cwd, releaseFolder);
  } catch (error) {
    // Another checkout that shares this node_modules may have finished first.
    if (!existsSync(releaseFolder)) throw error;
  } finally {
    rmSync(cwd, { recursive: true, force: true });
  }
}
