import { readFileSync } from 'node:fs';
import * as latest from 'redis';
import * as v4 from 'redis-4';
import * as v5 from 'redis-5';
import * as v50 from 'redis-5.0';
import * as v63 from 'redis-6.3';
import { describe, expect, test, vi } from 'vitest';
import { redisBackplane } from 'wirepeer/redis';
import { atEnd } from '../support/cleanup.js';
import { freePort } from '../support/programs.js';
import {
  admin,
  certificate,
  node,
  patient,
  redis,
  redisPath,
  sentinelGroup,
} from '../support/redis.js';

type Node = Awaited<ReturnType<typeof node>>;

/** Waits until `a` sees `b` in the room, and then checks each way in which it can reach `b`. */
async function expectJoined(a: Node, b: Node) {
  await vi.waitFor(async () => {
    expect(await a.started.room('r').members()).toEqual([b.remote.id]);
    await a.started.peer(b.remote.id).request('rpc.ping');
  }, patient);
  a.started.room('r').notify('news', ['é']);
  expect(await b.heard.next()).toBe('é');

  const items = b.started.topic('t').read();
  const first = items.next();
  // This node's own publish follows its read, so the other node's is sure to come later.
  await b.started.topic('t').publish('own');
  const cursor = await a.started.topic('t').publish('é');
  expect((await first).value.value).toBe('own');
  expect((await items.next()).value).toMatchObject({ cursor, value: 'é' });
  await items.return!();
}

async function pair(client: any) {
  const [a, b] = [await node({ client }), await node({ client })];
  await b.started.room('r').join(b.remote);
  await expectJoined(a, b);
  return [a, b] as const;
}

test('a client of redis 4 is refused', () => {
  expect(() => redisBackplane({ client: v4.createClient() })).toThrow('version 5 or later');
});

test('serve rejects if no Sentinel answers', async () => {
  const sentinelRootNodes = [{ host: '127.0.0.1', port: await freePort() }];
  const client = latest.createSentinel({ name: 'main', sentinelRootNodes });
  await expect(node({ client })).rejects.toThrow("Sentinel's Redis master is unavailable");
});

const versions = Object.entries({ '5.0': v50, '5': v5, '6.3': v63, latest });

describe.skipIf(!redisPath).each(versions)('redis %s', { timeout: 90_000 }, (_, module) => {
  const { createClient, createSentinel } = module as typeof latest;

  test("a client's database is kept, its reply types are not, and it stays open", async () => {
    const { url } = await redis();
    const { RESP_TYPES } = latest;
    const typeMapping = { [RESP_TYPES.BLOB_STRING]: Buffer, [RESP_TYPES.NUMBER]: String };
    const own = createClient({ url: `${url}/2`, RESP: 3, commandOptions: { typeMapping } });
    await own.connect();
    atEnd(() => own.destroy());
    const [a, b] = await pair(own);
    await expectJoined(await node({ url: `${url}/2` }), b);
    expect(await (await node({ url })).started.room('r').members()).toEqual([]);
    await Promise.all([a, b].map(({ started }) => started.close()));
    expect(await own.ping()).toBe('PONG');
  });

  test('TLS works with an own authority and a client certificate, and after a restart', async () => {
    const [files, port] = [await certificate(), await freePort()];
    const store = await redis(
      ...['--tls-port', `${port}`, '--tls-ca-cert-file', files.cert],
      ...['--tls-cert-file', files.cert, '--tls-key-file', files.key],
    );
    const [key, cert] = [readFileSync(files.key), readFileSync(files.cert)];
    const url = `rediss://localhost:${port}`;
    await expect(node({ client: createClient({ url }) })).rejects.toThrow('self-signed');
    const [a, b] = await pair(createClient({ url, socket: { tls: true, ca: cert, key, cert } }));
    await store.stop();
    await Promise.all([a.errors.next(), b.errors.next()]);
    await store.start();
    await expectJoined(a, b);
  });

  test('each subscription to streaming credentials is ended, once', async () => {
    const { url } = await redis();
    const own = await admin(url);
    await own.sendCommand('ACL SETUSER app on >secret &* ~* +@all'.split(' '));
    const disposals: number[] = [];
    const credentialsProvider = {
      type: 'streaming-credentials-provider',
      onReAuthenticationError() {},
      async subscribe() {
        const index = disposals.push(0) - 1;
        return [{ username: 'app', password: 'secret' }, { dispose: () => disposals[index]++ }];
      },
    } as any;
    const { started, errors } = await node({ client: createClient({ url, credentialsProvider }) });
    await own.sendCommand(['CLIENT', 'KILL', 'USER', 'app']);
    await errors.next();
    await vi.waitFor(() => started.room('r').members(), patient);
    await started.close();
    expect(disposals).toEqual([1, 1, 1, 1]);
  });

  async function sentinelPair() {
    const group = await sentinelGroup('secret');
    const own = createSentinel({ ...group.options, nodeClientOptions: { password: 'secret' } });
    own.on('error', () => {});
    if (!('duplicate' in own)) {
      await expect(node({ client: own })).rejects.toThrow('must be connected');
      await (own as any).connect();
      atEnd(() => (own as any).destroy());
    }
    return { group, nodes: await pair(own) };
  }

  test('when the master dies, the nodes follow Sentinel to the new one', async () => {
    const { group, nodes } = await sentinelPair();
    await group.master.stop();
    for (const { errors } of nodes) expect((await errors.next()).message).toContain('unavailable');
    await expectJoined(...nodes);
  });

  test('after a planned failover, the nodes leave the old master', async () => {
    const { group, nodes } = await sentinelPair();
    const sentinel = await admin(group.url);
    await vi.waitFor(() => sentinel.sendCommand(['SENTINEL', 'FAILOVER', 'main']), patient);
    // Sentinel disconnects the clients of the Redis that it promotes, so each look has its own.
    await vi.waitFor(async () => {
      const promoted = await admin(group.replica.url.replace('//', '//:secret@'));
      expect(await promoted.pubSubChannels('*:node:*')).toHaveLength(2);
    }, patient);
    await expectJoined(...nodes);
    for (const { errors } of nodes) expect(errors.all).not.toEqual([]);
  });
});
