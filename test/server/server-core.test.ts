import { build } from 'esbuild';
import { expect, test } from 'vitest';
import { Peer, socketPair } from 'wirepeer';
import { serverSettings } from '../../src/server/options.js';
import { ServerCore } from '../../src/server/core.js';
import { createTransport } from '../../src/transport/create-transport.js';
import { atEnd, closing } from '../support/cleanup.js';

test('the server core bundles for a runtime without Node', async () => {
  const { metafile } = await build({
    entryPoints: ['src/server/core.ts'],
    bundle: true,
    platform: 'browser',
    metafile: true,
    write: false,
  });
  expect(Object.keys(metafile.inputs).filter((path) => /\/ws\/|server\/node/.test(path))).toEqual(
    [],
  );
});

test('the server core admits a standard Request, and serves a standard socket', async () => {
  const settings = serverSettings({
    authenticate: (request: Request) => request.headers.get('user'),
    methods: { me: (_, { peer }) => peer.data },
  });
  const core = new ServerCore<Request>(settings, {
    header: (request, name) => request.headers.get(name) ?? undefined,
    onClientGone: () => () => {},
    isDeepEqual: Object.is,
  });
  atEnd(() => core.close(0));
  await core.start();
  const admit = (headers: HeadersInit) =>
    new Promise<any>((resolve) =>
      core.admitUpgrade(new Request('http://127.0.0.1', { headers }), false, resolve),
    );

  expect(await admit({})).toMatchObject({ status: 401 });
  expect(await admit({ user: 'ada', origin: 'https://evil.test' })).toMatchObject({ status: 403 });
  const [left, right] = socketPair();
  core.connections.accept(createTransport(left, settings), await admit({ user: 'ada' }), false);
  expect(await closing(new Peer(right)).request('me')).toBe('ada');
});
