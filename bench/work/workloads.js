// What a contender's client does in a turn, in Node and in the page alike.

import { measure } from './measure.js';

/** 60 kB of typical records. */
const large = { rows: [] };
for (let id = 0, size = 0; size < 60_000; id++) {
  const row = {
    id,
    name: `User ${id}`,
    email: `user${id}@example.com`,
    score: id / 8,
    active: id % 2 === 0,
    tags: ['a', 'b'],
  };
  large.rows.push(row);
  size += JSON.stringify(row).length + 1;
}

function check(actual, expected) {
  if (actual === expected) return;
  const [got, wanted] = [actual, expected].map((value) => String(value).slice(0, 100));
  throw new Error(`Got ${got} instead of ${wanted}`);
}

/**
 * Connects one client, and returns the workloads. Each takes `ms` and its load's settings, and
 * resolves to `{ done, rate, latencies }`.
 */
export async function createWorkloads(connect, url, options) {
  const clients = [];
  let [listening, noted, asked, heard] = [0, 0, 0, 0];
  /** The bursts that are under way, oldest first. Each ends when `heard` reaches its `total`. */
  const bursts = [];
  /** What the `bytes` workload sends. It is made once, since making it leaves much garbage. */
  let bytes;

  async function dial() {
    let last = 0;
    async function news({ n }) {
      // A library may swallow what a handler throws, so a fault rejects the burst instead.
      if (n !== ++last) bursts[0].reject(new Error(`Got news ${n} instead of ${last}`));
      if (++heard === bursts[0].total) bursts.shift().resolve();
    }
    clients.push(await connect(url, news, options));
  }

  await dial();
  let [client] = clients;

  return {
    /** Not a workload: opens more connections, up to `total`. */
    async grow({ total }) {
      while (clients.length < total) {
        await Promise.all(Array.from({ length: Math.min(50, total - clients.length) }, dial));
      }
    },

    /** Not a workload: closes every connection, and opens one to the server at `to`. */
    async move({ to }) {
      await Promise.all(clients.splice(0).map((each) => each.close()));
      url = to;
      await dial();
      [client] = clients;
    },

    /** Keeps one call in flight on each connection, for `ms` or until `total` have been made. */
    async callsOnEach({ ms, total }) {
      const start = performance.now();
      let done = 0;
      const isOver = () => (total ? done >= total : performance.now() - start >= ms);
      await Promise.all(
        clients.map(async (each) => {
          while (!isOver()) {
            const a = done++;
            check(await each.call('add', { a, b: 1 }), a + 1);
          }
        }),
      );
      return { done, rate: (done * 1000) / (performance.now() - start), latencies: [] };
    },

    calls: ({ ms, lanes }) =>
      measure(ms, lanes, async (a) => {
        check(await client.call('add', { a, b: 1 }), a + 1);
        return 1;
      }),

    async large({ ms }) {
      check(JSON.stringify(await client.call('echo', large)), JSON.stringify(large));
      return measure(ms, 1, async () => {
        check((await client.call('echo', large)).rows.at(-1).email, large.rows.at(-1).email);
        return 1;
      });
    },

    async bytes({ ms }) {
      bytes ??= Uint8Array.from({ length: 500_000 }, (_, n) => n % 251);
      const echo = async () => (await client.call('echo', { bytes })).bytes;
      check(
        (await echo()).every((byte, n) => byte === bytes[n]),
        true,
      );
      return measure(ms, 1, async () => {
        check((await echo())[bytes.length - 1], bytes.at(-1));
        return 1;
      });
    },

    // Two lanes, so that one burst is being written while the other is read.
    notifications: ({ ms }) =>
      measure(ms, 2, async () => {
        for (let n = 0; n < 1000; n++) client.notify('note', { n: 1 });
        const expected = (noted += 1000);
        check(await client.call('noted', {}), expected);
        return 1000;
      }),

    /** Has the server's `method` send bursts of `count` messages to every client. */
    async news({ ms, lanes, method, count }) {
      await Promise.all(clients.slice(listening).map((each) => each.listen?.()));
      listening = clients.length;
      return measure(ms, lanes, async () => {
        const expected = (asked += count);
        const total = expected * clients.length;
        const arrived = new Promise((resolve, reject) => bursts.push({ total, resolve, reject }));
        const [sent] = await Promise.all([client.call(method, { count }), arrived]);
        check(sent, expected);
        return count * clients.length;
      });
    },

    /** One stream, timed from its request to its end. */
    async stream({ ms }) {
      let [items, inOrder] = [0, 0];
      const figures = await measure(0, 1, async () => {
        await client.stream('items', { ms }, ({ n }) => n === items++ && inOrder++);
        return items;
      });
      check(inOrder, items);
      check(items, await client.call('produced', {}));
      return figures;
    },
  };
}
