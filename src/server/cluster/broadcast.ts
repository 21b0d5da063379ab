import type { PeerCore } from '../../peer/core.js';
import type { Encoder } from '../../protocol/codec/encoder.js';
import { isHandedOver } from '../../resume/server.js';
import type { Frame } from '../../util/bytes.js';
import {
  EVERYONE,
  type MessageBus,
  nodeChannel,
  nodeOf,
  type Received,
  roomChannel,
  type RoomName,
} from './message-bus.js';
import type { Rooms } from './rooms.js';

/** Delivers encoded notifications to everyone, to a room or to one peer, on any node. */
export class Broadcaster {
  readonly #bus: MessageBus;
  readonly #cores: ReadonlyMap<string, PeerCore>;
  readonly #rooms: Rooms;
  readonly #encoder: Encoder;

  constructor(
    bus: MessageBus,
    cores: ReadonlyMap<string, PeerCore>,
    rooms: Rooms,
    encoder: Encoder,
  ) {
    this.#encoder = encoder;
    this.#bus = bus;
    this.#cores = cores;
    this.#rooms = rooms;
    bus.on('notify', (header, frame) => {
      // The backplane echoes this node's own broadcasts, which `broadcast` has already delivered.
      if (header.from !== bus.node && !bus.isForeign(header)) this.#deliverLocally(header, frame);
    });
  }

  /**
   * Sends `frame` to a room, or to everyone if `room` is `undefined`. Local peers get it directly,
   * so a slow or failed backplane does not affect them.
   */
  broadcast(room: RoomName | undefined, frame: Frame, except: string[]): void {
    const channel = room === undefined ? EVERYONE : roomChannel(room);
    if (!this.#bus.isAlone) {
      this.#bus.publishOrDrop(channel, 'notify', { room, except }, this.#encoder.toText(frame));
    }
    this.#deliverLocally({ room, except }, frame);
  }

  /** For a peer on another node, `true` does not confirm delivery, or that the peer exists. */
  sendToPeer(id: string, frame: Frame): boolean {
    const node = nodeOf(id);
    if (node === this.#bus.node) {
      return this.#cores.get(id)?.outbox.sendFrame(frame) ?? false;
    }
    // The id has no `<node>.` prefix, so no server issued it.
    if (node === id) return false;
    this.#bus.publishOrDrop(nodeChannel(node), 'notify', { peer: id }, this.#encoder.toText(frame));
    return true;
  }

  #deliverLocally({ peer, room, except }: Omit<Received<'notify'>, 'from'>, frame: Frame): void {
    if (peer !== undefined) {
      this.#cores.get(peer)?.outbox.sendFrame(frame);
      return;
    }
    const recipients = room === undefined ? this.#cores.values() : this.#rooms.localMembers(room);
    const excluded = except?.length ? new Set(except) : undefined;
    const isForUser = typeof room === 'object';
    for (const core of recipients) {
      if (excluded?.has(core.id!) || (!isForUser && isHandedOver(core))) continue;
      core.outbox.sendFrame(frame);
    }
  }
}
