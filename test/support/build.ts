import { execFileSync } from 'node:child_process';
import type { TestProject } from 'vitest/node';

/** Each has all that the one before has, and takes several times as long. */
const BUILDS = ['quick', 'code', 'code and declarations'] as const;
type Build = (typeof BUILDS)[number];

declare module 'vitest' {
  interface ProvidedContext {
    /** What this run has built so far. Every suite asks for a build, and they share dist/. */
    built?: Build;
  }
}

/** The suites that need less than all. A quick build does not shrink dist/browser. */
const NEEDED: Record<string, Build> = {
  fast: 'quick',
  cli: 'quick',
  examples: 'quick',
  load: 'quick',
  redis: 'quick',
  frameworks: 'code',
  'browser-build': 'code',
};

/** Examples, child processes and the packed package all run what is in dist/. */
export default function build({ name, vitest }: TestProject) {
  const needed = NEEDED[name] ?? 'code and declarations';
  const { built } = vitest.getProvidedContext();
  if (built && BUILDS.indexOf(built) >= BUILDS.indexOf(needed)) return;
  const flags = needed === 'code and declarations' ? [] : ['--no-dts'];
  const env = { ...process.env, QUICK_BUILD: needed === 'quick' ? '1' : '' };
  execFileSync('npx', ['tsup', '--silent', ...flags], { stdio: 'inherit', env });
  vitest.provide('built', needed);
}
