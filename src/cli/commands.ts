// What each command does once it has a peer. The shell runs them too.

import { once } from 'node:events';
import { ConnectionClosedError, TimeoutError } from '../peer/errors.js';
import type { Peer } from '../peer/peer.js';
import type { Params } from '../protocol/messages.js';
import { CLOSE_NORMAL, CLOSE_TRY_AGAIN_LATER } from '../transport/close-codes.js';
import { MIB } from '../util/bytes.js';
import { waitAtMost } from '../util/timers.js';
import { discover, printSignatures } from './describe.js';
import { losslessJson } from './lossless-json.js';
import { printInfo, printLine, printResult } from './output.js';

/**
 * `listen` disconnects once this much output is waiting to be written. Notifications have no flow
 * control, so a pipe with a slow reader would otherwise make memory grow without limit.
 */
const MAX_BUFFERED_OUTPUT = 64 * MIB;

export interface CommandArgs {
  method: string;
  params: Params | undefined;
  timeout: number;
  signal: AbortSignal;
}

/** Runs one subcommand on a peer that may still be connecting. The caller closes the peer. */
export type Command = (peer: Peer, args: CommandArgs) => Promise<void>;

/** Calls `listener` with each incoming notification, whatever its method. */
export function onEveryNotification(peer: Peer, listener: (notification: object) => unknown): void {
  peer.use(({ id, method, params }, next) =>
    id === undefined ? listener({ method, params }) : next(),
  );
}

/**
 * Resolves when the peer closes: to `undefined` if the close code is 1000, otherwise to an error.
 */
export function abnormalClose(peer: Peer): Promise<ConnectionClosedError | undefined> {
  return new Promise((resolve) => {
    peer.once('close', (closeInfo) => {
      resolve(closeInfo.code === CLOSE_NORMAL ? undefined : new ConnectionClosedError(closeInfo));
    });
  });
}

/** Every subcommand except `shell`, which is built on these. */
export const commands: Record<'call' | 'notify' | 'stream' | 'listen' | 'describe', Command> = {
  async call(peer, { method, params, signal }) {
    await peer.ready();
    printResult(await peer.request(method, params, { signal }));
  },

  async notify(peer, { method, params, timeout }) {
    await peer.ready();
    peer.notify(method, params);
    let sent = false;
    await waitAtMost(
      timeout,
      peer.drain().then(() => (sent = true)),
    );
    if (!sent) throw new TimeoutError(method, timeout);
  },

  async stream(peer, { method, params, signal }) {
    await peer.ready();
    for await (const item of peer.stream(method, params, { signal })) {
      if (!printLine(item)) await once(process.stdout, 'drain', { signal });
    }
  },

  async listen(peer, { method, params, signal }) {
    const closeError = abnormalClose(peer);
    onEveryNotification(peer, (notification) => {
      printLine(notification);
      if (process.stdout.writableLength > MAX_BUFFERED_OUTPUT) {
        void peer.close(CLOSE_TRY_AGAIN_LATER, 'The output is not being read');
      }
    });
    await peer.ready();
    if (method) {
      const result = await peer.request(method, params, { signal });
      printInfo(`${method}: ${losslessJson.stringify(result)}`);
    }
    const error = await closeError;
    if (error) throw error;
  },

  async describe(peer, { signal }) {
    await peer.ready();
    printSignatures(await discover(peer, signal));
  },
};
