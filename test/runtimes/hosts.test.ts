// One suite, against the same application on each host.

import { build } from 'esbuild';
import { Miniflare } from 'miniflare';
import { symlinkSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { describe, expect, test, vi } from 'vitest';
import { type ConnectOptions, richValues } from 'wirepeer';
import { atEnd } from '../support/cleanup.js';
import { bare, client, collect, events, failure, Inbox, request } from '../support/peers.js';
import { launch, root } from '../support/programs.js';
import { relay } from '../support/relay.js';
import { reconnect } from '../support/session.js';
import { installed, project } from './project.js';

async function run(command: string, ...args: string[]) {
  const options = await project();
  for (const name of ['crossws', 'crossws03', '@hono'])
    symlinkSync(installed(name), join(options.cwd, 'node_modules', name));
  const { prints, output } = launch(command, args, options);
  return { port: Number(await prints(/(?<=port )\d+/)), output };
}

async function durableObject() {
  const { cwd } = await project();
  // As for a page, any import of a Node module fails this build.
  const { outputFiles } = await build({
    entryPoints: [join(cwd, 'hosts/durable-object.mjs')],
    bundle: true,
    format: 'esm',
    write: false,
  });
  const output = { stderr: '' };
  const worker = new Miniflare({
    modules: true,
    script: outputFiles[0]!.text,
    durableObjects: { APP: 'App' },
    compatibilityDate: '2026-04-01',
    host: '127.0.0.1',
    cf: false,
    handleRuntimeStdio: (stdout, stderr) =>
      [stdout, stderr].forEach((from) => from.on('data', (text) => (output.stderr += text))),
  });
  atEnd(() => worker.dispose());
  return { port: Number((await worker.ready).port), output };
}

const hosts = {
  serve: () => run('node', 'hosts/node.mjs'),
  'Bun.serve': () => run(installed('.bin/bun'), 'hosts/bun.mjs', 'crossws'),
  'Bun.serve with crossws 0.3': () => run(installed('.bin/bun'), 'hosts/bun.mjs', 'crossws03'),
  'Deno.serve': () =>
    run(
      installed('deno/deno'),
      'run',
      '--allow-net=127.0.0.1',
      '--allow-env',
      '--allow-read',
      '--unstable-no-legacy-abort',
      'hosts/deno.mjs',
    ),
  'a Durable Object': durableObject,
  'crossws on Node': () => run('node', 'hosts/crossws-node.mjs', 'crossws'),
  'crossws 0.3 on Node': () => run('node', 'hosts/crossws-node.mjs', 'crossws03'),
};

const dial = (url: string, options?: ConnectOptions) =>
  client(url, { credentials: 'user', values: richValues, reconnect, ...options });

/** A plain client that has logged in. */
async function loggedIn(url: string) {
  const end = await bare(url);
  end.send(request(0, 'rpc.login', ['user']));
  await end.next();
  return end;
}

/** Each check gets the server's URL. They share a server, since starting one takes seconds. */
const checks: Record<string, (url: string, host: string) => Promise<void>> = {
  async 'calls both ways, alone and in packs'(url) {
    const peer = dial(url, { methods: { name: () => 'wörld 😀' } });
    const greetings = await Promise.all(Array.from({ length: 200 }, () => peer.request('greet')));
    expect(greetings).toEqual(Array(200).fill('Hello, wörld 😀'));
  },

  async 'a refused origin, request and path'(url) {
    await expect(bare(url, { origin: 'https://other.test' })).rejects.toThrow('403');
    await expect(bare(`${url}?stranger`)).rejects.toThrow('401');
    await expect(bare(`${url}x`)).rejects.toThrow('404');
    await bare(url, { origin: 'https://app.test' });
  },

  async 'a client that offers subprotocols'(url) {
    const peer = dial(url, { protocols: ['one', 'two'], reconnect: false });
    expect(await peer.request('echo', [1])).toEqual([1]);
  },

  async 'a client that resets its connection during authenticate'(url, host) {
    // workerd survives it, but logs the broken pipe.
    if (host === 'a Durable Object') return;
    const peer = dial(url, { reconnect: false });
    const socket = connect(+new URL(url).port, '127.0.0.1');
    socket.write(
      'GET /rpc?held HTTP/1.1\r\nHost: 127.0.0.1\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n' +
        `Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: ${'A'.repeat(22)}==\r\n\r\n`,
    );
    await vi.waitUntil(() => peer.request('isHolding'), { timeout: 10_000 });
    await events(socket.resetAndDestroy(), 'close').next();
    await peer.request('release');
    expect(await peer.request('echo', [1])).toEqual([1]);
  },

  async login(url) {
    const peer = dial(`${url}?a=1`, { headers: { 'x-note': 'kept' } });
    expect(await peer.request('whoami')).toEqual({ user: 'user', header: 'kept', query: 'a=1' });
    const refused = dial(url, { credentials: 'wrong' });
    expect(await failure(refused.request('whoami'))).toMatchObject({ closeCode: 4401 });
  },

  async 'a room'(url) {
    const heard = new Inbox();
    const members = [0, 1].map(() => dial(url, { methods: { news: heard.push } }));
    await Promise.all(members.map((peer) => peer.request('join')));
    await dial(url).request('say', ['hi']);
    expect(await heard.take(2)).toEqual([['hi'], ['hi']]);
  },

  async 'a stream across a cut'(url) {
    const link = await relay(+new URL(url).port);
    const peer = dial(`${link.url}/rpc?a=1`, { resume: true });
    const opens = events(peer, 'open');
    const stream = peer.stream('count', [2000]);
    const got = [(await stream.next()).value];
    link.wire.cut();
    expect(await collect(stream, got)).toEqual(Array.from({ length: 2000 }, (_, n) => n + 1));
    expect(opens.all).toEqual([{ resumed: false }, { resumed: true }]);
    expect(await peer.request('whoami')).toMatchObject({ query: 'a=1' });
  },

  async 'a topic across a lost connection'(url) {
    const link = await relay(+new URL(url).port);
    const stream = dial(`${link.url}/rpc`).stream('feed', [], { cursor: undefined });
    await vi.waitUntil(() => stream.cursor, { timeout: 10_000 });
    link.down();
    await dial(url).request('add', [new Date(5)]);
    link.up = true;
    expect((await stream.next()).value).toEqual(new Date(5));
    await stream.return!();
  },

  async bytes(url) {
    const peer = dial(url);
    const bytes = Uint8Array.from({ length: 1_800_000 }, (_, n) => n % 256);
    // As base64 this would be over the limit, so it passes only raw, which the hello allows.
    await peer.request('echo', []);
    const [back] = (await peer.request('echo', [bytes])) as Uint8Array[];
    expect(Buffer.compare(back!, bytes)).toBe(0);
  },

  async 'a POST, with CORS'(url) {
    const headers = {
      'content-type': 'application/json',
      authorization: 'Bearer user',
      origin: 'https://app.test',
    };
    const body = JSON.stringify(request(1, 'echo', ['é']));
    const response = await fetch(url.replace('ws', 'http'), { method: 'POST', headers, body });
    expect(response.headers.get('access-control-allow-origin')).toBe('https://app.test');
    expect(await response.json()).toMatchObject({ result: ['é'] });
  },

  async 'a message that is too large'(url) {
    const end = await loggedIn(url);
    end.send(request(1, 'echo', ['x'.repeat(2_100_000)]));
    expect((await end.closed).code % 3000).toBe(1009);
  },

  async 'the heartbeat'(url, host) {
    const end = await loggedIn(url);
    if (host === 'serve') return void (await events(end.socket, 'ping').take(2));
    const ping = await end.next();
    expect(ping).toMatchObject({ method: 'rpc.ping', id: expect.any(Number) });
    expect((await end.closed).code % 3000).toBe(1006);
  },

  async 'a reader that falls behind gets no gap'(url) {
    const end = await loggedIn(url);
    end.send(request(1, 'flood', [25]));
    // Past 16 MB Bun drops what is sent, and then the connection must end without the reply.
    const numbers = [];
    let message;
    while ((message = await Promise.race([end.next(), end.closed])).method) {
      if (message.method === 'news') numbers.push(message.params[0]);
    }
    expect(numbers).toEqual([...numbers.keys()]);
    expect(numbers.length === 25).toBe('result' in message);
  },

  async 'a sender that awaits drain() loses nothing to a slow reader'(url) {
    const end = await loggedIn(url);
    end.socket.pause();
    end.send(request(1, 'flood', [28, 'drain']));
    // Were `drain()` blind to the backlog, the whole flood would be sent before this is answered.
    await dial(url).request('echo', []);
    end.socket.resume();
    let count = 0;
    let message;
    while ((message = await Promise.race([end.next(), end.closed])).method) {
      if (message.method === 'news') count++;
    }
    expect([count, 'result' in message]).toEqual([28, true]);
  },

  async 'shutting down'(url) {
    const peer = dial(url, { reconnect: false });
    await peer.request('shutDown');
    expect((await events(peer, 'close').next()).code % 3000).toBe(1001);
    await expect(bare(url)).rejects.toThrow(/503|ECONNREFUSED/);
  },
};

describe.each(Object.entries(hosts))('%s', (host, start) => {
  test('passes every check', async ({ annotate }) => {
    const { port, output } = await start();
    for (const [name, check] of Object.entries(checks)) {
      await annotate(name);
      await check(`ws://127.0.0.1:${port}/rpc`, host);
    }
    expect(output.stderr).toBe('');
  });
});

test('the hooks fit both versions of crossws, and a program can declare what it exports', async () => {
  const { cwd } = await project();
  for (const name of ['crossws', 'crossws03'])
    symlinkSync(installed(name), join(cwd, 'node_modules', name));
  const programs = {
    'web.mts': `import type { Hooks } from 'crossws';
      import type { Hooks as OldHooks } from 'crossws03';
      import { createServer } from 'wirepeer/web';
      const server = await createServer();
      server.hooks satisfies Partial<Hooks> & Partial<OldHooks>;
      export const { hooks, fetch, topic } = server;
      export const feed = () => server.topic('t').read();`,
    'node.mts': `import { serve } from 'wirepeer/server';
      const server = await serve({ port: 0 });
      export const feed = () => server.topic('t').read();`,
  };
  const flags = '--strict --declaration --skipLibCheck --module nodenext --types node'.split(' ');
  const tsc = [join(root, 'node_modules/typescript/bin/tsc'), ...flags];
  const typeRoots = ['--typeRoots', join(root, 'node_modules/@types')];
  // One at a time, since a type can be named through any entry that the compiler has loaded.
  for (const [file, code] of Object.entries(programs)) {
    writeFileSync(join(cwd, file), code);
    const { done } = launch('node', [...tsc, ...typeRoots, file], { cwd });
    expect(await done).toMatchObject({ code: 0, stdout: '' });
  }
});
