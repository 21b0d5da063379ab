import { build } from 'esbuild';
import { readFile } from 'node:fs/promises';
import type { RequestListener } from 'node:http';
import { fileURLToPath } from 'node:url';

const here = (name: string): string => fileURLToPath(new URL(name, import.meta.url));

const bundle = await build({
  entryPoints: [here('page.ts')],
  bundle: true,
  format: 'esm',
  write: false,
  logLevel: 'error',
});

const assets = new Map<string, [type: string, body: Uint8Array]>([
  ['/', ['text/html', await readFile(here('index.html'))]],
  ['/style.css', ['text/css', await readFile(here('style.css'))]],
  ['/page.js', ['text/javascript', bundle.outputFiles[0].contents]],
]);

/** Serves the page. */
export const serveAssets: RequestListener = ({ url = '/' }, response) => {
  const asset = assets.get(url.split('?')[0]);
  if (!asset) return void response.writeHead(404).end('Not found');
  response.writeHead(200, { 'content-type': `${asset[0]}; charset=utf-8` }).end(asset[1]);
};
