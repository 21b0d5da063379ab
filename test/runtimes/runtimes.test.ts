import { build } from 'esbuild';
import { Miniflare } from 'miniflare';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { atEnd } from '../support/cleanup.js';
import { bare, client, collect, events, request, result, server } from '../support/peers.js';
import { launch, run } from '../support/programs.js';
import { relay } from '../support/relay.js';
import { methods } from './programs/methods.mjs';
import { installed, project } from './project.js';

const runtimes = {
  'Node 22': [installed('node22/bin/node')],
  'Node 24': [installed('node24/bin/node')],
  'Node 26': [installed('node26/bin/node')],
  Bun: [installed('.bin/bun')],
  Deno: [installed('deno/deno'), 'run', '--allow-net=127.0.0.1', '--allow-env', '--allow-read'],
};

async function expectTwoWayCalls(url: string) {
  const peer = client(url, { methods: { name: () => 'Node' }, reconnect: false });
  expect(await peer.request('greet')).toBe('Hello, Node');
  expect(await collect(peer.stream('count'))).toEqual([1, 2, 3]);
  const large = ['é'.repeat(300_000)];
  expect(await peer.request('echo', large)).toEqual(large);
  return peer;
}

test.each(Object.entries(runtimes))('%s as a client', async (_, [command, ...args]) => {
  const { url } = await server({ methods });
  expect(await run(command!, [...args, 'client.mjs', url], await project())).toBe(
    'Hello, client 1,2,3\n',
  );
});

test.each(['Node 22', 'Node 24', 'Node 26', 'Bun'] as const)('%s as a server', async (name) => {
  const { prints, child, done } = launch(runtimes[name][0]!, ['server.mjs'], await project());
  const url = await prints(/ws:\S+/);
  const closes = events(await expectTwoWayCalls(url), 'close');
  await expect(bare(`${url}/stranger`)).rejects.toThrow('401');

  const host = `other.test:${new URL(url).port}`;
  await expect(bare(url, { headers: { host, origin: `http://${host}` } })).rejects.toThrow('403');

  const { socket } = await bare(url);
  await events(socket, 'ping').take(3);

  const link = await relay(+new URL(url).port);
  const opens = events(client(link.url, { resume: true }), 'open');
  await opens.next();
  link.wire.cut();
  expect(await opens.next()).toEqual({ resumed: true });

  const headers = { 'content-type': 'application/json', connection: 'close' };
  const reply = await fetch(url.replace('ws', 'http'), {
    method: 'POST',
    headers,
    body: JSON.stringify(request(1, 'echo', [1])),
  });
  expect(await reply.json()).toEqual(result(1, [1]));

  child.kill('SIGTERM');
  expect([(await closes.next()).code, await done]).toMatchObject([1001, { code: 0, stderr: '' }]);
});

test('a Worker, with new Peer on a WebSocketPair', async () => {
  const { cwd } = await project();
  const { outputFiles } = await build({
    entryPoints: [join(cwd, 'worker.mjs')],
    bundle: true,
    format: 'esm',
    write: false,
  });
  const worker = new Miniflare({
    modules: true,
    script: outputFiles[0]!.text,
    compatibilityDate: '2025-01-01',
    host: '127.0.0.1',
    cf: false,
  });
  atEnd(() => worker.dispose());
  const { href } = await worker.ready;
  await expectTwoWayCalls(href);
  const { socket, closed } = await bare(href);
  socket.close(1000);
  expect((await closed).code).toBe(1000);
});
