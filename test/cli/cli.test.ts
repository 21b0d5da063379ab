import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test, vi } from 'vitest';
import { defineError, method, type Peer, RpcError, tracked } from 'wirepeer';
import { z } from 'zod';
import { bareServer, events, gate, Inbox, never, server } from '../support/peers.js';
import { findProgram, freePort, launch, scratch } from '../support/programs.js';

const HOSTILE = '\x1b[2J\x07\x9b\u202e\n';
const RAW = /[^\n\x20-\x7e…←]/;

async function demo() {
  const [heard, signals, stopped] = [new Inbox(), new Inbox<AbortSignal>(), gate()];
  const started = await server({
    discover: { title: 'Demo', version: '1' },
    authenticate: ({ headers }) => headers['x-user'] !== 'nobody' && { user: headers['x-user'] },
    methods: {
      addUp: method(
        {
          description: 'Adds.',
          params: z.object({ a: z.number(), b: z.number().optional() }),
          result: z.number(),
          positional: ['a', 'b'],
        },
        ({ a, b = 0 }) => a + b,
      ),
      echo: (params) => params,
      whoami: (_, { peer }) => peer.data.user,
      note: heard.push,
      refuse: () => Promise.reject(new RpcError(4001, `No${HOSTILE}`, { short: 5 })),
      wait: (_, { signal }) => (signals.push(signal), never()),
      count: method(
        {
          params: z.object({ to: z.int(), as: z.enum(['a', 'b']).array().optional() }),
          result: z.int(),
        },
        async function* ({ to }) {
          try {
            for (let n = 1; n <= to; n++) yield n;
          } finally {
            stopped.open();
          }
        },
      ),
      [`odd${HOSTILE}`]() {},
    },
  });
  return { url: started.url, joins: events<Peer>(started, 'connection'), heard, signals, stopped };
}

const start = (...args: string[]) => launch('node', ['dist/cli.js', ...args]);

function cli(args: string[], input: string | Buffer = '') {
  const { child, done } = start(...args);
  child.stdin.end(input);
  return done;
}

const success = (stdout: string) => ({ code: 0, stdout, stderr: '' });

test('call, notify and stream print only results', async () => {
  const { url, heard } = await demo();
  expect(await cli(['call', url, 'echo', '{"a": [1, "é"]}'])).toEqual(success('{"a":[1,"é"]}\n'));
  expect(await cli(['call', '-H', 'X-User: ada', url, 'whoami'])).toEqual(success('"ada"\n'));
  expect(await cli(['stream', url, 'count', '{"to":3}'])).toEqual(success('1\n2\n3\n'));
  expect([await cli(['notify', url, 'note', '[1]']), await heard.next()]).toEqual([
    success(''),
    [1],
  ]);
});

test('big numbers pass unchanged, under any protocol version', async () => {
  const { url, connections } = await bareServer();
  const numbers =
    '[18446744073709551615,-9007199254740993,0.12345678901234567890,1e400,"12345678901234567890"]';
  const done = cli(['call', url, 'm', numbers, '--protocol-version', '1.0']);
  const { frames, send } = await connections.next();
  expect(await frames.next()).toBe(`{"method":"m","params":${numbers},"id":1}`);
  send(`{"id":1,"result":${numbers},"error":null}`);
  expect(await done).toEqual(success(`${numbers}\n`));
});

const json = '{\r\n  "name": "Zoë 😀"\r\n}\r\n';
test.each([
  ['UTF-8 with a mark', Buffer.from(`\ufeff${json}`)],
  ['UTF-16LE with a mark', Buffer.from(`\ufeff${json}`, 'utf16le')],
  ['UTF-16BE with a mark', Buffer.from(`\ufeff${json}`, 'utf16le').swap16()],
  ['UTF-16LE without one', Buffer.from(json, 'utf16le')],
  ['UTF-8 that ends in Ctrl-Z', Buffer.from(`${json}\x1a`)],
])('params in %s read the same, from a file or a pipe', async (_, bytes) => {
  const { url } = await demo();
  const file = join(scratch(), 'params.json');
  writeFileSync(file, bytes);
  expect(await cli(['call', url, 'echo', `@${file}`])).toEqual(success('{"name":"Zoë 😀"}\n'));
  expect(await cli(['call', url, 'echo', '-'], bytes)).toEqual(success('{"name":"Zoë 😀"}\n'));
});

