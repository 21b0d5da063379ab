import { randomBytes } from 'node:crypto';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import type { Page } from 'playwright-core';
import { describe, expect, test } from 'vitest';
import { ErrorCode, richValues, Upload } from 'wirepeer';
import { browser, chromiumPath } from '../support/browser.js';
import { client, events } from '../support/peers.js';
import { freePort, launch, root, run, scratch } from '../support/programs.js';
import { redis, redisPath } from '../support/redis.js';
import { relay } from '../support/relay.js';

const cwd = join(root, 'examples/react');
const MAX_FILE_BYTES = 20_000_000;
const patient = { timeout: 15_000 };

let builtFor: string | undefined;

async function build(NODE_ENV: string) {
  if (builtFor === NODE_ENV) return;
  await run('npm', ['run', 'build'], { cwd, env: { ...process.env, NODE_ENV } });
  builtFor = NODE_ENV;
}

/** Starts the example's server. `start` does so again, with the same port and data. */
async function site(settings = {}) {
  const port = await freePort();
  const env = { ...process.env, PORT: `${port}`, DATA_DIR: scratch(), REDIS_URL: '', ...settings };
  let program: ReturnType<typeof launch>;
  function start(changed = {}) {
    program = launch('node', ['--import', 'tsx', 'server/main.ts'], {
      cwd,
      env: { ...env, ...changed },
    });
    return program.prints(/http:\S+/);
  }
  async function stop(signal: NodeJS.Signals) {
    program.child.kill(signal);
    expect(await program.done).toMatchObject({ code: 0, stderr: '' });
  }
  return { url: await start(), port, folder: env.DATA_DIR, start, stop };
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
    await expect.poll(() => headings.allTextContents(), patient).toEqual(titles);
  }
}

async function expectOnline(pages: Page[], roles: string[]) {
  for (const page of pages) {
    const badges = page.getByRole('region', { name: 'Online' }).locator('.role');
    await expect.poll(async () => (await badges.allTextContents()).sort(), patient).toEqual(roles);
  }
}

const assistant = (page: Page) => page.getByRole('region', { name: 'Assistant' });

/** Gives a function that lists each alert that the page has shown from now on, however briefly. */
async function watchAlerts(page: Page) {
  await page.evaluate(`
    window.alerts = new Set();
    new MutationObserver(() => {
      for (const alert of document.querySelectorAll('[role=alert]')) alerts.add(alert.textContent);
    }).observe(document.body, { subtree: true, childList: true })`);
  return () => page.evaluate<string[]>('[...alerts]');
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

    const bytes = randomBytes(1_000_000);
    await attach(design, 'Logo', 'large.html', Buffer.alloc(MAX_FILE_BYTES + 1));
    await shows(design, 'alert', 'A file may be at most 20 MB');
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

  test('shows who is online, asks before a move, and ends the feed of a removed member', async () => {
    await build('development');
    const { url } = await site();
    const { open, errors } = await browser();
    const [design, support] = [await open(url), await open(url)];
    const seen = [await signIn(design, 'design'), await signIn(support, 'support')];
    await expectOnline([design, support], ['design', 'support']);

    await add(design, '<b>Logo</b>');
    await button(support, 'Review the board').click();
    await button(support, 'Decline').click();
    await assistant(support).getByText('Next in line is “<b>Logo</b>”.').waitFor();
    await assistant(support).getByText('It stays where it is.').waitFor();
    await button(support, 'Review the board').click();
    await button(support, 'Approve').waitFor();
    await button(support, 'Stop').click();
    await button(support, 'Approve').waitFor({ state: 'detached' });
    await expectColumn([design, support], 'To do', ['<b>Logo</b>']);

    await button(design, 'Remove support from the board').click();
    await shows(support, 'alert', 'You have been removed from the board');
    await expectOnline([design], ['design']);
    await support.reload();
    await shows(support, 'alert', 'You have been removed from the board');
    expect(await support.getByText('Logo').count()).toBe(0);

    await signIn(support, 'guest');
    await expectOnline([design, support], ['design', 'guest']);
    await button(support, 'Remove design from the board').click();
    await shows(support, 'alert', 'Guests cannot change the board');
    await button(support, 'Sign out').click();
    await expectOnline([design], ['design']);
    expect([...errors, ...seen.flatMap(({ logged }) => logged)]).toEqual([]);
  });

  test.skipIf(!redisPath)('finishes an answer and an upload through a deploy', async () => {
    await build('development');
    const shared = { DATA_DIR: scratch(), REDIS_URL: (await redis()).url };
    const [old, next] = [await site(shared), await site(shared)];
    const link = await relay(old.port);
    const url = link.url.replace('ws:', 'http:');
    const { open, errors } = await browser();
    const [design, support] = [await open(url), await open(url)];
    const pages = [design, support];
    const seen = [await signIn(design, 'design'), await signIn(support, 'support')];
    const alerts = [await watchAlerts(design), await watchAlerts(support)];
    await add(design, 'Logo');
    await add(design, 'Menu', '2031-03-09');

    // The answer cannot end before its approval, nor the upload while the relay holds its bytes back.
    const uplink = link.wires.all.findLast(({ seen }) => seen.up.startsWith('GET /rpc'))!.client;
    const bytes = randomBytes(6_000_000);
    const hold = () => uplink.bytesRead > bytes.length / 2 && uplink.pause();
    uplink.on('data', hold);
    await button(design, 'Review the board').click();
    await attach(support, 'Logo', 'logo.html', bytes);
    await support.waitForFunction('document.querySelector("progress")?.value > 0');
    await assistant(design).getByText('The board has').waitFor();

    link.port = next.port;
    const stopped = old.stop('SIGTERM');
    await expect.poll(() => seen.map(({ sockets }) => sockets), patient).toEqual([2, 2]);
    await submit(support, 'Search');
    await expectColumn(pages, 'To do', ['Logo', 'Menu', 'Search']);
    expect(await support.evaluate('document.querySelector("progress").value')).toBeLessThan(1);

    uplink.off('data', hold).resume();
    await support.getByRole('progressbar').waitFor({ state: 'detached' });
    await button(design, 'Approve').click();
    await button(design, 'Review the board').waitFor();
    expect(await assistant(design).locator('p').allTextContents()).toEqual([
      'The board has 2 to do, 0 in progress and 0 done.',
      'Next in line is “Menu”, due Mar 9.',
      'It is now in Doing, which leaves 2 to do.',
    ]);
    await stopped;

    await expectColumn(pages, 'To do', ['Search', 'Logo']);
    await expectColumn(pages, 'Doing', ['Menu']);
    await expectDownload(design, 'logo.html', bytes);
    await expectOnline(pages, ['design', 'support']);
    for (const page of pages) await shows(page, 'status', 'Live');
    for (const shown of alerts) expect(await shown()).toEqual([]);
    expect([...errors, ...seen.flatMap(({ logged }) => logged)]).toEqual([]);
  });

  test('tells a guest why not, fits a phone, and goes back to sign-in at expiry', async () => {
    await build('production');
    const { url, start, stop } = await site();
    const { open, errors } = await browser();
    const page = await open(url);
    await page.setViewportSize({ width: 320, height: 640 });
    await signIn(page, 'guest');
    await submit(page, 'Logo');
    await shows(page, 'alert', 'Guests cannot change the board');
    await button(page, 'Sign out').click();

    await signIn(page, 'engineering');
    await add(page, 'W'.repeat(120), '2031-03-09');
    expect(await page.evaluate('document.documentElement.scrollWidth')).toBe(320);
    await button(page, 'Sign out').click();

    await stop('SIGINT');
    await start({ SESSION_SECONDS: '3' });
    await button(page, 'Continue as design').click();
    await shows(page, 'alert', 'Your sign-in has expired');
    expect(errors).toEqual([]);
  });
});

