import type { Page } from 'playwright-core';
import { describe, expect, test } from 'vitest';
import { browser, chromiumPath } from '../support/browser.js';
import { freePort, launch } from '../support/programs.js';

async function chat() {
  const port = await freePort();
  const { prints } = launch('node', ['--import', 'tsx', 'examples/chat/server.ts'], {
    env: { ...process.env, PORT: `${port}` },
  });
  const url = await prints(/http:\S+/);
  expect(url).toBe(`http://127.0.0.1:${port}/`);
  const { open, errors } = await browser();
  async function join() {
    const page = await open(url);
    await page.locator('.notice', { hasText: 'You joined as' }).waitFor();
    return page;
  }
  return { join, errors };
}

async function say(page: Page, text: string) {
  await page.getByLabel('Message').fill(text);
  await page.keyboard.press('Enter');
}

describe.skipIf(!chromiumPath)('the chat example in Chromium', { timeout: 60_000 }, () => {
  test('two pages talk, markup stays text, and the server asks before clearing', async () => {
    const { join, errors } = await chat();
    const [otter, heron] = [await join(), await join()];
    await otter.getByText('Here: Otter, Heron').waitFor();
    expect(await otter.locator('#state').textContent()).toBe('open');

    const markup = '<script>window.ran = 1</script><img src=x onerror="window.ran = 1">';
    await say(otter, markup);
    for (const page of [otter, heron]) {
      expect(await page.locator('.message span').textContent()).toBe(markup);
      expect(await page.locator('body script, body img').count()).toBe(0);
      expect(await page.evaluate('window.ran')).toBeUndefined();
    }
    await otter.locator('#frames .out', { hasText: '"method":"say"' }).waitFor();

    await heron.getByRole('button', { name: 'Clear chat' }).click();
    await heron.getByRole('button', { name: 'No' }).click();
    await heron.locator('#frames .in', { hasText: '"result":false' }).waitFor();
    expect(await otter.locator('.message').count()).toBe(1);
    await heron.getByRole('button', { name: 'Clear chat' }).click();
    await heron.getByRole('button', { name: 'Yes' }).click();
    await otter.getByText('Heron cleared the chat').waitFor();
    expect(await otter.locator('.message').count()).toBe(0);
    expect(errors).toEqual([]);
  });

  test('a stream moves the progress bar, and the button cancels it', async () => {
    const { join, errors } = await chat();
    const page = await join();
    await page.getByRole('button', { name: 'Start a stream' }).click();
    await page.waitForFunction('document.querySelector("progress").value >= 5');
    await page.getByRole('button', { name: 'Cancel' }).click();
    await page.locator('#job', { hasText: 'Cancelled' }).waitFor();
    await page.locator('#frames .in', { hasText: '-32800' }).waitFor();
    expect(await page.evaluate('document.querySelector("progress").value')).toBeLessThan(100);
    expect(errors).toEqual([]);
  });

  test('a stream survives the link being cut, twice', async () => {
    const { join, errors } = await chat();
    const page = await join();
    await page.getByRole('button', { name: 'Start a stream' }).click();
    for (const cuts of [1, 2]) {
      await page.waitForFunction(`document.querySelector("progress").value >= ${cuts * 10}`);
      await page.getByRole('button', { name: 'Cut the link' }).click();
      await page
        .getByText('Resumed, with nothing lost')
        .nth(cuts - 1)
        .waitFor();
    }
    await page.locator('#start:enabled').waitFor();
    expect(await page.locator('#job').textContent()).toBe('100 of 100 items');
    expect(await page.locator('#presence').textContent()).toBe('Here: Otter');
    expect(errors).toEqual([]);
  });
});
