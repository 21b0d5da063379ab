// What presence costs as a list grows. One server, whose members all read the list, on socketPair.
// Rewrites its table in docs/.

import { setTimeout as delay } from 'node:timers/promises';
import { Peer, socketPair } from 'wirepeer';
import { createServer } from 'wirepeer/web';
import { count, fillIn, table } from './report.js';

const [CROWDS, CHANGES] = [3, 15];
/** Longer than a list gathers changes for, so that each change is sent at once and alone. */
const PAUSE = 40;

const many = (count, make) => Array.from({ length: count }, (_, n) => make(n));
const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];

/** Reads until `isDone` says so of a member, and gives how many members were sent. */
async function readUntil(stream, isDone) {
  for (let sent = 0; ;) {
    const { value } = await stream.next();
    const members = value.all ?? value.changed;
    sent += members.length;
    if (members.some(isDone)) return sent;
  }
}

/** Times `work`, which gives what each reader was sent. */
async function measure(work) {
  await delay(PAUSE);
  const start = performance.now();
  const sent = await Promise.all(work());
  return { ms: performance.now() - start, sent: Math.max(...sent) };
}

/** Lets `size` members join at once, and then changes one of them `changes` times. */
async function once(size, changes) {
  const server = await createServer({
    userId: ({ user }) => user,
    methods: { here: (_, context) => list.join(context, { round: 0 }) },
  });
  const list = server.presence('lobby');
  const peers = many(size, (n) => {
    const [ours, theirs] = socketPair();
    server.accept(ours, { user: `user ${n}` });
    return new Peer(theirs);
  });
  const streams = [];
  const joining = await measure(() =>
    peers.map((peer, n) => {
      const seen = new Set();
      streams[n] = peer.stream('here');
      return readUntil(streams[n], ({ id }) => seen.add(id).size === size);
    }),
  );
  const [typist] = server.peers;
  const changing = [];
  for (let round = 1; round <= changes; round++) {
    const change = () => {
      void list.update(typist, { round });
      return streams.map((stream) => readUntil(stream, ({ state }) => state.round === round));
    };
    changing.push(await measure(change));
  }
  await Promise.all(streams.map((stream) => stream.return()));
  await server.close();
  return { joining, changing };
}

function row(title, size, samples) {
  const ms = median(samples.map(({ ms }) => ms));
  const sent = Math.max(...samples.map(({ sent }) => sent));
  return [title, count(size), ms.toFixed(1), count(Math.round((ms * 1000) / size)), count(sent)];
}

// To warm up.
await once(100, CHANGES);
const [changeRows, joinRows] = [[], []];
for (const size of [100, 1000]) {
  const [joins, changes] = [[], []];
  for (let crowd = 0; crowd < CROWDS; crowd++) {
    const { joining, changing } = await once(size, CHANGES);
    joins.push(joining);
    changes.push(...changing);
  }
  changeRows.push(row('One change', size, changes));
  joinRows.push(row('All join at once', size, joins));
}

const presence = table(
  ['Work', 'Members', 'Until all know, ms', 'For each reader, µs', 'Members sent to a reader'],
  [...changeRows, ...joinRows],
);
console.log(presence);
fillIn({ presence }, 'docs/presence.md');
