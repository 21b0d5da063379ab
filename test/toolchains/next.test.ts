import { cpSync, existsSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { browser, chromiumPath } from '../support/browser.js';
import { installInto, pack } from '../support/package.js';
import { client } from '../support/peers.js';
import { launch, root, run, scratch } from '../support/programs.js';

const here = join(root, 'test/toolchains');

// Whichever entry comes first is the one that loads `ws`, so each build has another there.
test.each([
  ['next15', 'wirepeer', []],
  ['next16', 'wirepeer/server', ['--webpack']],
])(
  '%s works in a route that first imports %s, as a custom server, and with the hooks',
  async (name, first, flags) => {
    const cwd = await installInto(scratch(), await pack());
    expect(existsSync(join(cwd, 'node_modules/bufferutil'))).toBe(false);
    const { resolve } = createRequire(join(here, name, 'package.json'));
    for (const partner of ['next', 'react', 'react-dom'])
      symlinkSync(dirname(resolve(`${partner}/package.json`)), join(cwd, 'node_modules', partner));
    cpSync(join(here, 'next-app'), cwd, { recursive: true });
    const route = join(cwd, 'app/api/call/route.js');
    const lines = readFileSync(route, 'utf8').split('\n');
    const firstImport = lines.splice(
      lines.findIndex((line) => line.endsWith(`'${first}';`)),
      1,
    );
    writeFileSync(route, [...firstImport, ...lines].join('\n'));

    const env = { ...process.env, NODE_ENV: 'production', NEXT_TELEMETRY_DISABLED: '1' };
    await run('node', ['node_modules/next/dist/bin/next', 'build', ...flags], { cwd, env });
    const port = await launch('node', ['server.mjs'], { cwd, env }).prints(/(?<=port )\d+/);
    const origin = `http://127.0.0.1:${port}`;
    const params = ['x'.repeat(1000)];
    const headers = { connection: 'close' };

    const post = { method: 'POST', headers, body: JSON.stringify(params) };
    expect.soft(await (await fetch(`${origin}/api/call`, post)).json()).toEqual(params);

    // Next.js adds its `upgrade` listener at the first request.
    expect(await (await fetch(`${origin}/about`, { headers })).text()).toContain('A page');
    const peer = client(`${origin}/rpc`, { reconnect: false });
    for (let n = 0; n < 20; n++) expect(await peer.request('echo', params)).toEqual(params);

    const html = await (await fetch(`${origin}/hooks`, { headers })).text();
    expect(html).toContain('<p>connecting, no dials, 0 requests</p>');
    if (!chromiumPath) return;
    const { open, errors } = await browser();
    const page = await open(`${origin}/hooks`);
    // One is the page's, and one is that of `peer`.
    await page.getByText('open, 2 dials, 0 requests').waitFor();
    const logged = (await page.consoleMessages()).filter(
      (message) => !message.location().url.endsWith('favicon.ico'),
    );
    expect([...errors, ...logged.map((message) => message.text())]).toEqual([]);
  },
);
