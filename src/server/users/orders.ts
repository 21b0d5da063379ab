import { nanoid } from 'nanoid';
import { toError } from '../../util/errors.js';
import { EVERYONE, type MessageBus, nodeChannel, type UserOrder } from '../cluster/message-bus.js';
import type { Roster } from '../cluster/roster.js';
import { Tally } from '../cluster/tally.js';

/** How long, in ms, the nodes have to carry an order out. */
const ORDER_TIMEOUT = 5000;

/**
 * Has every node carry out a user's `recheck` or `close`, and finds out whether all did. An order goes
 * to all nodes and not to the user's room, which a node joins only a moment after the user has come.
 */
export class Orders {
  readonly #bus: MessageBus;
  readonly #roster: Roster;
  readonly #carryOut: (order: UserOrder) => Promise<void>;
  /** By the id of the order, with this node's own part of it. */
  readonly #pending = new Map<string, [Tally, Promise<void>]>();

  constructor(bus: MessageBus, roster: Roster, carryOut: (order: UserOrder) => Promise<void>) {
    this.#bus = bus;
    this.#roster = roster;
    this.#carryOut = carryOut;
    bus.on('order', (header) => {
      const { from, ask } = header;
      const reply = (failure?: string): void =>
        bus.publishOrDrop(nodeChannel(from), 'done', { ask, failure });
      // Another cluster's node has counted this one, and would wait if it got no reply.
      if (bus.isForeign(header)) return reply();
      const done = from === bus.node ? this.#pending.get(ask)?.[1] : carryOut(header);
      done?.then(
        () => reply(),
        (error) => reply(toError(error).message),
      );
    });
    bus.on('done', ({ from, ask, failure }) => {
      const [tally] = this.#pending.get(ask) ?? [];
      if (failure === undefined) tally?.add(from);
      else tally?.fail(new Error(`A node could not do it: ${failure}`));
    });
    roster.watch({
      // What runs on a node that has closed needs no order. A dead one is gone from the next order on.
      onLeave: (node) => this.#pending.forEach(([tally]) => tally.excuse(node)),
    });
  }

  async give(order: UserOrder): Promise<void> {
    const ask = nanoid();
    const tally = new Tally([this.#bus.node, ...this.#roster.nodes]);
    // This node does its part even if the backplane is down.
    const own = this.#carryOut(order);
    this.#pending.set(ask, [tally, own]);
    try {
      const published = this.#bus.publish(EVERYONE, 'order', { ...order, ask });
      if (await tally.wait(published, ORDER_TIMEOUT)) return;
      throw new Error(
        `Not every node has confirmed the user's ${order.close ? 'close' : 'recheck'} within ` +
          `${ORDER_TIMEOUT} ms. One may be slow, cut off, or of version 0.1.0, which cannot do it`,
      );
    } finally {
      this.#pending.delete(ask);
    }
  }

  close(): void {
    for (const [tally] of this.#pending.values()) tally.fail(new Error('The server is closed'));
  }
}
