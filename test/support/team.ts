// A small team chat, for the tests of users and presence.

import { afterEach, expect } from 'vitest';
import {
  applyPresence,
  type ConnectOptions,
  method,
  Peer,
  type PeerOptions,
  type PresenceMember,
  RpcError,
  socketPair,
} from 'wirepeer';
import type { Backplane, BackplaneListener, ServeOptions } from 'wirepeer/server';
import { createServer } from 'wirepeer/web';
import { atEnd, closing } from './cleanup.js';
import { client, events, Inbox, server } from './peers.js';
import { reconnect } from './session.js';

export type Options = ServeOptions<any, any>;
export type Node = Awaited<ReturnType<typeof server>>;

export type Change = Parameters<typeof applyPresence<any>>[1];

export const REMOVED = 4403;

/** The application's database, and the options of a server that uses it. */
export function team() {
  const self = {
    /** Each is a user, a space and a team. */
    removed: new Set<string>(),
    /** Awaited by the guard, after it has read the database. */
    onCheck: undefined as ((user: string, team: string) => unknown) | undefined,
  };
  const member = method.with(async ({ params, peer }: any) => {
    const isRemoved = self.removed.has(`${peer.data.user} ${params.team}`);
    await self.onCheck?.(peer.data.user, params.team);
    if (isRemoved) throw new RpcError(REMOVED, 'Not a member');
  });
  const listOf = ({ server, params }: any) => (server as Node).presence(params.team);
  const options = {
    login: (user: unknown) => ({ user }),
    userId: (data: any) => data.user,
    methods: {
      here: member({}, ({ state = {} }: any, context: any) => listOf(context).join(context, state)),
      watch: member({}, (_, context: any) => listOf(context).watch(context)),
      update: member({}, ({ patch }: any, context: any) =>
        listOf(context).update(context.peer, patch),
      ),
      feed: member({}, ({ team }: any, { server, cursor, signal }: any) =>
        server.topic(team).read({ after: cursor, signal }),
      ),
      // These two are not tracked, so they stay on a closing server.
      plainFeed: member({}, async function* ({ team }: any, { server, signal }: any) {
        for await (const { value } of server.topic(team).read({ signal })) yield value;
      }),
      ticks: member({}, async function* (_, { peer }: any) {
        for (;;) yield await peer.request('tick', [], { timeout: Infinity });
      }),
    },
  } satisfies Options;
  return Object.assign(self, { options });
}

/** As `server`, through `createServer`. */
export async function webServer(options: Options) {
  const started = await createServer(options as never);
  atEnd(() => started.close({ timeout: 0 }));
  return started as unknown as Node;
}

/** Connects a user in memory. `remote` is the server's end. */
export function visit(node: Node, user: string | undefined, options: PeerOptions = {}) {
  const [ours, theirs] = socketPair();
  const heard = new Inbox();
  const methods = { news: ([text]: any) => heard.push(text), ...options.methods };
  const peer = closing(new Peer(theirs, { ...options, methods }));
  return { peer, heard, remote: node.accept(ours, { user }) };
}

/** Connects a user over TCP. */
export const dial = (url: Parameters<typeof client>[0], user: string, options?: ConnectOptions) =>
  client(url, { credentials: () => user, reconnect, ...options });

const followed: AsyncIterator<unknown>[] = [];
// This runs before the harness looks for pending calls, which `atEnd` does not.
afterEach(() => Promise.all(followed.splice(0).map((stream) => stream.return!())));

/** Reads a presence stream, as a page does. */
export function follow(peer: Peer, name: 'here' | 'watch', params: object = { team: 'red' }) {
  const stream = peer.stream(name, params as never, { cursor: undefined });
  const changes = new Inbox<Change>();
  const lists: PresenceMember<any>[][] = [];
  const self = {
    stream,
    changes,
    /** The list after each item. */
    lists,
    get members() {
      return lists.at(-1) ?? [];
    },
    /** Resolves to the error that has ended the stream, if any. */
    ended: (async () => {
      for await (const change of stream as AsyncIterable<Change>) {
        lists.push(applyPresence(lists.at(-1) ?? [], change));
        changes.push(change);
      }
    })().catch((error) => error) as Promise<any>,
    leave: () => stream.return!(),
    async until(holds: (members: PresenceMember<any>[]) => boolean) {
      while (lists.length === 0 || !holds(self.members)) await changes.next();
      return self.members;
    },
    /** Waits until the list has these users, and no others. */
    sees: (...users: string[]) =>
      self.until((members) => `${usersOf(members)}` === `${users.sort()}`),
  };
  followed.push(stream);
  return self;
}

export const usersOf = (members: PresenceMember[]) => members.map(({ user }) => user).sort();

/** A backplane as a user would write it. `links` has one for each node, in the order of joining. */
export function ownBackplane() {
  const links: Link[] = [];
  class Link {
    readonly channels = new Set<string>();
    isUp = true;
    constructor(readonly listener: BackplaneListener) {}
    cut() {
      this.isUp = false;
      this.listener.onError(new Error('The broker is down'));
    }
  }
  const backplane: Backplane = {
    async connect(listener) {
      const link = new Link(listener);
      links.push(link);
      return {
        subscribe: async (channel) => void link.channels.add(channel),
        unsubscribe: async (channel) => void link.channels.delete(channel),
        async publish(channel, message) {
          if (!link.isUp) throw new Error('The broker is down');
          const receivers = links.filter(({ isUp, channels }) => isUp && channels.has(channel));
          for (const to of receivers) queueMicrotask(() => to.listener.onMessage(channel, message));
          return receivers.length;
        },
        close: async () => link.channels.clear(),
      };
    },
  };
  return Object.assign(backplane, { links });
}

/** Gives two nodes of one cluster, or the same server twice. */
export type Setup = (options: Options) => Promise<[Node, Node]>;

/** One node from `serve` and one from `createServer`. Neither may report an error. */
export const twoNodes =
  (backplane: () => Backplane | Promise<Backplane>): Setup =>
  async (options) => {
    const all = { ...options, backplane: await backplane() };
    const nodes: [Node, Node] = [await server(all), await webServer(all)];
    const errors = nodes.map((node) => events(node, 'error').all);
    atEnd(() => expect.soft(errors.flat()).toEqual([]));
    return nodes;
  };

const alone =
  (start: (options: Options) => Promise<Node>): Setup =>
  async (options) => {
    const node = await start(options);
    return [node, node];
  };

/** Those that need no Redis. */
export const setups: [string, Setup][] = [
  ['serve', alone(server)],
  ['createServer', alone(webServer)],
  ["a backplane of one's own", twoNodes(ownBackplane)],
];
