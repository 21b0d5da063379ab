import { ConnectionClosedError } from '../peer/errors.js';
import type { Peer } from '../peer/peer.js';
import type { Params } from '../protocol/messages.js';
import { NORMAL } from '../transport/link.js';
import { exactJson } from './exact-json.js';
import { discover, printSignatures } from './signatures.js';
import { printLine, printResult, remark } from './terminal.js';

export interface Call {
  method: string;
  params: Params | undefined;
  signal: AbortSignal;
}

export type Command = (peer: Peer, call: Call) => Promise<void>;

/** Hears notifications of every name. */
export function onEveryNotification(peer: Peer, listener: (notification: object) => unknown): void {
  peer.use(({ id, method, params }, next) =>
    id === undefined ? listener({ method, params }) : next(),
  );
}

/** Resolves to how the peer closed, unless that was in the ordinary way. */
export function mishapOf(peer: Peer): Promise<ConnectionClosedError | undefined> {
  return new Promise((resolve) => {
    peer.once('close', (closure) => {
      resolve(closure.code === NORMAL ? undefined : new ConnectionClosedError(closure));
    });
  });
}

export const commands: Record<'call' | 'notify' | 'stream' | 'listen' | 'describe', Command> = {
  async call(peer, { method, params, signal }) {
    await peer.ready();
    printResult(await peer.request(method, params, { signal }));
  },

  async notify(peer, { method, params }) {
    await peer.ready();
    peer.notify(method, params);
    await peer.drain();
  },

  async stream(peer, { method, params, signal }) {
    await peer.ready();
    for await (const item of peer.stream(method, params, { signal })) await printLine(item);
  },

  async listen(peer, { method, params, signal }) {
    const mishap = mishapOf(peer);
    onEveryNotification(peer, printLine);
    await peer.ready();
    if (method)
      remark(`${method}: ${exactJson.stringify(await peer.request(method, params, { signal }))}`);
    const error = await mishap;
    if (error) throw error;
  },

  async describe(peer, { signal }) {
    await peer.ready();
    printSignatures(await discover(peer, signal));
  },
};
