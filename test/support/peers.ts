import { once } from 'node:events';
import type { AddressInfo } from 'node:net';
import { connect, type ConnectOptions, Peer, type PeerOptions, socketPair } from 'wirepeer';
import { serve, type ServeOptions } from 'wirepeer/server';
import { WebSocket, WebSocketServer } from 'ws';
import { atEnd, closing } from './cleanup.js';

/**
 * vitest.config.ts runs some suites twice more. With `never`, our peers have `pack: false`. With
 * `always`, the ends that a test plays by hand say hello, and send each message as a pack.
 */
const { PACKS } = process.env;
const packOption = PACKS === 'never' ? { pack: false } : {};

/** A queue that a test reads with `await`. */
export class Inbox<T = any> {
  readonly all: T[] = [];
  #read = 0;
  /** One for each `next` that waits, in the order of the items that they wait for. */
  readonly #wake: (() => void)[] = [];

  push = (item: T) => {
    this.all.push(item);
    this.#wake.shift()?.();
  };

  async next(): Promise<T> {
    const index = this.#read++;
    if (index >= this.all.length) await new Promise<void>((wake) => this.#wake.push(wake));
    return this.all[index]!;
  }

  take(count: number) {
    return Promise.all(Array.from({ length: count }, () => this.next()));
  }
}

export function events<T = any>(source: { on(event: any, listener: any): unknown }, event: string) {
  const inbox = new Inbox<T>();
  source.on(event, inbox.push);
  return inbox;
}

export function gate<T = void>() {
  let open!: (value: T) => void;
  const opened = new Promise<T>((resolve) => (open = resolve));
  return Object.assign(opened, { open });
}

export const never = () => new Promise<never>(() => {});

/** The reason that a promise rejects with. */
export const failure = (promise: Promise<unknown>): Promise<any> =>
  promise.then(
    (value) => Promise.reject(new Error(`Expected a rejection, got ${JSON.stringify(value)}`)),
    (reason) => reason,
  );

export async function collect<T>(items: AsyncIterable<T>, into: T[] = []) {
  for await (const item of items) into.push(item);
  return into;
}

/** Two peers in memory. */
export function pair(callee: PeerOptions = {}, caller: PeerOptions = {}) {
  const [left, right] = socketPair();
  return { callee: closing(new Peer(left, callee)), caller: closing(new Peer(right, caller)) };
}

function messagesOf(frame: string) {
  if (PACKS !== 'always') return [frame];
  return frame.split('\x1e').filter((message) => message && !message.includes('"rpc.hello"'));
}

function wire(socket: { send(text: string): void }, frames: Inbox<string>) {
  let saidHello = false;
  return {
    frames,
    send(message: unknown) {
      const text = typeof message === 'string' ? message : JSON.stringify(message);
      if (PACKS !== 'always') return socket.send(text);
      const params = { features: ['packs'], maxFrameBytes: null };
      if (!saidHello) socket.send(JSON.stringify(notification('rpc.hello', params)));
      saidHello = true;
      socket.send(`\x1e${text}`);
    },
    next: async () => JSON.parse(await frames.next()),
  };
}

/** A peer in memory whose other end the test plays by hand. */
export function scripted(options: PeerOptions = {}) {
  const [left, right] = socketPair();
  const frames = new Inbox<string>();
  right.addEventListener('message', ({ data }) => messagesOf(data as string).forEach(frames.push));
  return {
    peer: closing(new Peer(left, { ...packOption, ...options })),
    socket: right,
    peerSocket: left,
    ...wire(right, frames),
  };
}

export async function server(options: ServeOptions<any, any> = {}) {
  const started = await serve({
    ...(options.server ? {} : { port: 0 }),
    ...packOption,
    ...options,
  });
  atEnd(() => started.close({ timeout: 0 }));
  return started;
}

export function client(url: Parameters<typeof connect>[0], options: ConnectOptions = {}) {
  return closing(connect(url, { ...packOption, ...options }));
}

function bareEnd(socket: WebSocket) {
  const frames = new Inbox<string>();
  socket
    .on('message', (data) => messagesOf(data.toString()).forEach(frames.push))
    .on('error', () => {});
  atEnd(() => socket.terminate());
  const closed = new Promise<{ code: number; reason: string }>((resolve) =>
    socket.on('close', (code, reason) => resolve({ code, reason: reason.toString() })),
  );
  return { socket, closed, ...wire(socket, frames) };
}

export type Bare = ReturnType<typeof bareEnd>;

/** A `ws` client that knows nothing of wirepeer. */
export async function bare(url: string, options?: WebSocket.ClientOptions) {
  const end = bareEnd(new WebSocket(url, options));
  await once(end.socket, 'open');
  return end;
}

/** A `ws` server that knows nothing of wirepeer. */
export async function bareServer(options?: WebSocket.ServerOptions) {
  const wss = closing(new WebSocketServer({ host: '127.0.0.1', port: 0, ...options }));
  const connections = new Inbox<Bare>();
  wss.on('connection', (socket) => connections.push(bareEnd(socket)));
  await once(wss, 'listening');
  return { wss, connections, url: `ws://127.0.0.1:${(wss.address() as AddressInfo).port}` };
}

export const request = (id: unknown, method: string, params?: unknown) => ({
  jsonrpc: '2.0',
  id,
  method,
  params,
});
export const notification = (method: string, params?: unknown) => ({
  jsonrpc: '2.0',
  method,
  params,
});
export const result = (id: unknown, result: unknown) => ({ jsonrpc: '2.0', id, result });
export const error = (id: unknown, code: number, message = 'No') => ({
  jsonrpc: '2.0',
  id,
  error: { code, message },
});
