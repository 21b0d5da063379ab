// Publishing through Redis, for a caller that needs to know how many nodes got the message.

import { ignore } from '../util/async.js';
import { isRefusal } from './replies.js';

/** The two commands, as a single Redis or a cluster has them. */
export interface PublishCommands {
  /** Resolves to Redis's count of receivers. Its promises settle in the order of the calls. */
  publish(channel: string, message: string): Promise<number>;
  count(channel: string): Promise<number>;
}

/**
 * Publishes in order, and counts a channel's subscribers. The count that `PUBLISH` itself returns
 * is not one of nodes: it includes patterns, such as a viewer's `PSUBSCRIBE *`, and leaves out the
 * subscribers of replicas, which do get the message.
 */
export class Publisher {
  readonly #commands: PublishCommands;
  /** Resolves once every message so far has been handed to `#commands`, or given up. */
  #lastTurn: Promise<unknown> = Promise.resolve();
  /** The last `PUBLISH`. All earlier ones are done when it is. */
  #lastReply?: Promise<number>;
  /** Cleared when Redis refuses `PUBSUB NUMSUB`. `PUBLISH`'s own count is then all that there is. */
  #canCount = true;

  constructor(commands: PublishCommands) {
    this.#commands = commands;
  }

  send(channel: string, message: string): Promise<unknown> {
    return this.#inTurn(undefined, () => this.#publish(channel, message));
  }

  /**
   * Publishes only if `channel` has subscribers, and resolves to their number. Counting comes
   * first so that 0 always means that nobody has the message, and a caller may safely repeat it.
   */
  sendAndCount(channel: string, message: string): Promise<number> {
    return this.#inTurn(this.#count(channel), async (before) => {
      if (before === 0) return 0;
      // Nodes may have come or gone since `before`. These two commands travel together.
      const [receivers, after = receivers] = await Promise.all([
        this.#publish(channel, message),
        this.#count(channel),
      ]);
      return before === undefined ? receivers : Math.max(1, Math.min(receivers, after));
    });
  }

  /** Resolves once Redis has answered every message so far, or failed to. */
  async flushed(): Promise<void> {
    await this.#lastTurn;
    await this.#lastReply?.catch(ignore);
  }

  /**
   * Calls `write` after `count` has arrived and every earlier `write` has been called. Otherwise a
   * notification would overtake a request that is waiting for its count.
   */
  async #inTurn<T>(
    count: Promise<number | undefined> | undefined,
    write: (count: number | undefined) => Promise<T>,
  ): Promise<T> {
    const previous = this.#lastTurn;
    // The reply is wrapped so that the next turn does not wait for it.
    const turn = Promise.all([count, previous]).then(([counted]) => ({ reply: write(counted) }));
    this.#lastTurn = turn.then(ignore, () => previous);
    return (await turn).reply;
  }

  #publish(channel: string, message: string): Promise<number> {
    return (this.#lastReply = this.#commands.publish(channel, message));
  }

  async #count(channel: string): Promise<number | undefined> {
    if (!this.#canCount) return undefined;
    try {
      return await this.#commands.count(channel);
    } catch (error) {
      if (!isRefusal(error)) throw error;
      this.#canCount = false;
      return undefined;
    }
  }
}
