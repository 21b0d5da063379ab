import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Page } from 'playwright-core';
import { describe, expect, test } from 'vitest';
import { ErrorCode, richValues } from 'wirepeer';
import { browser, chromiumPath } from '../support/browser.js';
import { client, events } from '../support/peers.js';
import { freePort, launch, root, run, scratch } from '../support/programs.js';

const cwd = join(root, 'examples/react');
const MAX_FILE_BYTES = 1_000_000;

const build = (NODE_ENV: string) =>
  run('npm', ['run', 'build'], { cwd, env: { ...process.env, NODE_ENV } });

/** Starts the example's server. `start` does so again, with the same port and data. */
async function site(settings = {}) {
  const env = { ...process.env, PORT: `${await freePort()}`, DATA_DIR: scratch(), ...settings };
  let program: ReturnType<typeof launch>;
  function start() {
    program = launch('node', ['--import', 'tsx', 'server/main.ts'], { cwd, env });
    return program.prints(/http:\S+/);
  }
  async function stop(signal: NodeJS.Signals) {
    program.child.kill(signal);
    expect(await program.done).toMatchObject({ code: 0, stderr: '' });
  }
  return { url: await start(), start, stop };
}

const button = (page: Page, name: string) => page.getByRole('button', { name });
const card = (page: Page, title: string) => page.getByRole('listitem').filter({ hasText: title });
const shows = (page: Page, role: 'status' | 'alert', hasText: string) =>
  page.getByRole(role).filter({ hasText }).waitFor();

/** Signs in, and gives the sockets that the page opens and what it logs as an error. */
async function signIn(page: Page, role: string) {
  const seen = { sockets: 0, logged: [] as string[] };
  page.on('websocket', () => seen.sockets++);
  page.on('console', (message) => {
    // Chromium itself logs each attempt to reach a server that is down.
    if (message.type() !== 'error' || message.text().startsWith('WebSocket connection')) return;
    seen.logged.push(message.text());
  });
  await button(page, `Continue as ${role}`).click();
  await shows(page, 'status', 'Live');
  return seen;
}

async function submit(page: Page, title: string, due = '') {
  await page.getByLabel('Due').fill(due);
  await page.getByLabel('Title').fill(title);
  await page.keyboard.press('Enter');
}

async function add(page: Page, title: string, due?: string) {
  await submit(page, title, due);
  await card(page, title).waitFor();
  await button(page, 'Add task').waitFor();
}

async function expectColumn(pages: Page[], name: string, titles: string[]) {
  for (const page of pages) {
    const headings = page.getByRole('region', { name }).locator('h3');
    await expect.poll(() => headings.allTextContents(), { timeout: 15_000 }).toEqual(titles);
  }
}

async function attach(page: Page, title: string, name: string, buffer: Buffer) {
  const chooser = page.waitForEvent('filechooser');
  await card(page, title).getByLabel('Attach a file').click();
  await (await chooser).setFiles({ name, buffer, mimeType: 'text/html' });
}

async function expectDownload(page: Page, name: string, bytes: Buffer) {
  const started = page.waitForEvent('download');
  await button(page, name).click();
  const file = await started;
  expect(file.suggestedFilename()).toBe(name);
  expect(readFileSync(await file.path()).equals(bytes)).toBe(true);
}

test('the task board type-checks', () => run('npm', ['run', 'typecheck'], { cwd }));

