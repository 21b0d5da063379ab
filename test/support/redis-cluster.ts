import { afterAll, beforeAll, vi } from 'vitest';
import { cleanUpFile, lasting } from './cleanup.js';
import { freePort } from './programs.js';
import { admin, patient, redis } from './redis.js';

/** How long, in ms, a node may be silent. Long, so that a busy machine causes no failover. */
const NODE_TIMEOUT = 60_000;
/** The same while the nodes should find out something quickly. */
const SHORT_NODE_TIMEOUT = 1500;

async function clusterNode(settings: string[]) {
  const bus = await freePort();
  const own =
    `--cluster-enabled yes --cluster-port ${bus} --cluster-node-timeout ${SHORT_NODE_TIMEOUT} ` +
    '--cluster-replica-validity-factor 0 --cluster-allow-replica-migration no';
  const server = await redis(...own.split(' '), ...settings);
  let client: ReturnType<typeof admin> | undefined;
  /** Its client lasts no longer than a test, or than the process. */
  async function run(...args: unknown[]) {
    const known = client;
    if (!(await known?.catch(() => undefined))?.isReady && known === client) {
      client = admin(server.url);
    }
    return (await client!).sendCommand<any>(args.map(String));
  }
  return Object.assign(server, { bus, run, id: (await run('CLUSTER', 'MYID')) as string });
}

export type ClusterNode = Awaited<ReturnType<typeof clusterNode>>;

/**
 * A Redis Cluster of three masters, each with a replica unless `replicas` is false. The tests of a
 * file share it, and each takes a `place` with a prefix of its own.
 */
export function sharedCluster({
  replicas = true,
  settings = async (): Promise<string[]> => [],
} = {}) {
  const nodes: ClusterNode[] = [];
  /** The node that has been killed or frozen, which is asked nothing. */
  let lost: ClusterNode | undefined;
  let places = 0;
  const onAll = (...args: unknown[]) => Promise.all(nodes.map(({ run }) => run(...args)));
  const setNodeTimeout = (ms: number) => onAll('CONFIG', 'SET', 'cluster-node-timeout', ms);
  const isMaster = async ({ run }: ClusterNode) => (await run('ROLE'))[0] === 'master';

  async function masters() {
    const roles = await Promise.all(nodes.map((node) => node !== lost && isMaster(node)));
    return nodes.filter((_, n) => roles[n]);
  }

  /** Starts the nodes that are down, and waits until all agree on the slots and the roles. */
  async function settle() {
    for (const node of nodes) {
      if (node.child.signalCode) await lasting(node.start);
      node.child.kill('SIGCONT');
    }
    lost = undefined;
    await vi.waitFor(() => setNodeTimeout(SHORT_NODE_TIMEOUT), patient);
    async function isSettled() {
      const views = (await onAll('CLUSTER', 'NODES')).map((text: string) => {
        const lines = text.replace('myself,', '').trim().split('\n').sort();
        return lines.map((line) => line.replace(/ \d+ \d+ \d+/, '')).join('\n');
      });
      const states = [await onAll('CLUSTER', 'INFO'), await onAll('INFO', 'replication')].join();
      return (
        new Set(views).size === 1 &&
        views[0]!.match(/master/g)!.length === 3 &&
        !/fail[? ]|handshake/.test(views[0]!) &&
        !/cluster_state:fail|master_link_status:down/.test(states)
      );
    }
    await vi.waitUntil(isSettled, { ...patient, timeout: 50_000 });
    await setNodeTimeout(NODE_TIMEOUT);
  }

  async function start() {
    while (nodes.length < (replicas ? 6 : 3)) nodes.push(await clusterNode(await settings()));
    const slotAt = (n: number) => Math.round((n * 16384) / 3);
    for (const [n, { run }] of nodes.entries()) {
      await run('CLUSTER', 'SET-CONFIG-EPOCH', n + 1);
      if (n < 3) await run('CLUSTER', 'ADDSLOTSRANGE', slotAt(n), slotAt(n + 1) - 1);
      for (const { port, bus } of nodes.slice(0, n)) {
        await run('CLUSTER', 'MEET', '127.0.0.1', port, bus);
      }
    }
    for (const [n, { run }] of nodes.slice(3).entries()) {
      await vi.waitFor(() => run('CLUSTER', 'REPLICATE', nodes[n]!.id), patient);
    }
    await settle();
  }

  /** The slot of a key or a channel, with its master and that master's replica. */
  async function shardOf(name: string) {
    const { run } = nodes.find((node) => node !== lost)!;
    const slot: number = await run('CLUSTER', 'KEYSLOT', name);
    const ranges: any[] = await run('CLUSTER', 'SLOTS');
    const id = ranges.find(([from, to]) => from <= slot && slot <= to)[2][2];
    const [line = ''] = await run('CLUSTER', 'REPLICAS', id);
    const master = nodes.find((node) => node.id === id)!;
    return { slot, master, replica: nodes.find((node) => line.startsWith(node.id))! };
  }

  /** Begins to move the slot of `name` to another master, in the steps that redis-cli takes. */
  async function startMove(name: string) {
    const { slot, master: from } = await shardOf(name);
    const [to, third] = (await masters()).filter((node) => node !== from);
    await to!.run('CLUSTER', 'SETSLOT', slot, 'IMPORTING', from.id);
    await from.run('CLUSTER', 'SETSLOT', slot, 'MIGRATING', to!.id);
    async function moveKeys(count: number) {
      const keys: string[] = await from.run('CLUSTER', 'GETKEYSINSLOT', slot, count);
      if (keys.length > 0) {
        await from.run('MIGRATE', '127.0.0.1', to!.port, '', 0, 20_000, 'KEYS', ...keys);
      }
      return keys.length;
    }
    async function finish() {
      while (await moveKeys(10));
      for (const { run } of [to!, from, third!])
        await run('CLUSTER', 'SETSLOT', slot, 'NODE', to!.id);
      const isKnown = async () => (await shardOf(name)).master === to;
      await vi.waitUntil(isKnown, patient);
    }
    return { moveKeys, finish };
  }

  /** Kills or freezes the master of `name`, and resolves once its replica has been promoted. */
  async function loseMaster(name: string, signal: 'SIGKILL' | 'SIGSTOP') {
    const { master, replica } = await shardOf(name);
    await setNodeTimeout(SHORT_NODE_TIMEOUT);
    lost = master;
    master.child.kill(signal);
    await vi.waitUntil(() => isMaster(replica), { ...patient, timeout: 50_000 });
  }

  /** Has the replica of `name`'s master take its place, as for maintenance. */
  async function failOver(name: string) {
    const { replica } = await shardOf(name);
    // Redis gives up an attempt after five seconds.
    await vi.waitFor(async () => {
      if (!(await isMaster(replica))) await replica.run('CLUSTER', 'FAILOVER');
      await vi.waitUntil(() => isMaster(replica), { timeout: 6000, interval: 50 });
    }, patient);
  }

  beforeAll(() => lasting(start), 90_000);
  afterAll(cleanUpFile);
  return {
    nodes,
    onAll,
    masters,
    settle,
    shardOf,
    startMove,
    loseMaster,
    failOver,
    move: async (name: string) => (await startMove(name)).finish(),
    place: () => ({ url: nodes[0]!.url, prefix: `test${++places}` }),
    /** The keys that match a glob, on all masters. */
    async keys(pattern: string): Promise<string[]> {
      const lists = (await masters()).map(({ run }) => run('KEYS', pattern));
      return (await Promise.all(lists)).flat().sort();
    },
  };
}

export type SharedCluster = ReturnType<typeof sharedCluster>;
