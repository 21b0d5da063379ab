import { execFileSync } from 'node:child_process';

/** Examples, child processes and the packed package all run what is in dist/. */
export default function build() {
  execFileSync('npx', ['tsup', '--silent'], { stdio: 'inherit' });
}
