// The builds that the tests of this folder set against each other.

import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect, onTestFinished } from 'vitest';
import type { ConnectOptions } from 'wirepeer';
import type { ServeOptions } from 'wirepeer/server';
import { atEnd, closing } from '../support/cleanup.js';
import { root } from '../support/programs.js';
import { COMMITS, folderOf } from './install.js';

async function load(name: string, folder: string) {
  const { exports } = JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'));
  /** Each file that package.json exports, by entry and conditions, such as `./server import types`. */
  const files: Record<string, string> = {};
  for (const entry of Object.keys(exports).filter((entry) => entry !== './package.json')) {
    for (const [format, paths] of Object.entries<Record<string, string>>(exports[entry])) {
      for (const [kind, path] of Object.entries(paths)) {
        files[`${entry} ${format} ${kind}`] = join(folder, path);
      }
    }
  }
  const importEntry = (entry: string) =>
    import(pathToFileURL(files[`${entry} import default`]!).href);

  const main: typeof import('wirepeer') = await importEntry('.');
  const { serve }: typeof import('wirepeer/server') = await importEntry('./server');
  const { redisBackplane }: typeof import('wirepeer/redis') = await importEntry('./redis');
  return {
    name,
    folder,
    files,
    importEntry,
    Peer: main.Peer,
    RpcError: main.RpcError,
    richValues: main.richValues,
    tracked: main.tracked,
    redisBackplane,
    /** A client that must see no fault. */
    client(url: string, options?: ConnectOptions) {
      const onFault = faultListener(`the ${name} client`);
      return closing(main.connect(url, options)).on('protocolError', onFault).on('error', onFault);
    },
    /** A server that must see no fault but those expected, itself or at any of its peers. */
    async server(options?: ServeOptions<any, any>, expectedFaults?: string[]) {
      const started = await serve({ port: 0, ...options });
      atEnd(() => started.close({ timeout: 0 }));
      const onFault = faultListener(`the ${name} server`, expectedFaults);
      started.on('error', onFault);
      started.on('connection', (peer) => peer.on('protocolError', onFault).on('error', onFault));
      return started;
    },
  };
}

export type Build = Awaited<ReturnType<typeof load>>;

/** It has no login, tracked streams, topics, held calls, packs or rich values. */
export const early = await load('early 0.1.0', folderOf(COMMITS.early));
export const late = await load('late 0.1.0', folderOf(COMMITS.late));
export const current = await load('current', root);
export const releases = [early, late];

/** Both orders of a release and the current build, each after its names, for `describe.each`. */
export const mixesWith = (release: Build): [string, string, Build, Build][] => [
  [release.name, current.name, release, current],
  [current.name, release.name, current, release],
];

export const mixes = releases.flatMap(mixesWith);

export const upTo = (count: number) => [...Array(count).keys()];

/** The next `count` items of a stream or a topic, which stays open. */
export async function take(items: AsyncIterator<any>, count: number) {
  const taken = [];
  while (taken.length < count) taken.push((await items.next()).value);
  return taken;
}

/** One value of each kind that `richValues` carries. */
export const RICH = {
  date: new Date('2026-01-02T03:04:05.678Z'),
  big: -(2n ** 70n),
  map: new Map([[1n, new Set([new Date(0), 'é😀'])]]),
  odd: [undefined, NaN, Infinity, -Infinity, -0],
  bytes: Uint8Array.of(0, 0x1e, 0xff),
  buffer: Uint8Array.of(0xff, 1).buffer,
};

/** A listener for `protocolError` and `error`. At its end, the test fails if it heard others. */
function faultListener(where: string, expected: string[] = []) {
  const faults: string[] = [];
  // Not `atEnd`: a throw there would skip the rest of the clean-up.
  onTestFinished(() => expect(faults, `faults at ${where}`).toEqual(expected));
  return (fault: unknown) => void faults.push(String(fault));
}
