import { connect as dial, createServer, type AddressInfo, type Socket } from 'node:net';
import { once } from 'node:events';
import type { ServeOptions } from 'wirepeer/server';
import { atEnd } from './cleanup.js';
import { server } from './peers.js';
import { relay } from './relay.js';

/** Two servers, of which a client reaches the first until `retire` and the second afterwards. */
export async function deployment(optionsFor: (name: 'old' | 'new') => ServeOptions) {
  const [old, next] = [await server(optionsFor('old')), await server(optionsFor('new'))];
  const link = await relay(old.port);
  const retire = (options?: Parameters<typeof old.close>[0]) => {
    link.port = next.port;
    return old.close(options);
  };
  return { old, next, link, retire };
}

/** A TCP proxy that gives each connection to the next port in turn, whether or not that is up. */
export async function roundRobin(ports: number[]) {
  const sockets = new Set<Socket>();
  let turn = 0;
  const listener = createServer((client) => {
    const upstream = dial(ports[turn++ % ports.length]!, '127.0.0.1');
    for (const [from, to] of [
      [client, upstream],
      [upstream, client],
    ] as const) {
      sockets.add(from.setNoDelay());
      from.on('error', () => {}).on('close', () => (sockets.delete(from), to.destroySoon()));
      from.pipe(to);
    }
  });
  await once(listener.listen(0, '127.0.0.1'), 'listening');
  atEnd(() => {
    listener.close();
    for (const socket of sockets) socket.destroy();
  });
  return `ws://127.0.0.1:${(listener.address() as AddressInfo).port}`;
}
