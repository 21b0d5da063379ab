import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createClient } from 'redis';
import { vi } from 'vitest';
import type { Peer, PeerOptions } from 'wirepeer';
import { redisBackplane, type RedisBackplaneOptions } from 'wirepeer/redis';
import type { ServeOptions } from 'wirepeer/server';
import { atEnd } from './cleanup.js';
import { client, events, Inbox, server } from './peers.js';
import { findProgram, freePort, launch, run, scratch, stop } from './programs.js';

export const redisPath = findProgram(['redis-server'], 'apt-get install redis-server');

export const patient = { timeout: 20_000, interval: 50 };

/** Starts a Redis. `settings` are more arguments for it. */
export async function redis(...settings: string[]) {
  const port = await freePort();
  const args = ['--bind', '127.0.0.1', '--port', `${port}`, '--save', '', '--dir', scratch()];
  async function start() {
    const syncAtOnce = ['--repl-diskless-sync-delay', '0'];
    const { child, prints } = launch(redisPath!, [...args, ...syncAtOnce, ...settings]);
    await prints(/Ready to accept/);
    return child;
  }
  const self = {
    port,
    url: `redis://127.0.0.1:${port}`,
    child: await start(),
    stop: () => stop(self.child),
    start: async () => void (self.child = await start()),
  };
  return self;
}

/** A client for the test's own commands. */
export async function admin(url: string) {
  const own = createClient({ url, socket: { reconnectStrategy: false } }).on('error', () => {});
  atEnd(() => own.destroy());
  return own.connect();
}

/** Makes the Redis at `url` a replica, and waits until it gets its master's messages. */
export async function replicate(url: string, masterPort: number) {
  const replica = await admin(url);
  await replica.replicaOf('127.0.0.1', masterPort);
  await vi.waitUntil(async () => /master_link_status:up/.test(await replica.info()), patient);
}

/** A master, its replica, and a Sentinel that watches them. */
export async function sentinelGroup(password?: string) {
  const login = password ? ['--requirepass', password, '--masterauth', password] : [];
  const [master, replica] = [await redis(...login), await redis(...login)];
  await replicate(replica.url.replace('//', password ? `//:${password}@` : '//'), master.port);
  const [port, folder] = [await freePort(), scratch()];
  const settings = [
    `bind 127.0.0.1\nport ${port}\ndir ${folder}`,
    `sentinel monitor main 127.0.0.1 ${master.port} 1`,
    'sentinel down-after-milliseconds main 1000',
    'sentinel failover-timeout main 3000',
    password ? `sentinel auth-pass main ${password}` : '',
  ];
  writeFileSync(join(folder, 'sentinel.conf'), settings.join('\n'));
  await launch(redisPath!, [join(folder, 'sentinel.conf'), '--sentinel']).prints(/\+slave/);
  const options = { name: 'main', sentinelRootNodes: [{ host: '127.0.0.1', port }] };
  return { master, replica, options, url: `redis://127.0.0.1:${port}` };
}

/** The paths of a new key, and of a certificate for `localhost` that is its own authority. */
export async function certificate() {
  const folder = scratch();
  const [key, cert] = [join(folder, 'key.pem'), join(folder, 'cert.pem')];
  const request =
    'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /CN=localhost ' +
    '-addext subjectAltName=DNS:localhost';
  await run('openssl', [...request.split(' '), '-keyout', key, '-out', cert]);
  return { key, cert };
}

/** A server in this process, with one client. */
export async function node(options: RedisBackplaneOptions, methods: PeerOptions['methods'] = {}) {
  const started = await server({ backplane: redisBackplane(options) });
  const [joins, heard] = [events<Peer>(started, 'connection'), new Inbox()];
  const errors = events<Error>(started, 'error');
  const peer = client(started.url, {
    reconnect: false,
    methods: { news: ([text]) => heard.push(text), ...methods },
  });
  return { started, peer, heard, errors, remote: await joins.next() };
}

/** A server in this process, with no client. */
export const topicNode = (place: RedisBackplaneOptions, options: ServeOptions = {}) =>
  server({ ...options, backplane: redisBackplane(place) });
