// What is measured. To add a load, add a row here. One that does new work also needs a function in
// work/workloads.js, and perhaps a method in work/api.js. A variant of wirepeer is a row in
// contenders/index.js, which a load names as its `subject`.

import { contenders } from './contenders/index.js';

const defaults = {
  /** Where the client is: 'node', 'chromium', or 'link', which is Node at a 50 ms round trip. */
  place: 'node',
  /** The contender whose ratio is reported. */
  subject: 'wirepeer',
  /** Whom it is compared with. Without this, the fastest rival. */
  against: undefined,
  /** What a contender must have to take part: 'notifications' or 'streams'. */
  needs: undefined,
  /** Contenders that could take part, but do not. */
  without: [],
  clients: 1,
  /** What a rate is for each second of: the 'clock', or the server's 'cpu' time. */
  meter: 'clock',
  /** Whether each turn has a new server process. */
  freshServer: false,
  turnMs: 100,
  warmUps: 8,
  /** Rounds go on for this long, warm-up included. The sum of these is most of a full run. */
  seconds: 22,
  /** Whether each connection has one call in flight, so that nothing is packed. These lead the tables. */
  ordinary: false,
  /** Whether the load is in the README and the chart. */
  headline: false,
};

const ordinary = { ordinary: true };
// A burst's ratio is far from 1, so fewer rounds tell it well enough.
const burst = { seconds: 18 };

// `work` is a function of work/workloads.js, and its settings.
const calls = (lanes) => ({ work: ['calls', { lanes }], ...(lanes === 1 ? ordinary : burst) });
const large = { work: ['large'], ...ordinary };
const up = { work: ['notifications'], needs: 'notifications', ...burst };
const down = { work: ['news', { method: 'notifyBurst', count: 1000, lanes: 2 }], ...burst };
const stream = { work: ['stream'], needs: 'streams' };
const crowd = {
  work: ['news', { method: 'broadcastBurst', count: 20, lanes: 1 }],
  clients: 1000,
  warmUps: 2,
};
const manyPages = (settings) => ({
  work: ['callsOnEach', settings],
  clients: 300,
  meter: 'cpu',
  ...ordinary,
});
const besideRoom = { against: ['wirepeer, room'], seconds: 12 };
const page = { place: 'chromium' };
const headline = { headline: true };

function load(title, ...settings) {
  return Object.assign({ title }, defaults, ...settings);
}

/** In the order in which they run. Neighbours with one `place` and `clients` share processes. */
export const loads = {
  'server-cpu': load('Server CPU, 300 clients with one call each', manyPages(), headline, {
    // These processes are new, and wirepeer takes longer than most to reach its pace.
    warmUps: 14,
    seconds: 32,
  }),
  'server-cold': load(
    'Server CPU, its first 3,000 such calls',
    manyPages({ total: 3000 }),
    headline,
    {
      freshServer: true,
      warmUps: 1,
      seconds: 50,
    },
  ),
  // Apart from the other Node loads, so that both contenders have new processes. What a process has
  // allocated before changes how soon glibc gives its memory back, and that sways this load.
  bytes: load('Node, 500 kB of bytes each way', ordinary, {
    work: ['bytes'],
    subject: 'wirepeer, richValues',
    against: ['socket.io'],
    seconds: 8,
  }),
  'chromium-128': load('Chromium, 128 calls in flight', page, calls(128), headline),
  'chromium-16': load('Chromium, 16 calls in flight', page, calls(16)),
  'chromium-up': load('Chromium, notifications to the server', page, up, headline),
  'chromium-down': load('Chromium, notifications to the page', page, down, {
    // In a browser it takes one message for each 4 ms timer, so a turn would last eight seconds.
    without: ['vscode-ws-jsonrpc'],
  }),
  'chromium-serial': load('Chromium, one call at a time', page, calls(1), headline),
  'chromium-large': load('Chromium, 60 kB each way', page, large),
  'node-128': load('Node, 128 calls in flight', calls(128), headline),
  'node-16': load('Node, 16 calls in flight', calls(16)),
  'node-notifications': load('Node, notifications to the server', up),
  'node-serial': load('Node, one call at a time', calls(1), headline),
  'node-large': load('Node, 60 kB each way', large, headline),
  unpacked: load('Node, 128 in flight, with `pack: false`', calls(128), {
    subject: 'wirepeer, unpacked',
  }),
  resume: load('Node, 128 in flight, with resume', calls(128), {
    subject: 'wirepeer, resume',
    against: ['wirepeer'],
    seconds: 8,
  }),
  rich: load('Node, 128 in flight, with `richValues`', calls(128), {
    subject: 'wirepeer, richValues',
    against: ['wirepeer'],
    seconds: 8,
  }),
  stream: load('Stream items on loopback', stream, { turnMs: 200, warmUps: 2, seconds: 10 }),
  'stream-50ms': load('Stream items at a 50 ms round trip', stream, headline, {
    place: 'link',
    turnMs: 1500,
    warmUps: 1,
    seconds: 34,
  }),
  broadcast: load('Broadcasts to 1,000 clients', crowd, headline, { seconds: 34 }),
  topic: load('A topic to 1,000 readers, in memory', crowd, besideRoom, {
    subject: 'wirepeer, topic',
  }),
  'topic-redis': load('A topic to 1,000 readers, through Redis', crowd, besideRoom, {
    subject: 'wirepeer, topic in Redis',
  }),
};

/** Who takes part in a load: its subject first, then those of `names` that can. */
export function entrants({ subject, against, needs, without }, names) {
  const others = names.filter((name) => {
    const { role, has } = contenders[name];
    if (without.includes(name)) return false;
    return (role === 'rival' || role === 'yardstick') && (!needs || has.includes(needs));
  });
  return [subject, ...(against ?? others)];
}
