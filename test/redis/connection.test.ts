import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import type { AddressInfo } from 'node:net';
import { createServer } from 'node:tls';
import { createClient, createClientPool } from 'redis';
import { describe, expect, test, vi } from 'vitest';
import { redisBackplane } from 'wirepeer/redis';
import { closing } from '../support/cleanup.js';
import { client, failure, Inbox } from '../support/peers.js';
import { freePort, launch } from '../support/programs.js';
import {
  admin,
  certificate,
  node,
  patient,
  redis,
  redisPath,
  replicate,
} from '../support/redis.js';
import { relay } from '../support/relay.js';

test.each([
  [{ url: 'redis://127.0.0.1', client: createClient() }, 'not both'],
  [{ client: createClientPool() }, 'createClient or createSentinel'],
  [{ url: 'redis://:100%sure@127.0.0.1' }, /^(?!.*sure).*"%25".*encodeURIComponent/],
  [{ url: 'redis://:a#b@127.0.0.1' }, 'encodeURIComponent'],
  [{ client: null }, 'createClient or createSentinel'],
  [{ client: 'redis://127.0.0.1' }, 'createClient or createSentinel'],
])('options that cannot work are refused: %#', (options, message) => {
  expect(() => redisBackplane(options as never)).toThrow(message);
});

test('rediss:// sends its host as the TLS server name, unless that is an address', async () => {
  const { key, cert } = await certificate();
  const names = new Inbox<string>();
  const listener = createServer({
    key: readFileSync(key),
    cert: readFileSync(cert),
    SNICallback: (name, done) => (names.push(name), done(null)),
  });
  await once(closing(listener).listen(0, '127.0.0.1'), 'listening');
  const { port } = listener.address() as AddressInfo;
  await expect(node({ url: `rediss://127.0.0.1:${port}` })).rejects.toThrow('self-signed');
  expect(names.all).toEqual([]);
  await expect(node({ url: `rediss://localhost:${port}` })).rejects.toThrow('self-signed');
  expect(await names.next()).toBe('localhost');
});

describe.skipIf(!redisPath)('a node', { timeout: 60_000 }, () => {
  test('on a replica says so, and no call to it runs that is said to be unsent', async () => {
    const [master, demoted] = [await redis(), await redis()];
    const [a, b, c] = [
      await node({ url: master.url }),
      await node({ url: demoted.url }),
      await node({ url: demoted.url }),
    ];
    await replicate(demoted.url, master.port);
    const call = a.started.peer(b.remote.id).request('news', ['call']);
    expect(await failure(call)).toMatchObject({ sent: false });
    a.started.broadcast('news', ['after']);
    expect(await b.heard.next()).toBe('after');
    expect((await b.errors.next()).message).toMatch(/^Redis at 127.0.0.1:\d+ is a replica/);
    // Nodes that share the replica still reach each other.
    await b.started.peer(c.remote.id).request('rpc.ping');
  });

  test.each([[[]], [['--rename-command', 'HELLO', '']]])(
    'does not start on a Redis Cluster that has no slots: %j',
    async (settings) => {
      const bus = ['--cluster-port', `${await freePort()}`];
      const { url } = await redis('--cluster-enabled', 'yes', ...bus, ...settings);
      await expect(node({ client: createClient({ url, RESP: 2 }) })).rejects.toThrow(
        'None of its slots',
      );
      if (settings.length === 0) await expect(node({ url })).rejects.toThrow('None of its slots');
    },
  );

  test('leaves a replica once its address leads to the master', async () => {
    const [master, demoted] = [await redis(), await redis()];
    const proxy = await relay(demoted.port);
    const a = await node({ url: master.url });
    const b = await node({ url: proxy.url.replace('ws', 'redis') });
    await b.started.room('r').join(b.remote);
    await replicate(demoted.url, master.port);
    await b.errors.next();
    proxy.port = master.port;
    const members = () => a.started.room('r').members();
    await vi.waitFor(async () => expect(await members()).toEqual([b.remote.id]), patient);
  });

  test('notices a replica that has no HELLO', async () => {
    const [master, old] = [await redis(), await redis('--rename-command', 'HELLO', '')];
    const own = closing(await createClient({ url: old.url, RESP: 2 }).connect());
    const { errors } = await node({ client: own });
    await own.replicaOf('127.0.0.1', master.port);
    expect((await errors.next()).message).toContain('is a replica');
  });

  test('that Redis drops for falling behind says why, and rejoins', async () => {
    const { url } = await redis();
    const a = await node({ url });
    const { child, prints } = launch('node', ['test/fixtures/cluster-node.js', url]);
    const far = client(await prints(/ws:\S+/), { reconnect: false });
    const id = (await far.request('join', ['r'])) as string;
    child.kill('SIGSTOP');
    for (let n = 0; n < 48; n++) a.started.room('r').notify('news', ['x'.repeat(2 ** 20)]);
    expect(await failure(a.started.peer('gone.peer').request('m'))).toMatchObject({ sent: false });
    const own = await admin(url);
    await vi.waitUntil(async () => (await own.pubSubChannels('*room*')).length === 0, patient);
    child.kill('SIGCONT');
    await vi.waitFor(() => a.started.peer(id).request('rpc.ping'), patient);
    expect(await far.request('errors')).toEqual([
      expect.stringMatching(/were lost.*client-output-buffer-limit pubsub/),
    ]);
  });

  test('does not blame the buffer when Redis stops', async () => {
    const store = await redis();
    const { errors } = await node({ url: store.url });
    await store.stop();
    expect((await errors.next()).message).not.toContain('buffer');
  });

  test('holds its connection with only the commands for publish and subscribe', async () => {
    const { url } = await redis();
    const own = await admin(url);
    const users = { all: ['+@pubsub'], few: ['+publish', '+subscribe', '+unsubscribe'] };
    const nodes = [];
    for (const [name, commands] of Object.entries(users)) {
      await own.aclSetUser(name, ['on', '>secret', '&wirepeer:*', ...commands]);
      const login = { url: url.replace('//', `//${name}:secret@`) };
      nodes.push(await node(login), await node({ client: createClient({ ...login, RESP: 2 }) }));
    }
    // A RESP2 subscriber's PING is refused once at each tick, and six silent ticks are an outage.
    const refused = async () => /cmdstat_ping:.*rejected_calls=(\d+)/.exec(await own.info('all'));
    await vi.waitUntil(async () => Number((await refused())?.[1]) >= 16, patient);
    for (const { started, remote } of nodes) await started.room('r').join(remote);
    for (const { started, errors } of nodes) {
      expect(await started.room('r').members()).toHaveLength(4);
      expect(await failure(started.peer('gone.peer').request('m'))).toMatchObject({ sent: false });
      expect(errors.all).toEqual([]);
    }
  });

  test('that may not use the channels does not start', async () => {
    const { url } = await redis();
    await (await admin(url)).aclSetUser('app', ['on', '>secret', 'resetchannels', '+@pubsub']);
    await expect(node({ url: url.replace('//', '//app:secret@') })).rejects.toThrow('NOPERM');
  });
});
