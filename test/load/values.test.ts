import { describe, expect, test } from 'vitest';
import { richValues } from 'wirepeer';
import { bare, client, request, result, server } from '../support/peers.js';
import { launch } from '../support/programs.js';

const program = ['--max-old-space-size=256', 'test/fixtures/values-server.js'];
const zeros = (count: number) => `[${'-0,'.repeat(count)}0]`;

describe('a server with a 256 MB heap fails only the call whose rpc.types is huge', () => {
  test.each([
    ['a long key', () => `{"${'k'.repeat(20_000)}":${zeros(20_000)}}`],
    [
      'a long key after padding',
      () => `{"a":"${'a'.repeat(9e6)}","${'鍵'.repeat(9000)}":${zeros(9000)}}`,
    ],
    ['a deep path', () => `${'['.repeat(250)}${'1e999,'.repeat(500_000)}0${']'.repeat(250)}`],
    ['millions of values', () => zeros(2_000_000)],
  ])('%s', { timeout: 60_000 }, async (_, params) => {
    const { send, next } = await bare(await launch('node', program).prints(/ws:\S+/));
    for (const method of ['echo', 'publish', 'broadcast']) {
      send(`{"jsonrpc":"2.0","id":1,"method":"${method}","params":${params()}}`);
      expect((await next()).error.code).toBe(-32603);
    }
    send(request(2, 'echo', [1]));
    expect(await next()).toEqual(result(2, [1]));
  });
});

test('such a server survives a batch whose replies each grow as far as they may', async () => {
  const { send, next } = await bare(await launch('node', program).prints(/ws:\S+/));
  const params = `{"a":"${'a'.repeat(490_000)}","鍵${'k'.repeat(4000)}":${zeros(3900)}}`;
  const call = (id: number) => `{"jsonrpc":"2.0","id":${id},"method":"echo","params":${params}}`;
  send(`[${Array.from({ length: 20 }, (_, id) => call(id)).join()}]`);
  const replies = await next();
  expect(replies[0].result.a).toHaveLength(490_000);
  expect(replies.at(-1).error.data.limit).toBe('maxBufferedBytes');
}, 60_000);

test('a result of 300,000 rows with dates passes', async () => {
  const rows = Array.from({ length: 300_000 }, (_, id) => ({ id, createdAt: new Date(id) }));
  const methods = { list: () => ({ organisation: { recentlyChangedProjects: rows } }) };
  const { url } = await server({ values: richValues, methods });
  const { organisation } = await client(url, { values: richValues }).request<any>('list');
  expect(organisation.recentlyChangedProjects.at(-1)).toEqual(rows.at(-1));
});