test.each<[number, string, string[], Buffer?]>([
  [
    1,
    'Error 4001: No\\u001b[2J\\u0007\\u009b\\u202e\\u000a {"short":5}',
    ['call', 'URL', 'refuse'],
  ],
  [1, 'is a stream: call it with wirepeer stream', ['call', 'URL', 'count', '{"to":1}']],
  [2, 'No command', []],
  [2, 'no command toString', ['toString']],
  [2, 'needs a METHOD', ['call', 'URL']],
  [2, 'in quotes', ['call', 'URL', 'echo', '[1,', '2]']],
  [2, 'ws:', ['call', 'localhost:1', 'm']],
  [2, '--nope', ['call', 'URL', 'm', '--nope']],
  [2, 'milliseconds', ['call', 'URL', 'm', '-t', '5s']],
  [2, 'Name: value', ['call', 'URL', 'm', '-H', 'token']],
  [2, 'header', ['call', 'URL', 'm', '-H', 'a: b\r\nc: d']],
  [2, 'not valid JSON', ['call', 'URL', 'm', '{a:\n1}']],
  [2, 'array or object', ['call', 'URL', 'm', '12345678901234567890']],
  [2, 'only an array', ['call', 'URL', 'm', '{}', '-p', '1.0']],
  [2, 'Cannot read', ['call', 'URL', 'm', '@test/no-such-file']],
  [2, 'Save it as UTF-8', ['call', 'URL', 'm', '-'], Buffer.from('["é"]', 'latin1')],
  [3, 'ECONNREFUSED', ['call', 'DEAD', 'm']],
  [3, 'ECONNREFUSED', ['listen', 'DEAD']],
  [3, 'ECONNREFUSED', ['shell', 'DEAD']],
  [3, '401', ['notify', 'URL', 'm', '-H', 'X-User: nobody']],
  [3, 'No reply to wait in 1000 ms', ['call', 'URL', 'wait', '-t', '1000']],
])('exits with %i and one line: %s', async (exitCode, text, args, input) => {
  const places: Record<string, string> = {
    URL: (await demo()).url,
    DEAD: `ws://127.0.0.1:${await freePort()}`,
  };
  const { code, stdout, stderr } = await cli(
    args.map((arg) => (Object.hasOwn(places, arg) ? places[arg]! : arg)),
    input,
  );
  expect([code, stdout]).toEqual([exitCode, '']);
  expect(stderr).toMatch(/^wirepeer: .*\n$/);
  expect(stderr).toContain(text);
});

test('--help has examples', async () => {
  expect((await cli(['--help'])).stdout).toMatch(/Usage:[^]*Examples:\n {2}wirepeer call/);
});

test("a server's control characters are escaped, and the JSON still means the same", async () => {
  const { stdout } = await cli(['call', (await demo()).url, 'echo', JSON.stringify([HOSTILE])]);
  expect(stdout).not.toMatch(RAW);
  expect(JSON.parse(stdout)).toEqual([HOSTILE]);
});

test('describe prints signatures', async () => {
  const { stdout } = await cli(['describe', (await demo()).url]);
  expect(stdout).toContain('addUp(a: number, b?: number): number\n    Adds.\necho(…): unknown\n');
  expect(stdout).toContain('count({ to: integer, as?: ("a" | "b")[] }): stream of integer\n');
  expect(stdout).not.toMatch(RAW);
  expect(await cli(['describe', (await server()).url])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('refused rpc.discover'),
  });
});

