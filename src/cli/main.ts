#!/usr/bin/env node
import { createRequire } from 'node:module';
import { connect } from '../client/connect.js';
import { ignore } from '../protocol/values.js';
import { HELP, type Invocation, parseInvocation } from './arguments.js';
import { commands } from './commands.js';
import { exactJson } from './exact-json.js';
import { explain, INTERRUPTED, UsageError } from './failures.js';
import { readParams } from './params.js';
import { shell } from './shell.js';
import { complain } from './terminal.js';

const CONNECT_TIMEOUT = 10_000;

/** Aborted with the exit code, by Ctrl-C or by a reader that has gone. */
const stop = new AbortController();

async function run({
  command,
  url,
  method,
  params,
  headers,
  timeout,
  version,
}: Invocation): Promise<void> {
  const call = { method, params: await readParams(params), signal: stop.signal };
  if (version === '1.0' && call.params && !Array.isArray(call.params)) {
    throw new UsageError('JSON-RPC 1.0 takes only an array as PARAMS');
  }
  const peer = connect(url, {
    headers,
    timeout,
    version,
    codec: exactJson,
    reconnect: false,
    connectTimeout: Math.min(timeout, CONNECT_TIMEOUT),
  });
  process.once('SIGINT', () => stop.abort(INTERRUPTED));
  // Later than the call's own listener, so that its cancel is written first.
  stop.signal.addEventListener('abort', () => queueMicrotask(() => void peer.close()));
  try {
    await (command === 'shell' ? shell : commands[command])(peer, call);
  } finally {
    await peer.close();
  }
}

process.stderr.on('error', ignore);
process.stdout.on('error', ({ code, message }: NodeJS.ErrnoException) => {
  if (code !== 'EPIPE' && !stop.signal.aborted) complain(`Cannot write the output: ${message}`);
  stop.abort(code === 'EPIPE' ? 0 : 1);
  process.exitCode = stop.signal.reason as number;
});

try {
  const invocation = parseInvocation(process.argv.slice(2));
  if (invocation === 'help') process.stdout.write(HELP);
  else if (invocation === 'version') {
    const manifest = createRequire(import.meta.url)('../package.json') as { version: string };
    process.stdout.write(`${manifest.version}\n`);
  } else await run(invocation);
} catch (error) {
  if (!stop.signal.aborted) {
    const { line, exitCode } = explain(error);
    complain(line);
    process.exitCode = exitCode;
  }
}
if (stop.signal.aborted) process.exitCode = stop.signal.reason as number;
