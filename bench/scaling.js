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
  'Bytes in a message': [
    1e6,
    (peer, size) =>
      peer.request(
        'hold',
        many(size / 20, (n) => ({ n, a: [1] })),
      ),
  ],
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

const rows = [];
for (const [title, [size, work]] of Object.entries(cases)) {
  await median(work, size * 10, false);
  const pair = async (weigh, scale) => {
    const [small, big] = [await median(work, size, weigh), await median(work, size * 10, weigh)];
    return `${(small / scale).toFixed(2)} → ${(big / scale).toFixed(2)} (${(big / small).toFixed(1)}×)`;
  };
  const sizes = [size, size * 10].map((n) => n.toLocaleString('en-US')).join(' → ');
  rows.push([title, sizes, await pair(false, 1), await pair(true, 1e6)]);
}
const scaling = table(['Work', 'Size', 'Time, ms', 'Heap of both ends, MB'], rows);
console.log(scaling);
fillIn({ scaling });