describe.skipIf(!chromiumPath)('the task board', () => {
  // StrictMode runs effects twice only in React's development build.
  test('keeps two pages in step through restarts, on one socket each', async () => {
    await build('development');
    const { url, start, stop } = await site();
    const { open, errors } = await browser();
    const [design, support] = [await open(url), await open(url)];
    const pages = [design, support];
    const seen = [await signIn(design, 'design'), await signIn(support, 'support')];

    const markup = '<img src=x onerror="throw 1"> & <b>bold</b>';
    await add(design, 'Logo', '2031-03-09');
    for (const title of ['Menu', 'Search', markup]) await add(support, title);
    await expectColumn(pages, 'To do', ['Logo', 'Menu', 'Search', markup]);
    expect(await design.locator('img, b').count()).toBe(0);
    const expectDue = async () =>
      expect(await card(support, 'Logo').locator('time').getAttribute('datetime')).toBe(
        '2031-03-09T00:00:00.000Z',
      );
    await expectDue();

    const bytes = Buffer.from(Uint8Array.from({ length: MAX_FILE_BYTES }, (_, i) => i % 257));
    await attach(design, 'Logo', 'large.html', Buffer.alloc(MAX_FILE_BYTES + 1));
    await shows(design, 'alert', 'A file may be at most 1 MB.');
    await attach(design, 'Logo', 'logo.html', bytes);
    await expectDownload(support, 'logo.html', bytes);

    for (const title of ['Logo', 'Menu', 'Search']) {
      await card(design, title).getByLabel('Move to Doing').press('Enter');
      await design.locator('[aria-label=Doing] li:focus', { hasText: title }).waitFor();
    }
    await card(support, markup).getByLabel('Move to Doing').click();
    await shows(support, 'alert', 'Doing already has 3 tasks.');
    await card(support, markup).getByLabel('Delete').click();
    await expectColumn(pages, 'To do', []);
    expect(seen.map(({ sockets }) => sockets)).toEqual([1, 1]);

    async function restart(signal: NodeJS.Signals, meanwhile?: () => Promise<void>) {
      await stop(signal);
      for (const page of pages) await shows(page, 'status', 'Reconnecting');
      await meanwhile?.();
      await start();
      for (const page of pages) await shows(page, 'status', 'Live');
    }
    // Nothing changes between the two restarts, so the second finds feeds with only a snapshot.
    await restart('SIGINT');
    await restart('SIGTERM', async () => {
      await submit(design, 'Added while down');
      await button(design, 'Saving').waitFor();
    });
    await expectColumn(pages, 'To do', ['Added while down']);

    // A second copy of that task would have arrived ahead of this change.
    await card(support, 'Menu').getByLabel('Move to Done').click();
    await expectColumn(pages, 'Done', ['Menu']);
    await expectColumn(pages, 'Doing', ['Logo', 'Search']);
    await expectColumn(pages, 'To do', ['Added while down']);
    await expectDue();
    await expectDownload(design, 'logo.html', bytes);
    for (const page of pages) expect(await page.getByRole('alert').count()).toBe(0);
    expect([...errors, ...seen.flatMap(({ logged }) => logged)]).toEqual([]);
  });

  test('tells a guest why not, fits a phone, and goes back to sign-in at expiry', async () => {
    await build('production');
    const { url } = await site({ SESSION_SECONDS: '8' });
    const { open, errors } = await browser();
    const page = await open(url);
    await page.setViewportSize({ width: 320, height: 640 });
    await signIn(page, 'guest');
    await submit(page, 'Logo');
    await shows(page, 'alert', 'Guests cannot change the board');
    await shows(page, 'alert', 'Your session has ended');

    await signIn(page, 'engineering');
    await add(page, 'W'.repeat(120), '2031-03-09');
    expect(await page.evaluate('document.documentElement.scrollWidth')).toBe(320);
    expect(errors).toEqual([]);
  });
});

test("the task board's server checks what a page would not send", async () => {
  const { url } = await site();
  const token = (role: string) =>
    fetch(`${url}demo-sign-in/${role}`, { method: 'POST', headers: { connection: 'close' } });
  expect((await token('owner')).status).toBe(400);
  const stranger = client(`${url}rpc`, { credentials: 'not a token' });
  expect(await events(stranger, 'close').next()).toMatchObject({ code: 4401 });

  const credentials = await (await token('design')).text();
  const peer = client(`${url}rpc`, { credentials, values: richValues });
  const id = crypto.randomUUID();
  const bytes = new Uint8Array(MAX_FILE_BYTES + 1);
  for (const [method, params, code] of [
    ['tasks.add', { title: ' ', due: null }, ErrorCode.InvalidParams],
    ['attachments.upload', { id, name: 'large', bytes }, ErrorCode.InvalidParams],
    ['attachments.download', { id: 'key' }, ErrorCode.InvalidParams],
    ['attachments.download', { id }, 404],
  ] as const) {
    await expect(peer.request(method, params)).rejects.toMatchObject({ code });
  }
});
