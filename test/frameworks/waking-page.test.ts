// A page whose link dies with no word to either end, as when a laptop sleeps or changes networks.

import { build } from 'esbuild';
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { expect, test } from 'vitest';
import { browser, chromiumPath } from '../support/browser.js';
import { closing } from '../support/cleanup.js';
import { server } from '../support/peers.js';
import { root } from '../support/programs.js';
import { relay } from '../support/relay.js';

const script = (url: string) => `
  import { connect } from 'wirepeer';
  const peer = (window.peer = connect('${url}', { resume: true }));
  // A call that rejects unless it is answered within 4 s of the event.
  window.callAfter = (target, type) => {
    window.answer = new Promise((resolve) => {
      const call = () => resolve(peer.request('hello', [], { timeout: 4000 }));
      target.addEventListener(type, call, { once: true });
    });
  };`;

test.runIf(chromiumPath)('a page that wakes has a call answered within 4 s', async () => {
  const link = await relay((await server({ methods: { hello: () => 'hi' } })).port);
  const stdin = { contents: script(link.url), resolveDir: root };
  const [code] = (await build({ stdin, bundle: true, format: 'esm', write: false })).outputFiles;
  const site = closing(
    createServer(({ url }, response) => {
      const isScript = url === '/page.js';
      response.setHeader('connection', 'close');
      response.setHeader('content-type', isScript ? 'text/javascript' : 'text/html');
      response.end(isScript ? code!.text : '<script type="module" src="/page.js"></script>');
    }),
  );
  await once(site.listen(0, '127.0.0.1'), 'listening');
  const { open, errors } = await browser();

  link.prepare = (wire) => wire.freeze();
  const page = await open(`http://127.0.0.1:${(site.address() as AddressInfo).port}`);
  await link.wires.next();
  link.prepare = undefined;
  async function goOnline() {
    await page.evaluate("callAfter(window, 'online')");
    await page.context().setOffline(true);
    await page.waitForFunction('!navigator.onLine');
    await page.context().setOffline(false);
    return page.evaluate('answer');
  }
  expect(await goOnline(), 'while it was dialling').toBe('hi');

  link.wire.freeze();
  expect(await goOnline(), 'while it was open').toBe('hi');

  link.wire.freeze();
  // A headless page is never hidden, so the sleep and its end are played.
  await page.evaluate(`
    callAfter(document, 'visibilitychange');
    const { now } = Date;
    Date.now = () => now() + 3_600_000;
    document.dispatchEvent(new Event('visibilitychange'));`);
  expect(await page.evaluate('answer'), 'when it was shown').toBe('hi');
  expect(errors).toEqual([]);
});
