import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { build } from 'esbuild';
import { expect, test } from 'vitest';
import { browser, chromiumPath } from '../support/browser.js';
import { closing } from '../support/cleanup.js';
import { compile } from '../support/compile.js';
import { root, scratch } from '../support/programs.js';

async function bundle(names: string) {
  const { outputFiles } = await build({
    stdin: { contents: `export { ${names} } from 'wirepeer'`, resolveDir: root },
    bundle: true,
    globalName: 'wirepeer',
    write: false,
    logLevel: 'error',
  });
  return outputFiles[0]!.text;
}

/** It adopts `self` only when told to, by which time it has dropped the page's first call. */
const WORKER = `
  const { Peer, portSocket, richValues } = wirepeer;
  const methods = {
    relay: (params, { peer }) => peer.request('echo', params),
    never: () => new Promise(() => {}),
    throwLater: () => new Promise((resolve) => setTimeout(() => { resolve(); throw new Error('Oops'); })),
    close: (_, { peer }) => void peer.close(4001, 'Done'),
  };
  onmessage = ({ data, ports }) => {
    if (data === 'adopt') new Peer(portSocket(ports[0] ?? self), { methods, values: richValues });
    if (data === 'alive?') postMessage('alive');
  };`;

const PAGE = `async (workerCode, usesChannel) => {
  const { Peer, portSocket, richValues } = wirepeer;
  const why = (call) => call.catch(({ closeCode, closeReason }) => [closeCode, closeReason]);
  const worker = new Worker(URL.createObjectURL(new Blob([workerCode])));
  const { port1, port2 } = new MessageChannel();
  const port = usesChannel ? port1 : worker;
  const peer = new Peer(portSocket(port), { methods: { echo: (params) => params }, values: richValues });
  let binaryFrames = 0;
  port.addEventListener('message', ({ data }) => (binaryFrames += data.data instanceof Uint8Array));

  const early = peer.request('relay', ['漢字 🙂']);
  worker.postMessage('adopt', usesChannel ? [port2] : []);
  const [text] = await early;
  const [bytes] = await peer.request('relay', [Uint8Array.of(0, 255)]);
  const uncaught = new Promise((resolve) => (worker.onerror = ({ message }) => resolve(message)));
  await Promise.all([uncaught, peer.request('throwLater')]);
  const pending = why(peer.request('never'));
  peer.notify('close');
  const closed = await pending;
  worker.postMessage('alive?');
  await new Promise((resolve) => (worker.onmessage = ({ data }) => data === 'alive' && resolve()));

  const unloaded = await why(new Peer(portSocket(new Worker('/missing.js'))).request('never'));
  // A sandboxed frame has an origin of its own.
  const frame = Object.assign(document.createElement('iframe'), { sandbox: '', src: '/' });
  await new Promise((resolve) => (document.body.appendChild(frame).onload = resolve));
  const refusals = [window, frame.contentWindow].map((target) => {
    try { portSocket(target); } catch ({ message }) { return message; }
  });
  return { text, bytes: [...bytes], binaryFrames, closed, unloaded, refusals };
}`;

test.skipIf(!chromiumPath).each([
  ['a Worker', false],
  ['a MessagePort', true],
])('a page and a Web Worker talk over %s', async (_, usesChannel) => {
  const library = await bundle('Peer, portSocket, richValues');
  const site = closing(
    createServer(({ url }, response) => {
      response.writeHead(url === '/' ? 200 : 404, { 'content-type': 'text/html' }).end();
    }),
  );
  await once(site.listen(0, '127.0.0.1'), 'listening');
  const page = await (await browser()).open(`http://127.0.0.1:${(site.address() as any).port}`);
  await page.addScriptTag({ content: library });
  expect(
    await page.evaluate(`(${PAGE})(${JSON.stringify(library + WORKER)}, ${usesChannel})`),
  ).toEqual({
    text: '漢字 🙂',
    bytes: [0, 255],
    binaryFrames: 2,
    closed: [4001, 'Done'],
    unloaded: [1006, 'The worker failed to load'],
    refusals: Array(2).fill(expect.stringContaining('cannot use a window')),
  });
});

test('a bundle holds portSocket only if it imports it', async () => {
  const holdsIt = async (names: string) => (await bundle(names)).includes('postMessage(envelope)');
  expect([await holdsIt('connect'), await holdsIt('portSocket')]).toEqual([false, true]);
});

test.each([
  [
    'a page',
    ['dom'],
    [],
    'portSocket(new Worker("")); portSocket(new MessageChannel().port1); portSocket(self);',
  ],
  [
    'a Web Worker',
    ['webworker'],
    [],
    'portSocket(self as unknown as DedicatedWorkerGlobalScope); portSocket(self);',
  ],
  [
    'Node',
    [],
    ['node'],
    `import { MessageChannel, parentPort, Worker } from 'node:worker_threads';
    portSocket(parentPort); portSocket(new Worker('')); portSocket(new MessageChannel().port1);`,
  ],
])('the type takes the ports of %s', (_, libs, types, code) => {
  const file = join(scratch(), 'ports.mts');
  const misuse = '// @ts-expect-error\nportSocket({ postMessage() {} });';
  writeFileSync(file, `import { portSocket } from 'wirepeer';\n${code}\n${misuse}`);
  const lib = ['esnext', ...libs].map((name) => `lib.${name}.d.ts`);
  expect(compile([file], { lib, types })).toEqual([]);
});
