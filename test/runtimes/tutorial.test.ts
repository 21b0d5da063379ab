// Follows docs/tutorial.md as it is written, but for the tarball's path and the ports.

import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { browser, chromiumPath } from '../support/browser.js';
import { blocksOf } from '../support/docs.js';
import { pack } from '../support/package.js';
import { freePort, launch, listening, run, scratch, stop } from '../support/programs.js';

test.runIf(chromiumPath)(
  'the tutorial leads to a page that is called back',
  { timeout: 300_000 },
  async () => {
    const [cwd, tarball, port, pagePort] = [
      scratch(),
      await pack(),
      await freePort(),
      await freePort(),
    ];
    const blocks = blocksOf('docs/tutorial.md');
    const [setUp, startServer, startVite, checkTypes, ...others] = blocks
      .filter(({ language }) => language === 'sh')
      .map(({ code }) => code.trim().replace(/path\/to\/\S+/, tarball));
    expect(others).toEqual([]);
    const shell = (command: string) => run('sh', ['-ec', command], { cwd });
    // Run without npx in between, so that the test can stop the program itself.
    const start = (command: string, ...more: string[]) => {
      const [program, ...args] = command.replace('npx ', '').split(' ');
      const line = program === 'tsx' ? ['--import', 'tsx'] : [`node_modules/.bin/${program}`];
      return launch('node', [...line, ...args, ...more], { cwd });
    };

    await shell(setUp!);
    for (const { file, code } of blocks) {
      if (file) writeFileSync(join(cwd, file), code.replace('8080', `${port}`));
    }
    const server = start(startServer!);
    await server.prints(/Listening/);
    start(startVite!, '--host', '127.0.0.1', '--port', `${pagePort}`);
    await listening(pagePort);

    const { open, errors } = await browser();
    const [page, other] = [
      await open(`http://127.0.0.1:${pagePort}`),
      await open(`http://127.0.0.1:${pagePort}`),
    ];
    const questions: string[] = [];
    page.on('dialog', (dialog) => (questions.push(dialog.message()), dialog.accept()));
    async function sign(name: string) {
      await page.getByLabel('Name').fill(name);
      await page.getByRole('button').click();
    }
    await Promise.all([page, other].map((tab) => tab.getByText('Connected').waitFor()));
    await sign('<b>Tab one</b>');
    await other.getByText('<b>Tab one</b> was here').waitFor();
    await sign('x'.repeat(41));
    await page.getByText('Invalid params').waitFor();

    await stop(server.child, 'SIGINT');
    await page.getByText('Reconnecting').waitFor();
    await sign('Offline');
    start(startServer!);
    await other.getByText('Offline was here').waitFor();
    await page.getByText('Offline was here').waitFor();
    expect(await page.getByRole('listitem').allTextContents()).toEqual(['Offline was here']);
    expect(questions).toEqual(['Sign as <b>Tab one</b>?', 'Sign as Offline?']);
    expect(errors).toEqual([]);

    await shell(checkTypes!);
    const main = join(cwd, 'main.ts');
    writeFileSync(main, readFileSync(main, 'utf8').replace("'sign'", "'sing'"));
    await expect(shell(checkTypes!)).rejects.toThrow('"sing"');
  },
);
