// Connects a client of one build to servers of others, through a relay that the test can cut.

import type { Socket } from 'node:net';
import type { ConnectOptions, Peer } from 'wirepeer';
import type { ServeOptions } from 'wirepeer/server';
import { Receiver } from 'ws';
import { events } from '../support/peers.js';
import { relay } from '../support/relay.js';
import { type Build, current, late, mixesWith } from './builds.js';

/** Adds each WebSocket message that comes from `socket` to `frames`: text as a string, else bytes. */
function record(socket: Socket, isServer: boolean, frames: (string | Buffer)[]) {
  const receiver = new Receiver({ isServer });
  receiver.on('message', (data: Buffer, isBinary) => frames.push(isBinary ? data : `${data}`));
  // The first chunk begins with the HTTP upgrade. Each is copied, since it is unmasked in place.
  socket.once('data', (first) => {
    receiver.write(Buffer.from(first.subarray(first.indexOf('\r\n\r\n') + 4)));
    socket.on('data', (chunk) => receiver.write(Buffer.from(chunk)));
  });
}

/** Starts a server and a client, which has resume on unless its options say otherwise. */
export async function linked(
  clientBuild: Build,
  clientOptions: ConnectOptions,
  serverBuild: Build,
  serverOptions: ServeOptions<any, any>,
) {
  const server = await serverBuild.server(serverOptions);
  const joins = events<Peer>(server, 'connection');
  const link = await relay(server.port);
  const frames: Record<'up' | 'down', (string | Buffer)[]> = { up: [], down: [] };
  link.prepare = (wire) => {
    record(wire.client, true, frames.up);
    record(wire.server, false, frames.down);
  };
  const reconnect = { minDelay: 1, maxDelay: 10 };
  const peer = clientBuild.client(link.url, { resume: true, reconnect, ...clientOptions });
  const opens = events(peer, 'open');
  await opens.next();
  return { server, joins, link, frames, peer, opens, remote: await joins.next() };
}

/** The builds of a client, of the server that it starts on, and of the one that replaces that. */
export type Deploy = Record<'client' | 'from' | 'to', Build>;

/** An upgrade and a rollback between late 0.1.0 and the current build, with a client of each. */
export const deploys: [string, string, string, Deploy][] = mixesWith(late).flatMap(
  ([, , from, to]) =>
    [late, current].map((client): [string, string, string, Deploy] => [
      client.name,
      from.name,
      to.name,
      { client, from, to },
    ]),
);

/** The client reaches the old server until `retire`, and the new one afterwards. */
export async function deployment(
  { client, from, to }: Deploy,
  optionsFor: (name: 'old' | 'new', build: Build) => ServeOptions,
  clientOptions: ConnectOptions = {},
) {
  const next = await to.server(optionsFor('new', to));
  const { server: old, ...rest } = await linked(
    client,
    clientOptions,
    from,
    optionsFor('old', from),
  );
  function retire() {
    rest.link.port = next.port;
    return old.close();
  }
  return { ...rest, old, next, retire };
}
