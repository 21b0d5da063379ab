// Who is in each room: this node's own members, and the query that gathers those of the others.

import { nanoid } from 'nanoid';
import type { PeerCore } from '../../peer/core.js';
import { isHandedOver } from '../../resume/server.js';
import { Deferred, ignore } from '../../util/async.js';
import { startTimer, waitAtMost } from '../../util/timers.js';
import { type MessageBus, nodeChannel, roomChannel, type RoomName } from './message-bus.js';

/** How long, in ms, a query for members waits for a subscribed node that does not answer. */
const QUERY_TIMEOUT = 2000;
/**
 * How long, in ms, a query waits before its roll call. Healthy nodes answer much sooner, so most
 * queries never pay for one.
 */
const ROLL_CALL_DELAY = 200;

interface LocalRoom {
  readonly members: Set<PeerCore>;
  readonly subscribed: Promise<void>;
}

/**
 * Tracks room membership. Each node stores only its own members, and subscribes to a room's channel
 * for as long as it has any.
 */
export class Rooms {
  readonly #bus: MessageBus;
  /** Both tables know a room by its channel. */
  readonly #rooms = new Map<string, LocalRoom>();
  readonly #roomsByPeer = new Map<PeerCore, Set<string>>();
  readonly #queries: MemberQueries;

  constructor(bus: MessageBus) {
    this.#bus = bus;
    this.#queries = new MemberQueries(bus);
    bus.on('who', (header) => {
      // Another cluster's node has counted this one, and would wait if it got no reply.
      const peers = bus.isForeign(header) ? [] : this.localMemberIds(header.room);
      bus.publishOrDrop(nodeChannel(header.from), 'here', { ask: header.ask, peers });
    });
  }

  join(name: RoomName, core: PeerCore): Promise<void> {
    const channel = roomChannel(name);
    let room = this.#rooms.get(channel);
    if (!room) {
      room = { members: new Set(), subscribed: this.#bus.subscribe(channel) };
      this.#rooms.set(channel, room);
    }
    room.members.add(core);
    this.#roomsByPeer.set(core, (this.#roomsByPeer.get(core) ?? new Set<string>()).add(channel));
    return room.subscribed;
  }

  leave(name: RoomName, core: PeerCore): void {
    this.#leave(roomChannel(name), core);
  }

  leaveAll(core: PeerCore): void {
    for (const channel of this.#roomsByPeer.get(core) ?? []) this.#leave(channel, core);
  }

  /** The room's members that are connected to this node. */
  localMembers(room: RoomName): Iterable<PeerCore> {
    return this.#rooms.get(roomChannel(room))?.members ?? [];
  }

  /** Those that `members` lists. A user's are listed to be asked something, and so must be up. */
  localMemberIds(room: RoomName): string[] {
    const isListed = (core: PeerCore): boolean =>
      typeof room === 'string' ? !isHandedOver(core) : core.state === 'open';
    return [...this.localMembers(room)].filter(isListed).map(({ id }) => id!);
  }

  /** Nothing is stored centrally, so a node that dies leaves no stale members. */
  async members(room: RoomName): Promise<string[]> {
    const replies = await this.#queries.ask(room);
    return [...new Set(this.localMemberIds(room).concat(...replies))];
  }

  close(): void {
    this.#queries.close();
  }

  #leave(channel: string, core: PeerCore): void {
    const joined = this.#roomsByPeer.get(core);
    if (!joined?.delete(channel)) return;
    if (joined.size === 0) this.#roomsByPeer.delete(core);
    const { members } = this.#rooms.get(channel)!;
    members.delete(core);
    if (members.size > 0) return;
    this.#rooms.delete(channel);
    void this.#bus.unsubscribe(channel);
  }
}

interface Query {
  /** The members that each node has listed, by that node's channel. */
  readonly replies: Map<string, string[]>;
  /** `Infinity` until `publish` says how many nodes got the query. Replies may arrive sooner. */
  expectedReplies: number;
  /** The channels of all nodes, once a roll call has begun. */
  roll?: string[];
  readonly complete: Deferred;
}

function resolveIfComplete({ replies, expectedReplies, roll, complete }: Query): void {
  // A roll call's replies also come from nodes outside the room, so their number says nothing.
  if (roll ? roll.every((node) => replies.has(node)) : replies.size >= expectedReplies) {
    complete.resolve();
  }
}

/** Asks the nodes for a room's members, and decides when all have answered. */
class MemberQueries {
  readonly #bus: MessageBus;
  readonly #queries = new Map<string, Query>();

  constructor(bus: MessageBus) {
    this.#bus = bus;
    bus.on('here', ({ from, ask, peers }) => {
      const query = this.#queries.get(ask);
      if (!query) return;
      query.replies.set(nodeChannel(from), peers);
      resolveIfComplete(query);
    });
  }

  /** Resolves to each node's list of ids. One that does not reply within `QUERY_TIMEOUT` is left out. */
  async ask(room: RoomName): Promise<string[][]> {
    const ask = nanoid();
    const query: Query = {
      replies: new Map(),
      expectedReplies: Infinity,
      complete: new Deferred(),
    };
    this.#queries.set(ask, query);
    this.#bus.publish(roomChannel(room), 'who', { ask, room }).then((nodes) => {
      query.expectedReplies = nodes;
      resolveIfComplete(query);
    }, query.complete.reject);
    const rollId = `${ask}.roll`;
    const cancelRollCall = startTimer(ROLL_CALL_DELAY, () => {
      this.#bus.nodeChannels().then((roll) => {
        if (!this.#queries.has(ask)) return;
        // It shares `complete`, so whichever of the two is fully answered first ends the wait.
        this.#callRoll(rollId, room, { ...query, replies: new Map(query.replies), roll });
      }, ignore);
    });
    try {
      await waitAtMost(QUERY_TIMEOUT, query.complete.promise);
      const rollCall = this.#queries.get(rollId);
      if (query.expectedReplies === Infinity && !rollCall) {
        throw new Error('The backplane does not answer');
      }
      return [...query.replies.values(), ...(rollCall?.replies.values() ?? [])];
    } finally {
      cancelRollCall();
      this.#queries.delete(ask);
      this.#queries.delete(rollId);
    }
  }

  close(): void {
    for (const { complete } of this.#queries.values()) {
      complete.reject(new Error('The server is closed'));
    }
  }

  /**
   * Asks by name each node that has not replied. A room's subscriber may be no node at all, but
   * somebody's `SUBSCRIBE`, and without this every query would wait out `QUERY_TIMEOUT` for it.
   */
  #callRoll(ask: string, room: RoomName, query: Required<Query>): void {
    this.#queries.set(ask, query);
    for (const node of query.roll) {
      if (!query.replies.has(node)) this.#bus.publishOrDrop(node, 'who', { ask, room });
    }
    resolveIfComplete(query);
  }
}
