// A program may load both the ESM and the CommonJS build.

import { once } from 'node:events';
import { createServer } from 'node:http';
import { createRequire } from 'node:module';
import { describe, expect, test } from 'vitest';
import * as esm from 'wirepeer';
import { atEnd, closing } from '../support/cleanup.js';
import { bare, client, events, failure, pair, server } from '../support/peers.js';
import { root } from '../support/programs.js';

const require = createRequire(import.meta.url);
const cjs: typeof esm = require(`${root}dist/index.cjs`);
const { serve }: typeof import('wirepeer/server') = require(`${root}dist/server.cjs`);

const errorsOf = (copy: typeof esm) => ({
  RpcError: new copy.RpcError(1, ''),
  ProtocolError: new copy.ProtocolError('json', ''),
  TimeoutError: new copy.TimeoutError('m', 1),
  ConnectionClosedError: new copy.ConnectionClosedError({ code: 1000, reason: '' }),
});
const names = Object.keys(errorsOf(esm)) as (keyof ReturnType<typeof errorsOf>)[];

describe.each(names)('%s', (name) => {
  test('matches its own kind from the other copy, and no other', () => {
    expect(cjs[name]).not.toBe(esm[name]);
    for (const [maker, checker] of [
      [esm, cjs],
      [cjs, esm],
    ] as const)
      expect(names.filter((other) => errorsOf(maker)[name] instanceof checker[other])).toEqual([
        name,
      ]);
    for (const other of [null, undefined, name, Object.assign(new Error(), { name })] as unknown[])
      expect(other instanceof esm[name]).toBe(false);
  });

  test('has subclasses that match only their own instances', () => {
    class Subclass extends (esm[name] as any) {}
    expect(errorsOf(esm)[name]).not.toBeInstanceOf(Subclass);
    const own = Object.create(Subclass.prototype);
    expect([own instanceof Subclass, own instanceof cjs[name]]).toEqual([true, true]);
  });
});

test("the other copy's richValues still names the value that it cannot send", async () => {
  const messageWith = async ({ richValues: values }: typeof esm) => {
    const cycle: unknown[] = [];
    cycle.push({ cycle });
    const { caller, callee } = pair({ values, methods: { m: () => cycle } }, { values });
    const [error] = await Promise.all([
      events(callee, 'error').next(),
      failure(caller.request('m')),
    ]);
    return error.message;
  };
  expect(await messageWith(esm)).toContain('result[0]');
  expect(await messageWith(cjs)).toBe(await messageWith(esm));
});

test('servers of both copies share an HTTP server as those of one do', async () => {
  const http = closing(createServer());
  await once(http.listen(0, '127.0.0.1'), 'listening');
  const a = await server({ server: http, path: '/a', methods: { where: () => 'a' } });
  const b = await serve({ server: http, path: '/b', methods: { where: () => 'b' } });
  atEnd(() => b.close());
  expect(await Promise.all([a, b].map(({ url }) => client(url).request('where')))).toEqual([
    'a',
    'b',
  ]);
  await expect(serve({ server: http, path: '/a' })).rejects.toThrow('already');
  await expect(bare(`${a.url}x`)).rejects.toThrow('404');
});
