import { execFileSync } from 'node:child_process';
import type { TestProject } from 'vitest/node';

declare module 'vitest' {
  interface ProvidedContext {
    /** What this run has built so far. Every suite asks for a build, and they share dist/. */
    built?: 'code' | 'code and declarations';
  }
}

/** The suites that only run dist/. They skip the declarations, which take most of a build's time. */
const CODE_ONLY = ['fast', 'frameworks', 'load', 'redis'];

/** Examples, child processes and the packed package all run what is in dist/. */
export default function build({ name, vitest }: TestProject) {
  const needed = CODE_ONLY.includes(name) ? 'code' : 'code and declarations';
  const { built } = vitest.getProvidedContext();
  if (built === needed || built === 'code and declarations') return;
  const flags = needed === 'code' ? ['--no-dts'] : [];
  execFileSync('npx', ['tsup', '--silent', ...flags], { stdio: 'inherit' });
  vitest.provide('built', needed);
}
