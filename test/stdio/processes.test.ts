import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Peer } from 'wirepeer';
import { streamSocket } from 'wirepeer/stdio';
import { atEnd, closing } from '../support/cleanup.js';
import { events, failure, Inbox, notification, request, result } from '../support/peers.js';
import { launch, root, run, scratch, stop } from '../support/programs.js';
import { frame, TEXT } from './pipes.js';

const CHILD = 'test/stdio/child.js';

function start(...args: string[]) {
  const child = spawn(process.execPath, args, { cwd: root });
  atEnd(() => stop(child));
  return { child, socket: streamSocket(child.stdout, child.stdin), exit: once(child, 'exit') };
}

test('a child answers, and exits by itself when its parent closes', async () => {
  const { socket, exit } = start(CHILD);
  const peer = new Peer(socket);
  const params = [TEXT.repeat(50_000)];
  expect(await peer.request('echo', params)).toEqual(params);
  await peer.close();
  expect(await exit).toEqual([0, null]);
});

test("a child's exit rejects what is pending after what it wrote, though writes fail", async () => {
  const notes = new Inbox();
  const peer = closing(new Peer(start(CHILD).socket, { methods: { note: notes.push } }));
  const pending = failure(peer.request('exit'));
  peer.notify('echo', ['x'.repeat(5_000_000)]);
  expect((await pending).closeCode).toBe(1006);
  expect(notes.all.flat()).toEqual([...Array(50).keys()]);
});

test('what a child wrote waits for the peer, even if the child has exited', async () => {
  const line = JSON.stringify(notification('note', [1]));
  const { socket, exit } = start('-p', JSON.stringify(line));
  await exit;
  const notes = new Inbox();
  await events(closing(new Peer(socket, { methods: { note: notes.push } })), 'close').next();
  expect(notes.all).toEqual([[1]]);
});

test('a program that cannot start rejects calls', async () => {
  const child = spawn(join(scratch(), 'missing')).on('error', () => {});
  const peer = closing(new Peer(streamSocket(child.stdout, child.stdin)));
  expect((await failure(peer.request('a'))).closeCode).toBe(1006);
});

test('a process that closes exits, though its stdin stays open', async () => {
  const { child, done } = launch(process.execPath, [CHILD]);
  child.stdin.write(frame('lines', notification('close')));
  expect(await done).toEqual({ code: 0, stdout: '', stderr: 'closed\n' });
});

test('a process whose stdout is closed exits without a crash', async () => {
  const { child, done } = launch(process.execPath, [CHILD]);
  child.stdout.destroy();
  child.stdin.write(frame('lines', request(1, 'echo', [])));
  expect(await done).toMatchObject({ code: 0, stderr: '' });
});

test.each(['"$0" "$1" < "$2" > "$3"', 'cat "$2" | "$0" "$1" | cat > "$3"'])(
  'a process works in a shell: %s',
  async (script) => {
    const [input, output] = [join(scratch(), 'in'), join(scratch(), 'out')];
    writeFileSync(input, JSON.stringify(request(1, 'echo', [TEXT])));
    await run('sh', ['-c', script, process.execPath, CHILD, input, output]);
    expect(readFileSync(output, 'utf8')).toBe(frame('lines', result(1, [TEXT])));
  },
);

test('one TCP socket serves as both streams', async () => {
  const methods = { echo: (params: unknown) => params };
  const server = closing(createServer((tcp) => new Peer(streamSocket(tcp, tcp), { methods })));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const tcp = connect((server.address() as any).port, '127.0.0.1');
  const peer = new Peer(streamSocket(tcp, tcp));
  expect(await peer.request('echo', [TEXT])).toEqual([TEXT]);
  await peer.close();
  expect(tcp.readableEnded).toBe(true);
});
