import { join } from 'node:path';
import { findProgram, freePort, launch, listening, root, scratch } from '../support/programs.js';

export const aria2Path = findProgram(['aria2c'], 'apt-get install aria2');

// The package's launcher would leave the real program running when it is killed.
const platform = `${process.platform}-${process.arch.replace('x64', 'amd64')}`;
export const anvilPath = findProgram(['anvil'], 'npm ci --prefix test/partners', [
  join(root, `test/partners/node_modules/@foundry-rs/anvil-${platform}/bin`),
]);

export async function aria2() {
  const port = await freePort();
  const off = [
    'rpc-listen-all',
    'enable-dht',
    'enable-dht6',
    'bt-enable-lpd',
    'enable-peer-exchange',
    'async-dns',
    'follow-torrent',
    'follow-metalink',
  ];
  const flags = '--no-conf --no-netrc --enable-rpc --disable-ipv6 --interface=127.0.0.1 --quiet';
  const folder = scratch();
  launch(
    aria2Path!,
    [
      ...flags.split(' '),
      ...off.map((name) => `--${name}=false`),
      `--rpc-listen-port=${port}`,
      `--dir=${folder}`,
    ],
    { env: {} },
  );
  await listening(port);
  return { url: `ws://127.0.0.1:${port}/jsonrpc`, folder };
}

export async function anvil() {
  const port = await freePort();
  launch(anvilPath!, [
    '--host',
    '127.0.0.1',
    '--port',
    `${port}`,
    '--accounts',
    '1',
    '--cache-path',
    scratch(),
    '--quiet',
  ]);
  await listening(port);
  return `ws://127.0.0.1:${port}`;
}

export function inspector() {
  const program = 'setInterval(() => {}, 1000)';
  return launch('node', ['--inspect=127.0.0.1:0', '-e', program]).prints(/ws:\S+/);
}