test('describe shows groups and defined errors', async () => {
  const remove = method({ errors: [defineError(404, `Not found${HOSTILE}`)] }, () => {});
  const discover = { title: 'Tasks', version: '1' };
  const { url } = await server({ discover, methods: { tasks: { remove } } });
  const { stdout } = await cli(['describe', url]);
  expect(stdout).toContain('tasks.remove(…): unknown\n    throws 404 Not found');
  expect(stdout).not.toMatch(RAW);
});

test.each([
  [1000, 0],
  [1001, 3],
])('listen prints notifications, and after close %i exits with %i', async (closeCode, code) => {
  const { url, joins } = await demo();
  const { done, prints } = start('listen', url, 'echo', '["subscribed"]');
  const peer = await joins.next();
  await prints(/subscribed/);
  peer.notify('tick', [1]);
  peer.notify('tock');
  await peer.close(closeCode);
  expect(await done).toMatchObject({
    code,
    stdout: '{"method":"tick","params":[1]}\n{"method":"tock"}\n',
  });
});

test('Ctrl-C cancels the call', async () => {
  const { url, signals } = await demo();
  const { child, done } = start('call', url, 'wait');
  const signal = await signals.next();
  child.kill('SIGINT');
  await once(signal, 'abort');
  expect([signal.reason.code, await done]).toEqual([-32800, { code: 130, stdout: '', stderr: '' }]);
});

test('a closed pipe ends it quietly', async () => {
  const { url, stopped } = await demo();
  const { child, done, prints } = start('stream', url, 'count', '{"to":100000000}');
  await prints(/^1$/);
  child.stdout.destroy();
  await stopped;
  expect(await done).toMatchObject({ code: 0, stderr: '' });
});

describe('shell', () => {
  test('runs piped lines in order', async () => {
    const { url, heard } = await demo();
    const lines =
      'addUp [1, 2]\r\n\ncount {"to": 2}\nnothing\n.notify note ["n"]\n.exit\necho [1]\n';
    expect(await cli(['shell', url], lines)).toEqual({
      code: 1,
      stdout: '3\n1\n2\n',
      stderr: 'wirepeer: Error -32601: Method not found\n',
    });
    expect(await heard.next()).toEqual(['n']);
  });

  const script =
    process.platform === 'linux' && findProgram(['script'], 'apt-get install bsdutils');

  test.skipIf(!script)(
    'on a terminal has colour, completion, notifications, Ctrl-C and history',
    async () => {
      const { url, joins, signals } = await demo();
      const history = join(scratch(), 'history');
      writeFileSync(history, 'echo ["from last time"]\n');
      const env = { PATH: process.env.PATH, TERM: 'xterm', WIREPEER_HISTORY: history };
      const { child, output, done } = launch(
        script as string,
        ['-qec', `stty cols 80; exec node dist/cli.js shell ${url}`, '/dev/null'],
        { env },
      );
      async function type(keys: string, expected: string) {
        const from = output.stdout.length;
        child.stdin.write(keys);
        await vi.waitUntil(() => output.stdout.includes(expected, from), {
          timeout: 10_000,
          interval: 10,
        });
      }
      await type('', '> ');
      await type('\x1b[A\r', '\x1b[32m"from last time"');
      await type('add', 'add');
      await type('\t', 'Up');
      (await joins.next()).notify('news', [1]);
      await type('', '{"method":"news","params":[1]}');
      await type(' [40, 2]\r', '\x1b[33m42');
      child.stdin.write('wait\r');
      await signals.next();
      await type('\x03', 'Cancelled');
      child.stdin.write('\x04');
      expect((await done).code).toBe(0);
      expect(readFileSync(history, 'utf8')).toBe('echo ["from last time"]\naddUp [40, 2]\nwait\n');
    },
  );
});

test('listen keeps every line for a slow reader', async () => {
  const { url, joins } = await demo();
  const { child, done } = start('listen', url);
  child.stdout.pause();
  const peer = await joins.next();
  for (let n = 0; n < 30_000; n++) peer.notify('n', [n]);
  await peer.close();
  child.stdout.resume();
  const { code, stdout, stderr } = await done;
  expect([code, stdout.split('\n').length, stderr]).toEqual([0, 30_001, '']);
});

