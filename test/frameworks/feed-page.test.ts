import { build } from 'esbuild';
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { expect, test, vi } from 'vitest';
import { redisBackplane } from 'wirepeer/redis';
import { browser, chromiumPath } from '../support/browser.js';
import { closing } from '../support/cleanup.js';
import { server } from '../support/peers.js';
import { freePort, root } from '../support/programs.js';
import { patient, redis, redisPath } from '../support/redis.js';

const script = (port: number) => `
  import { connect } from 'wirepeer';
  const log = (window.log = []);
  const peer = connect('ws://127.0.0.1:${port}', {
    resume: true,
    reconnect: { maxDelay: 200 },
    credentials: async () => (await fetch('/token')).text(),
  });
  peer.on('open', ({ resumed }) => log.push(resumed ? 'resumed' : 'open'));
  peer.on('error', () => {});
  window.feed = peer.stream('feed');
  try {
    for await (const item of feed) log.push(item);
  } catch (error) {
    log.push(error.closeCode + ' ' + peer.state);
  }`;

test.runIf(chromiumPath && redisPath)(
  "a page keeps its feed across a restart and a token's expiry, and gets 4401 once revoked",
  async () => {
    const [{ url }, port] = [await redis(), await freePort()];
    const tokens = { areIssued: true, areRevoked: false, logins: 0 };
    async function start() {
      const started: any = await server({
        port,
        backplane: redisBackplane({ url }),
        login: (token) => !tokens.areRevoked && ++tokens.logins && { exp: Number(token) },
        expiresAt: ({ exp }) => exp,
        methods: {
          feed: (_, { cursor, signal }) => started.topic('t').read({ after: cursor, signal }),
        },
      });
      return started;
    }
    const stdin = { contents: script(port), resolveDir: root };
    const [code] = (await build({ stdin, bundle: true, format: 'esm', write: false })).outputFiles;
    const site = closing(
      createServer((request, response) => {
        response.setHeader('connection', 'close');
        if (request.url === '/token') {
          return tokens.areIssued ? response.end(`${Date.now() + 2000}`) : response.destroy();
        }
        const isScript = request.url === '/page.js';
        response.setHeader('content-type', isScript ? 'text/javascript' : 'text/html');
        response.end(isScript ? code!.text : '<script type="module" src="/page.js"></script>');
      }),
    );
    await once(site.listen(0, '127.0.0.1'), 'listening');
    const [first, other] = [await start(), await server({ backplane: redisBackplane({ url }) })];
    const { open, errors } = await browser();
    const page = await open(`http://127.0.0.1:${(site.address() as AddressInfo).port}`);
    const publish = (item: string) => other.topic('t').publish(item);
    const shows = (entry: string) => page.waitForFunction(`log.includes('${entry}')`);
    await page.waitForFunction('window.feed?.cursor');
    await publish('first');
    await shows('first');

    await first.close();
    await publish('during the restart');
    const second = await start();
    await shows('during the restart');

    const { logins } = tokens;
    await vi.waitUntil(() => tokens.logins >= logins + 2, patient);
    await publish('after renewals');
    await shows('after renewals');

    tokens.areIssued = false;
    await vi.waitUntil(() => [...second.peers][0].state === 'reconnecting', patient);
    await publish('while expired');
    tokens.areIssued = true;
    await shows('while expired');

    tokens.areRevoked = true;
    await shows('4401 closed');
    expect(await page.evaluate('log')).toEqual([
      ...['open', 'first', 'open', 'during the restart', 'after renewals'],
      ...['resumed', 'while expired', '4401 closed'],
    ]);
    expect(errors).toEqual([]);
  },
);
