#!/usr/bin/env node
// The `wirepeer` program: it connects, runs one command, and sets the exit code.

import { createRequire } from 'node:module';
import { WebSocket } from 'ws';
import { connect } from '../client/connect.js';
import { RpcError } from '../protocol/errors.js';
import { Deferred, ignore } from '../util/async.js';
import { waitAtMost } from '../util/timers.js';
import { HELP, type Invocation, parseInvocation } from './arguments.js';
import { commands } from './commands.js';
import { EXIT_INTERRUPTED, explain, UsageError } from './errors.js';
import { readParams, tokenReader } from './input.js';
import { losslessJson } from './lossless-json.js';
import { printError } from './output.js';
import { shell } from './shell.js';

/** The longest wait, in ms, for the connection, even if `--timeout` is longer or unlimited. */
const CONNECT_TIMEOUT = 10_000;
/** How long, in ms, to wait for the closing handshake. It is short because it delays the exit. */
const CLOSE_TIMEOUT = 1000;

/** Aborted by Ctrl-C or by a failed write to stdout. The abort reason is the exit code. */
const stop = new AbortController();

async function run({
  command,
  url,
  method,
  params: paramsArgument,
  headers,
  token,
  timeout,
  version,
}: Invocation): Promise<void> {
  const params = await readParams(paramsArgument);
  if (version === '1.0' && params && !Array.isArray(params)) {
    throw new UsageError('JSON-RPC 1.0 takes only an array as PARAMS');
  }
  const credentials = token && (await tokenReader(token));
  const isLongRunning = command === 'listen' || command === 'shell';
  let terminateSocket = ignore;
  const peer = connect(url, {
    headers,
    timeout,
    version,
    credentials,
    codec: losslessJson,
    reconnect: false,
    connectTimeout: Math.min(timeout, CONNECT_TIMEOUT),
    // `call`, `notify` and `describe` run without a heartbeat. A busy server may not answer pings,
    // and that must not end a call before `--timeout` does.
    heartbeat: isLongRunning || command === 'stream' ? {} : false,
    // Captures the socket, which would keep the process alive if the server ignored the close.
    WebSocket: class extends WebSocket {
      constructor(...args: [string]) {
        super(...args);
        terminateSocket = () => this.terminate();
      }
    },
  });
  process.once('SIGINT', () => stop.abort(EXIT_INTERRUPTED));
  // Close in a microtask, so that the pending call's own abort listener sends its cancellation
  // while the connection is still open.
  stop.signal.addEventListener('abort', () => queueMicrotask(() => void peer.close()));

  // Such as a token file that has gone by the time of a renewal.
  peer.on('error', (error) => printError(explain(error).line));

  const unusableReply = new Deferred();
  peer.on('protocolError', (violation) => {
    const isErrorReply = violation.cause instanceof RpcError;
    // An error whose only fault is its id is printed like any other. A violation quotes the rest.
    const error = isErrorReply && violation.rule === 'unknownId' ? violation.cause : violation;
    if (isLongRunning) {
      printError(explain(error).line);
      return;
    }
    // Only one call is pending, so an error reply that matches no id, invalid JSON or a reply with
    // no id must be meant for it. Fail now instead of waiting for the timeout.
    if (isErrorReply || violation.rule === 'json' || violation.rule === 'requireIdMember') {
      unusableReply.reject(error);
    }
  });
  try {
    const runCommand = command === 'shell' ? shell : commands[command];
    await Promise.race([
      runCommand(peer, { method, params, timeout, signal: stop.signal }),
      unusableReply.promise,
    ]);
  } finally {
    await waitAtMost(CLOSE_TIMEOUT, peer.close());
    terminateSocket();
  }
}

process.stderr.on('error', ignore);
process.stdout.on('error', ({ code, message }: NodeJS.ErrnoException) => {
  // EPIPE means that the pipe's reader has exited, as `head` does. That is not a failure.
  if (code !== 'EPIPE' && !stop.signal.aborted) printError(`Cannot write the output: ${message}`);
  stop.abort(code === 'EPIPE' ? 0 : 1);
  process.exitCode = stop.signal.reason as number;
});

try {
  const invocation = parseInvocation(process.argv.slice(2));
  if (invocation === 'help') {
    process.stdout.write(HELP);
  } else if (invocation === 'version') {
    const manifest = createRequire(import.meta.url)('../package.json') as { version: string };
    process.stdout.write(`${manifest.version}\n`);
  } else {
    await run(invocation);
  }
} catch (error) {
  if (!stop.signal.aborted) {
    const { line, exitCode } = explain(error);
    printError(line);
    process.exitCode = exitCode;
  }
}
if (stop.signal.aborted) process.exitCode = stop.signal.reason as number;