test.each([
  [
    '{"jsonrpc":"2.0","id":null,"error":{"code":-32600,"message":"Invalid"}}',
    'Error -32600: Invalid',
  ],
  ['<html>', 'not valid JSON'],
  ['{"id":1,"result":1}', 'see --protocol-version'],
])('the answer %s fails the call at once', async (answer, text) => {
  const { url, connections } = await bareServer();
  const done = cli(['call', url, 'm']);
  const { frames, send } = await connections.next();
  await frames.next().then(() => send(answer));
  expect(await done).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(`^wirepeer: .*${text}.*\n$`),
  });
});

test('notify gives up on a server that does not read', async () => {
  const { url, connections } = await bareServer();
  const done = cli(
    ['notify', url, 'm', '-', '-t', '1000'],
    JSON.stringify(['x'.repeat(30_000_000)]),
  );
  (await connections.next()).socket.pause();
  expect((await done).code).toBe(3);
});

test('the shell reads a UTF-16 script, and leaves at .exit though its input stays open', async () => {
  const { child, done } = start('shell', (await demo()).url);
  child.stdin.write(Buffer.from('\ufeffecho ["é"]\r\n.exit\r\n', 'utf16le'));
  expect(await done).toEqual(success('["é"]\n'));
});

test.each([
  { id: 1, error: { code: 'E_FUNDS', message: 'Not enough (funds)' } },
  { id: 1, error: 'Not enough (funds)', jsonrpc: undefined },
  { id: null, error: { reason: 'Not enough (funds)' } },
  { id: 99, error: { code: 5, message: 'Not enough (funds)' } },
])("the server's text in %j is printed", async (reply) => {
  const { url, connections } = await bareServer();
  const done = cli(['call', url, 'pay']);
  const { next, send } = await connections.next();
  await next();
  send({ jsonrpc: '2.0', ...reply });
  expect(await done).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('Not enough (funds)'),
  });
});

test('a token comes from a file or the environment, and a tracked stream prints its values', async () => {
  const { url } = await server({
    login: (token) => token === 'sécret' && { token },
    methods: {
      async *feed(_, { peer }) {
        yield tracked('1', peer.data.token.length);
      },
    },
  });
  const file = join(scratch(), 'token');
  const feed = (flags: string[], TOKEN?: string) =>
    launch('node', ['dist/cli.js', 'stream', url, 'feed', ...flags], {
      env: { ...process.env, TOKEN },
    }).done;
  writeFileSync(file, Buffer.from('\ufeffsécret\r\n', 'utf16le'));
  const [fromFile, fromVariable, wrong, none, unset] = await Promise.all([
    feed(['--token-file', file]),
    feed(['--token-env', 'TOKEN'], 'sécret'),
    feed(['--token-env', 'TOKEN'], 'wrong'),
    feed([]),
    feed(['--token-env', 'TOKEN']),
  ]);
  expect(fromFile).toEqual(success('6\n'));
  expect(fromVariable).toEqual(success('6\n'));
  expect(wrong).toMatchObject({
    code: 3,
    stderr: expect.stringContaining('Unauthorized (code 4401)'),
  });
  expect(none).toMatchObject({ code: 3, stderr: expect.stringContaining('see --token-file') });
  expect(unset).toMatchObject({ code: 2, stderr: expect.stringContaining('empty or not set') });
});

test.skipIf(process.platform === 'win32')(
  'a token from a pipe serves for renewals too',
  async () => {
    const tokens = new Inbox();
    const { url } = await server({
      login: (token) => (tokens.push(token), { token }),
      expiresAt: () => Date.now() + 1000,
      methods: { wait: () => tokens.take(2) },
    });
    const script = 'echo secret | node dist/cli.js call "$0" wait --token-file /dev/stdin';
    expect(await launch('sh', ['-c', script, url]).done).toEqual(success('["secret","secret"]\n'));
  },
);
