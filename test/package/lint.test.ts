import { ESLint } from 'eslint';
import { expect, test } from 'vitest';
import { root } from '../support/programs.js';

const eslint = new ESLint({ cwd: root });

async function brokenRules(filePath: string, code: string) {
  const [report] = await eslint.lintText(code, { filePath });
  return report!.messages.map(({ ruleId }) => ruleId);
}

test.each([
  ['src/peer/core.ts', '../streams/item-budget.js'],
  ['src/dispatch/inbox.ts', '../streams/item-budget.js'],
  ['src/dispatch/inbox.ts', '../peer/errors.js'],
  ['src/client/reconnect.ts', '../resume/handshake.js'],
  ['src/server/connections.ts', 'node:util'],
  ['src/server/connections.ts', './node/listen.js'],
  ['src/server/cluster/rooms.ts', '../origins.js'],
])('%s may not import %s', { timeout: 120_000 }, async (file, specifier) => {
  expect(await brokenRules(file, `import '${specifier}';\n`)).toEqual(['no-restricted-imports']);
});

test('a cycle is refused, even one of types alone', { timeout: 120_000 }, async () => {
  const code = "export type { PeerCore } from './core.js';\n";
  expect(await brokenRules('src/peer/interceptors.ts', code)).toEqual(['local/no-import-cycle']);
});