describe("the task board's server", () => {
  const post = (url: string, role: string) =>
    fetch(`${url}demo-sign-in/${role}`, { method: 'POST', headers: { connection: 'close' } });

  async function member(url: string, role: string) {
    const { user, token } = (await (await post(url, role)).json()) as Record<string, string>;
    return { user, peer: client(`${url}rpc`, { credentials: token, values: richValues }) };
  }

  test('checks what a page would not send, and keeps no file of a failed upload', async () => {
    const { url, folder } = await site();
    expect((await post(url, 'owner')).status).toBe(400);
    const stranger = client(`${url}rpc`, { credentials: 'not a token' });
    expect(await events(stranger, 'close').next()).toMatchObject({ code: 4401 });

    const { peer } = await member(url, 'design');
    const id = crypto.randomUUID();
    const unsized = new Upload(new Blob([new Uint8Array(MAX_FILE_BYTES + 1)]).stream());
    for (const [method, params, code] of [
      ['tasks.add', { title: ' ', due: null }, ErrorCode.InvalidParams],
      ['attachments.upload', { id, file: 'text' }, ErrorCode.InvalidParams],
      ['attachments.upload', { id, file: new Upload(new Blob(['text'])) }, 404],
      ['attachments.upload', { id, file: unsized }, ErrorCode.LimitExceeded],
      ['attachments.download', { id: 'key' }, ErrorCode.InvalidParams],
      ['attachments.download', { id }, 404],
    ] as const) {
      await expect(peer.request(method, params)).rejects.toMatchObject({ code });
    }
    expect(readdirSync(folder)).toEqual(['key']);
  });

  test('opens a data folder of an earlier release, and sends a removed member no more of it', async () => {
    const DATA_DIR = scratch();
    const attachment = { id: crypto.randomUUID(), name: 'notes.txt', size: 5 };
    const [id, due] = [crypto.randomUUID(), new Date('2031-03-09')];
    const task = { id, title: 'Logo', due, author: 'design', column: 'Doing', attachment };
    writeFileSync(join(DATA_DIR, 'key'), randomBytes(32));
    writeFileSync(join(DATA_DIR, 'tasks.json'), JSON.stringify([task]));
    writeFileSync(join(DATA_DIR, attachment.id), 'notes');
    const { url } = await site({ DATA_DIR });

    const [design, { peer, user }] = [await member(url, 'design'), await member(url, 'support')];
    const feed = peer.stream('tasks.feed');
    expect((await feed.next()).value).toEqual({ type: 'snapshot', tasks: [task] });
    expect(await text(peer.stream('attachments.download', { id }))).toBe('notes');

    await design.peer.request('members.remove', { id: user });
    await design.peer.request('tasks.add', { title: 'Menu', due: null });
    await expect(feed.next()).rejects.toMatchObject({ code: 410 });
    await expect(peer.request('tasks.remove', { id })).rejects.toMatchObject({ code: 410 });
  });
});
