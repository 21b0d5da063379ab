import { PassThrough } from 'node:stream';
import { Peer, type PeerOptions } from 'wirepeer';
import { streamSocket } from 'wirepeer/stdio';
import { atEnd } from '../support/cleanup.js';
import { events, Inbox } from '../support/peers.js';

export const framings = ['lines', 'content-length'] as const;
export type Framing = (typeof framings)[number];

export const TEXT = 'żółć 漢字 🙂';

export function frame(framing: Framing, message: unknown) {
  const text = typeof message === 'string' ? message : JSON.stringify(message);
  if (framing === 'lines') return `${text}\n`;
  return `Content-Length: ${Buffer.byteLength(text)}\r\n\r\n${text}`;
}

/** Cuts bytes into pieces whose sizes go round `sizes`. */
export function* split(bytes: Buffer, sizes: number[]) {
  for (let at = 0, turn = 0; at < bytes.length; turn++) {
    yield bytes.subarray(at, (at += sizes[turn % sizes.length]!));
  }
}

/** Object mode keeps a stream from joining the chunks again. */
export const unjoined = () => new PassThrough({ objectMode: true });

/** A peer whose streams the test writes and reads by hand. `notes` has the params of each `note`. */
export function piped(framing: Framing, options: PeerOptions = {}, input = unjoined()) {
  const output = unjoined();
  const written = new Inbox<string>();
  output.on('data', (chunk) => written.push(String(chunk)));
  const notes = new Inbox();
  const methods = { note: notes.push, echo: (params: unknown) => params };
  const peer = new Peer(streamSocket(input, output, { framing }), { methods, ...options });
  atEnd(() => (input.destroy(), peer.close()));
  const next = async () => JSON.parse((await written.next()).replace(/^Content.*\r\n/, ''));
  return { peer, input, output, written, next, notes, closes: events(peer, 'close') };
}

export function pipedPair(framing: Framing, callee: PeerOptions = {}, caller: PeerOptions = {}) {
  const [up, down] = [new PassThrough(), new PassThrough()];
  const peers = {
    callee: new Peer(streamSocket(up, down, { framing }), callee),
    caller: new Peer(streamSocket(down, up, { framing }), caller),
  };
  atEnd(() => Promise.all([peers.callee.close(), peers.caller.close()]));
  return { ...peers, up, down };
}
