import { expect, test } from 'vitest';
import { bare, request, result } from '../support/peers.js';
import { launch } from '../support/programs.js';

const list = (count: number, item: (n: number) => string) =>
  `[${Array.from({ length: count }, (_, n) => item(n)).join()}]`;

test.each([
  [
    'numbers, under an id that is no safe integer',
    '1.5',
    () => list(5_000_000, () => '1'),
    undefined,
  ],
  ['objects with an integer key', '1', () => list(990_000, () => '{"34":0}'), 'maxContainers'],
  [
    'objects with an integer key that is escaped',
    '1',
    () => list(500_000, () => '{"\\u00334":0}'),
    'maxContainers',
  ],
  [
    'objects with keys that only begin like integers',
    '1',
    () => list(180_000, () => '{"24h":1,"007":1,"\\u00e9":1,"1800000000000":1}'),
    undefined,
  ],
  [
    'objects with keys of their own',
    '1',
    () => list(780_000, (n) => `{"k${n.toString(36)}":0}`),
    'maxContainers',
  ],
  [
    'ordinary records',
    '1',
    () => list(150_000, (n) => `{"id":${n},"name":"User","tags":["a"],"at":{"x":1}}`),
    undefined,
  ],
  [
    'one object of integer keys',
    '1',
    () => `{${list(800_000, (n) => `"${n}":1`).slice(1, -1)}}`,
    undefined,
  ],
])(
  'a server with a 256 MB heap survives 10 MB of %s',
  { timeout: 60_000 },
  async (_, id, params, rule) => {
    const program = ['--max-old-space-size=256', '--expose-gc', 'test/fixtures/plain-server.js'];
    const { send, next } = await bare(await launch('node', program).prints(/ws:\S+/));
    send(`{"jsonrpc":"2.0","id":${id},"method":"peers","params":${params()}}`);
    const reply = await next();
    expect(reply.id).toBe(Number(id));
    expect(reply.error?.data.rule).toBe(rule);
    send(request(2, 'peers'));
    expect(await next()).toEqual(result(2, 1));
  },
);
