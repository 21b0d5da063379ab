// Does ten times the work cost ten times as much? Runs each case at both sizes, on socketPair.
// Needs --expose-gc. Rewrites its table in docs/.

import { Peer, socketPair } from 'wirepeer';
import { fillIn, table } from './report.js';

function heap() {
  globalThis.gc();
  return process.memoryUsage().heapUsed;
}

const many = (count, make) => Array.from({ length: count }, (_, n) => make(n));

/** Each reaches its peak while the handlers are held. */
const records = (size) => many(size / 20, (n) => ({ n, a: [1] }));

const cases = {
  'Calls in flight': [
    1000,
    (peer, size) => Promise.all(many(size, (n) => peer.request('hold', [n]))),
  ],
  'Calls in a batch': [
    100,
    (peer, size) =>
      many(size, (n) => n)
        .reduce((batch, n) => batch.request('hold', [n]), peer.batch())
        .send(),
  ],
  'Open streams': [1000, (peer, size) => Promise.all(many(size, () => peer.stream('held').next()))],
  'Bytes in a message': [1e6, (peer, size) => peer.request('hold', records(size))],
};

async function once(work, size, weigh) {
  let [release, arrived] = [];
  const held = new Promise((resolve) => (release = resolve));
  const peak = new Promise((resolve) => (arrived = resolve));
  const hold = (params) => (arrived(), held.then(() => params));
  const [left, right] = socketPair();
  new Peer(left, {
    methods: {
      hold,
      async *held() {
        yield await hold();
      },
    },
  });
  const peer = new Peer(right);
  // The last run's garbage is held until its promises have settled.
  await new Promise(setImmediate);
  const before = heap();
  const start = performance.now();
  const done = work(peer, size);
  await peak;
  await new Promise(setImmediate);
  const bytes = weigh && heap() - before;
  release();
  await done;
  const ms = performance.now() - start;
  await peer.close();
  return weigh ? bytes : ms;
}

async function median(work, size, weigh) {
  const samples = [];
  for (let round = 0; round < 15; round++) samples.push(await once(work, size, weigh));
  return samples.sort((a, b) => a - b)[7];
}

const growth = (small, big) =>
  `${small.toFixed(1)} → ${big.toFixed(1)} (${(big / small).toFixed(1)}×)`;

const rows = [];
for (const [title, [size, work]] of Object.entries(cases)) {
  await median(work, size * 10, false);
  const pair = async (weigh, scale) => {
    const [small, big] = [await median(work, size, weigh), await median(work, size * 10, weigh)];
    return growth(small / scale, big / scale);
  };
  const sizes = [size, size * 10].map((n) => n.toLocaleString('en-US')).join(' → ');
  rows.push([title, sizes, await pair(false, 1), await pair(true, 1e6)]);
}

// V8's own share of the last row: the same data, written and parsed twice.
const viaJson = (value) => JSON.parse(JSON.stringify(value));
const [small, big] = [1e6, 1e7].map((size) => {
  const times = many(15, () => {
    heap();
    const start = performance.now();
    viaJson(viaJson(records(size)));
    return performance.now() - start;
  });
  return times.sort((a, b) => a - b)[7];
});
rows.push(['The same bytes through `JSON` alone', rows.at(-1)[1], growth(small, big), '']);

const scaling = table(['Work', 'Size', 'Time, ms', 'Heap of both ends, MB'], rows);
console.log(scaling);
fillIn({ scaling });
