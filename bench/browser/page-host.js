// Serves page.js and the contenders' bundles to Chromium, and passes it commands over HTTP.

import { EventEmitter, once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { json } from 'node:stream/consumers';
import { bundle } from './bundle.js';
import { openInChromium } from './chromium.js';

/** Without these, Chromium rounds `performance.now()` to 100 µs, which is most of a round trip. */
const ISOLATED = {
  'cross-origin-opener-policy': 'same-origin',
  'cross-origin-embedder-policy': 'require-corp',
};

export async function openPage() {
  const files = new Map([
    ['/', '<!doctype html><script type="module" src="/page.js"></script>'],
    ['/page.js', readFileSync(new URL('page.js', import.meta.url))],
  ]);
  const page = new EventEmitter();
  /** The response on which the page waits for its next command. */
  let waiting;

  const http = createServer(async (request, response) => {
    if (request.url === '/next') {
      waiting = response;
      return page.emit('outcome', await json(request));
    }
    const type = `text/${request.url === '/' ? 'html' : 'javascript'}; charset=utf-8`;
    response.writeHead(files.has(request.url) ? 200 : 404, { ...ISOLATED, 'content-type': type });
    response.end(files.get(request.url));
  });
  await once(http.listen(0, '127.0.0.1'), 'listening');
  const closeBrowser = openInChromium(`http://127.0.0.1:${http.address().port}/`);
  await once(page, 'outcome');

  async function ask({ name, script }, command, settings) {
    waiting.end(JSON.stringify({ script, command, settings }));
    const [{ result, error }] = await once(page, 'outcome');
    if (error) throw new Error(`${name} failed in the page: ${error}`);
    return result;
  }

  return {
    /** Connects a contender's client to `url`. The page takes one command at a time. */
    async addClient(name, url) {
      const script = `/client-${files.size}.js`;
      files.set(script, await bundle(name));
      await ask({ name, script }, 'connect', { url });
      return { ask: (command, settings) => ask({ name, script }, command, settings) };
    },
    async close() {
      await closeBrowser();
      http.close().closeAllConnections();
    },
  };
}
