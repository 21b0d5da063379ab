// Chromium sends one file from its disk, as an `Upload` and as a plain HTTP POST. The server does
// the same with the bytes of each: it hashes them. This fills in the table of docs/uploads.md.
//
//   node bench/upload.js [--mb 500] [--rounds 3] [--dry]

import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { cpus } from 'node:os';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { build } from 'esbuild';
import { richValues } from '../dist/index.js';
import { serve } from '../dist/server.js';
import { chromiumVersion, openInChromium } from './browser/chromium.js';
import { fillIn, table } from './report.js';

const { values: flags } = parseArgs({
  options: {
    mb: { type: 'string', default: '500' },
    rounds: { type: 'string', default: '3' },
    dry: { type: 'boolean' },
  },
});
const megabytes = Number(flags.mb);

/** No round starts that would end later than this, in ms. */
const TIME_LIMIT = 40_000;

const WAYS = { post: 'HTTP POST', upload: '`Upload`', resume: '`Upload`, with `resume`' };

async function hash(chunks) {
  const sha = createHash('sha256');
  for await (const chunk of chunks) sha.update(chunk);
  return sha.digest('hex');
}

const { outputFiles } = await build({
  entryPoints: [fileURLToPath(new URL('browser/upload-page.js', import.meta.url))],
  alias: { wirepeer: fileURLToPath(new URL('../dist/browser/index.js', import.meta.url)) },
  bundle: true,
  format: 'esm',
  write: false,
});

const http = createServer((request, response) => {
  if (request.method === 'POST') return void hash(request).then((sum) => response.end(sum));
  response.setHeader('content-type', 'text/html');
  response.end(`<script type="module">${outputFiles[0].text}</script>`);
});
await once(http.listen(0, '127.0.0.1'), 'listening');

let onPage;
const pageReady = new Promise((resolve) => (onPage = resolve));
const server = await serve({
  server: http,
  values: richValues,
  timeout: 120_000,
  methods: { ready: (_, { peer }) => onPage(peer), hash: ([file]) => hash(file), other() {} },
});
const closeBrowser = openInChromium(`http://127.0.0.1:${http.address().port}/`);
const page = await pageReady;
await page.request('makeFile', [megabytes]);

// The ways take turns, so that a busy moment of the machine falls on all of them.
const runs = { post: [], upload: [], resume: [] };
const sums = new Set();
for (let round = 0, took = 0; round < Number(flags.rounds); round++) {
  const startedAt = performance.now();
  if (round > 0 && startedAt + took > TIME_LIMIT) break;
  for (const way of Object.keys(WAYS)) {
    const before = process.cpuUsage();
    const { ms, longestWait, sum } = await page.request('send', [way]);
    const { user, system } = process.cpuUsage(before);
    runs[way].push({ rate: megabytes / (ms / 1000), longestWait, cpu: (user + system) / 1e6 });
    sums.add(sum);
  }
  took = performance.now() - startedAt;
}
await closeBrowser();
await server.close({ timeout: 0 });
http.close();
if (sums.size !== 1) throw new Error('The hashes differ');

function median(way, figure) {
  const sorted = runs[way].map((run) => run[figure]).sort((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

const figures = table(
  ['Sent as', 'MB/s', 'Against the POST', "Server's CPU time", 'Longest wait of another call'],
  Object.entries(WAYS).map(([way, title]) => [
    title,
    median(way, 'rate').toFixed(0),
    `${(median(way, 'rate') / median('post', 'rate')).toFixed(2)}×`,
    `${median(way, 'cpu').toFixed(1)} s`,
    `${Math.max(...runs[way].map((run) => run.longestWait)).toFixed(0)} ms`,
  ]),
);
const upload =
  `${figures}\n\nA file of ${megabytes} MB, and the median of ${runs.post.length} round(s). ` +
  `Chromium ${chromiumVersion()} and Node ${process.versions.node} share ${cpus().length} cores ` +
  `(${cpus()[0].model.trim()}).`;
console.log(upload);
if (!flags.dry) fillIn({ upload }, 'docs/uploads.md');
