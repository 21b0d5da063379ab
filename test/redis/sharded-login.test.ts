import { readFileSync } from 'node:fs';
import { createClient, createCluster } from 'redis';
import { describe, expect, test } from 'vitest';
import { publishAll, range, take } from '../server/topics/contract.js';
import { read } from '../support/docs.js';
import { client, Inbox } from '../support/peers.js';
import { freePort, launch } from '../support/programs.js';
import { sharedCluster } from '../support/redis-cluster.js';
import { certificate, node, redisPath } from '../support/redis.js';

describe.skipIf(!redisPath)('a Redis Cluster with TLS and an ACL', { timeout: 60_000 }, () => {
  let files: Awaited<ReturnType<typeof certificate>>;
  const ports: number[] = [];
  const cluster = sharedCluster({
    replicas: false,
    async settings() {
      files ??= await certificate();
      ports.push(await freePort());
      const { key, cert } = files;
      return [
        ...['--tls-port', `${ports.at(-1)}`, '--tls-cluster', 'yes', '--tls-auth-clients', 'no'],
        ...['--tls-cert-file', cert, '--tls-key-file', key, '--tls-ca-cert-file', cert],
      ];
    },
  });
  const login = { username: 'app', password: 'p@ss' };
  const url = (password = 'p%40ss') => `rediss://app:${password}@localhost:${ports[0]}`;
  const tls = () => ({ tls: true as const, ca: readFileSync(files.cert) });

  /** Gives the user just the rights that the docs list. */
  async function grant() {
    const lines = (read('docs/scaling.md') + read('docs/topics.md')).match(
      /(?<=^ACL SETUSER app ).*/gm,
    )!;
    const rights = lines.join(' ').replace('>password', '>p@ss').split(' ');
    await cluster.onAll('ACL', 'SETUSER', 'app', 'reset', ...rights);
  }

  const clients = {
    createClient: () => createClient({ url: url(), socket: tls() }),
    'createClient with RESP2': () => createClient({ url: url(), socket: tls(), RESP: 2 }),
    createCluster: () =>
      createCluster({
        rootNodes: [{ socket: { host: 'localhost', port: ports[0]! } }],
        // The nodes name each other by address, and the certificate has only a name.
        defaults: { ...login, socket: { ...tls(), servername: 'localhost' } },
        keyPrefix: 'ignored:',
      }),
  };

  test.each(Object.entries(clients))('is used through %s', async (name, create) => {
    await grant();
    const [a, b] = [await node({ client: create() }), await node({ client: create() })];
    for (const n of range(10)) await b.started.room(`${n}`).join(b.remote);
    for (const n of range(10)) a.started.room(`${n}`).notify('news', [n]);
    expect(await b.heard.take(10)).toEqual(range(10));
    expect(await a.started.room('0').members()).toEqual([b.remote.id]);
    await a.started.peer(b.remote.id).request('rpc.ping');
    const [after] = await publishAll(a.started.topic(name), range(3));
    expect(await take(b.started.topic(name).read({ after }), 2)).toEqual([1, 2]);
    expect([a.errors.all, b.errors.all]).toEqual([[], []]);
    expect((await cluster.onAll('ACL', 'LOG')).flat()).toEqual([]);
  });

  test('is used through a URL', async () => {
    await grant();
    const env = { ...process.env, NODE_EXTRA_CA_CERTS: files.cert };
    const { prints } = launch('node', ['test/fixtures/cluster-node.js', url()], { env });
    const [near, heard] = [await node({ client: clients.createClient() }), new Inbox()];
    const far = client(await prints(/ws:\S+/), { reconnect: false, methods: { news: heard.push } });
    await far.request('join', ['r']);
    near.started.room('r').notify('news', ['hello']);
    expect(await heard.next()).toEqual(['hello']);
    expect(await far.request('errors')).toEqual([]);
  });

  test('says why it refuses a node', async () => {
    await grant();
    const { rootNodes, defaults } = (clients.createCluster() as any)._options;
    const wrong = createCluster({ rootNodes, defaults: { ...defaults, password: 'wrong' } });
    await expect(node({ client: wrong })).rejects.toThrow('WRONGPASS');
    await expect(node({ url: url() })).rejects.toThrow('self-signed');
    await cluster.onAll('ACL', 'SETUSER', 'app', '-cluster|slots');
    await expect(node({ client: clients.createClient() })).rejects.toThrow(
      /NOPERM.*cluster\|slots/,
    );
  });
});
