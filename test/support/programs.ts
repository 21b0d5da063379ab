import { type ChildProcess, spawn, type SpawnOptions } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdtempSync, rmSync } from 'node:fs';
import { type AddressInfo, connect, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { vi } from 'vitest';
import { atEnd } from './cleanup.js';
import { Inbox } from './peers.js';

export const root = fileURLToPath(new URL('../..', import.meta.url));

/** Finds a program. Without it a suite is left out, and says so; under CI that is a failure. */
export function findProgram(names: string[], install: string, folders?: string[]) {
  const path = (folders ?? process.env.PATH!.split(delimiter))
    .flatMap((folder) => names.map((name) => join(folder, name)))
    .find(existsSync);
  if (path) return path;
  const advice = `${names[0]} was not found. Install it with: ${install}`;
  if (process.env.CI === 'true') throw new Error(advice);
  process.stderr.write(`Left out the tests that need ${names[0]}. ${advice}\n`);
  return undefined;
}

export function scratch() {
  const folder = mkdtempSync(join(tmpdir(), 'wirepeer-'));
  atEnd(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

export async function stop(child: ChildProcess, signal: NodeJS.Signals = 'SIGKILL') {
  if (child.exitCode !== null || child.signalCode !== null) return;
  const exited = once(child, 'exit');
  child.kill(signal);
  await exited;
}

/** Starts a program that is killed when the test ends. */
export function launch(command: string, args: string[], options: SpawnOptions = {}) {
  const child = spawn(command, args, { cwd: root, ...options, stdio: 'pipe' });
  atEnd(() => stop(child));
  const lines = new Inbox<string>();
  const output = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr'] as const) {
    child[name].setEncoding('utf8').on('data', (text) => (output[name] += text));
    createInterface(child[name]).on('line', lines.push);
  }
  const done = once(child, 'close').then(([code]) => ({ code: code as number, ...output }));
  /** The first match in a line not yet read. */
  async function prints(pattern: RegExp) {
    const died = done.then(({ stderr }) => Promise.reject(new Error(`It exited: ${stderr}`)));
    died.catch(() => {});
    for (;;) {
      const match = pattern.exec(await Promise.race([lines.next(), died]));
      if (match) return match[0];
    }
  }
  return { child, done, output, prints };
}

/** Runs a program to its end, and throws unless it exits with 0. */
export async function run(command: string, args: string[], options?: SpawnOptions) {
  const { code, stdout, stderr } = await launch(command, args, options).done;
  if (code !== 0) throw new Error(`${command} ${args.join(' ')}: exit ${code}\n${stdout}${stderr}`);
  return stdout;
}

export async function freePort() {
  const probe = createServer().listen(0, '127.0.0.1');
  await once(probe, 'listening');
  const { port } = probe.address() as AddressInfo;
  await once(probe.close(), 'close');
  return port;
}

export function listening(port: number) {
  return vi.waitFor(
    async () => {
      const socket = connect(port, '127.0.0.1');
      await once(socket, 'connect');
      socket.destroy();
    },
    { timeout: 15_000, interval: 20 },
  );
}
