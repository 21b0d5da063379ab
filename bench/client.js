// One contender's clients, in a process of their own. Each message from the parent is one turn.

import { deepStrictEqual } from 'node:assert';
import { contenders } from './contenders.js';

const [name, port] = process.argv.slice(2);
const { connect } = await contenders[name]();

let onNews;
const BURST = 20;

function dial() {
  let heard = 0;
  return connect(`ws://127.0.0.1:${port}`, ({ n }) => {
    check(n, (heard++ % BURST) + 1);
    onNews();
  });
}

const client = await dial();
let connections = 1;

/** 60 kB of typical records. */
const large = { rows: [] };
for (let id = 0; JSON.stringify(large).length < 60_000; id++) {
  large.rows.push({
    id,
    name: `User ${id}`,
    email: `user${id}@example.com`,
    score: id / 8,
    active: id % 2 === 0,
    tags: ['a', 'b'],
  });
}

function check(actual, expected) {
  if (actual !== expected) throw new Error(`${name} gave ${actual} instead of ${expected}`);
}

/** Runs `step` in `lanes` loops until the time is up. Each step returns how much it did. */
async function measure(ms, lanes, step) {
  const latencies = [];
  const start = performance.now();
  let [done, steps, over] = [0, 0, false];
  async function lane() {
    while (!over) {
      // Under heavy load the clock is read for a sample of the calls, or it would show in the rate.
      const timed = lanes < 16 || ++steps % 17 === 0;
      const before = timed && performance.now();
      const count = await step(done);
      done += count;
      if (!timed) continue;
      const now = performance.now();
      latencies.push(now - before);
      over ||= now - start >= ms;
    }
  }
  await Promise.all(Array.from({ length: lanes }, lane));
  return { rate: (done * 1000) / (performance.now() - start), latencies };
}

async function add(a) {
  check(await client.call('add', { a, b: 1 }), a + 1);
  return 1;
}

let noted = 0;

const turns = {
  pipelined: (ms) => measure(ms, 128, add),
  serial: (ms) => measure(ms, 1, add),

  // Two lanes, so that one burst is being written while the other is read.
  notifications: (ms) =>
    measure(ms, 2, async () => {
      for (let n = 0; n < 1000; n++) client.notify('note', { n: 1 });
      const expected = (noted += 1000);
      check(await client.call('noted', {}), expected);
      return 1000;
    }),

  async large(ms) {
    deepStrictEqual(await client.call('echo', large), large);
    return measure(ms, 1, async () => {
      check((await client.call('echo', large)).rows.at(-1).email, large.rows.at(-1).email);
      return 1;
    });
  },

  broadcast: (ms) =>
    measure(ms, 1, async () => {
      let left = BURST * connections;
      const heard = new Promise((resolve) => (onNews = () => --left || resolve()));
      check(await client.call('burst', { count: BURST }), BURST);
      await heard;
      return BURST * connections;
    }),

  stream: (ms) =>
    measure(ms, 1, async () => {
      let next = 0;
      for await (const { n } of client.stream('items', { count: 10_000 })) check(n, next++);
      check(next, 10_000);
      return next;
    }),

  async grow(total) {
    for (; connections < total; connections++) await dial();
    return connections;
  },
};

process.on('message', async ([turn, amount]) => process.send(await turns[turn](amount)));
process.on('disconnect', () => process.exit());
process.send('ready');
