import { describe, expect, test, vi } from 'vitest';
import { richValues } from 'wirepeer';
import { z } from 'zod';
import { isBrowserBuild } from '../support/browser-build.js';
import { client, collect, events, pair, server } from '../support/peers.js';

const { signal } = new AbortController();
const spyOnWarnings = () => vi.spyOn(console, 'warn').mockImplementation(() => {}).mock.calls;

describe.each([
  ['plain JSON', {}],
  ['richValues', { values: richValues }],
])('with %s', (format, options) => {
  test.each<[string, (name: string, ends: any) => Promise<unknown>]>([
    ['request', (name, { peer }) => peer.request(name, { signal })],
    ['stream', (name, { peer }) => collect(peer.stream(name, { signal, window: 1 }))],
    ['remote', (name, { peer }) => peer.remote[name]({ timeout: 5, signal })],
    ['batch', (name, { peer }) => peer.batch().request(name, { signal }).send()],
    ['server.peer', (name, { handle }) => handle.request(name, { signal })],
  ])('options in the place of params warn once, and are sent: %s', async (form, call) => {
    const warnings = spyOnWarnings();
    const name = `${form} ${format}`;
    const handler = vi.fn(form === 'stream' ? async function* () {} : () => {});
    const both = { ...options, methods: { [name]: handler } };
    const started = await server(both);
    const joins = events(started, 'connection');
    const peer = client(started.url, both);
    const handle = started.peer((await joins.next()).id);
    await call(name, { peer, handle });
    await call(name, { peer, handle });
    expect(handler).toHaveBeenCalledTimes(2);
    // The server and `richValues` are then of two builds, and each remembers its own warnings.
    if (isBrowserBuild && form === 'server.peer') return;
    expect(warnings).toEqual([[expect.stringMatching(`"${name}".* Options come third`)]]);
  });
});

test('a result schema in the place of params warns too', async () => {
  const warnings = spyOnWarnings();
  await pair({ methods: { count: () => 1 } }).caller.request('count', { result: z.number() });
  expect(warnings).toEqual([[expect.stringContaining('Options come third')]]);
});

test('params that only share the names of options do not warn', async () => {
  const warnings = spyOnWarnings();
  const { caller } = pair({ methods: { kill() {} } });
  await caller.request('kill', { signal: 'SIGTERM', timeout: 5, result: { id: 1 } });
  await caller.request('kill', { signal: null, result: null }, { signal });
  expect(warnings).toEqual([]);
});
