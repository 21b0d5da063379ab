import { expect, test } from 'vitest';
import { run } from '../support/programs.js';

async function crowd(hook: string, kind: string) {
  return JSON.parse(await run(process.execPath, ['test/fixtures/login-crowd.js', hook, kind]));
}

test(
  '2,000 clients get past a hook that does 50 checks a second',
  { timeout: 90_000 },
  async () => {
    const variants = ['login', 'authenticate'].flatMap((hook) =>
      ['ignoring', 'reading'].map(async (kind) => ({ hook, kind, ...(await crowd(hook, kind)) })),
    );
    // The pool alone needs 40 s.
    expect((await Promise.all(variants)).filter(({ seconds }) => seconds > 60)).toEqual([]);
  },
);

test('a slow login that keeps up turns nobody away', async () => {
  expect(await crowd('login', 'parallel')).toMatchObject({ retries: 0 });
});
