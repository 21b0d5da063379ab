// What wirepeer costs one shard of a Redis Cluster, by Redis's own count of its CPU time. Each step
// waits for the last, so that no two share a system call. Needs a build, and `redis-server`.

import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { createServer as listen } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { createClient } from 'redis';
import { Peer, socketPair } from '../dist/index.js';
import { redisBackplane } from '../dist/redis.js';
import { createServer } from '../dist/web.js';
import { table } from './report.js';

const [STEPS, ROUNDS, RECEIVERS] = [1000, 5, 10];
const TEXT = 'x'.repeat(100);

async function freePort() {
  const probe = listen().listen(0, '127.0.0.1');
  await once(probe, 'listening');
  const { port } = probe.address();
  await once(probe.close(), 'close');
  return port;
}

const [port, bus] = [await freePort(), await freePort()];
const cwd = mkdtempSync(join(tmpdir(), 'wirepeer-'));
const settings = `--bind 127.0.0.1 --port ${port} --cluster-enabled yes --cluster-port ${bus}`;
const child = spawn('redis-server', [...settings.split(' '), '--save', ''], {
  cwd,
  stdio: 'ignore',
});
process.on('exit', () => (child.kill('SIGKILL'), rmSync(cwd, { recursive: true })));

const url = `redis://127.0.0.1:${port}`;
const admin = await createClient({ url })
  .on('error', () => {})
  .connect();
await admin.sendCommand('CLUSTER ADDSLOTSRANGE 0 16383'.split(' '));
while (!(await admin.clusterInfo()).includes('cluster_state:ok')) await delay(100);

async function cpuSeconds() {
  const times = (await admin.info('cpu')).match(/(?<=used_cpu_(sys|user):)[\d.]+/g);
  return Number(times[0]) + Number(times[1]);
}

/** The median cost of a step, in µs. */
async function costOf(step) {
  const costs = [];
  while (costs.length < ROUNDS) {
    const before = await cpuSeconds();
    for (let n = 0; n < STEPS; n++) await step(n);
    costs.push((((await cpuSeconds()) - before) / STEPS) * 1e6);
  }
  return costs.sort((a, b) => a - b)[ROUNDS >> 1];
}

const newNode = () => createServer({ backplane: redisBackplane({ url }) });
const sender = await newNode();
let [receivers, onNews] = [0];

async function roomCost(count) {
  for (; receivers < count; receivers++) {
    const [node, [ours, theirs]] = [await newNode(), socketPair()];
    new Peer(theirs, { methods: { news: () => onNews() } });
    await node.room('r').join(node.accept(ours));
  }
  const send = (resolve) => {
    let left = count;
    onNews = () => --left || resolve();
    sender.room('r').notify('news', [TEXT]);
  };
  return costOf(() => new Promise(send));
}

const costs = {
  'A ping': await costOf(() => admin.ping()),
  'A look at the slots': await costOf(() => admin.clusterSlots()),
  'An append to a topic': await costOf((n) => sender.topic(`${n % 100}`).publish(TEXT)),
};
const toOne = await roomCost(1);
costs['A room message to one node'] = toOne;
costs['Each further node'] = ((await roomCost(RECEIVERS)) - toOne) / (RECEIVERS - 1);

const rows = Object.entries(costs).map(([name, cost]) => [name, cost.toFixed(0)]);
console.log(table(['Work', 'CPU time of Redis, µs'], rows));
process.exit();
