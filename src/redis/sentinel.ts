// Follows the master of a Redis that Sentinel manages.

import { ignore } from '../util/async.js';
import { addressOf, type Client, type ClientSource, duplicate } from './client-source.js';

/** The part of what node-redis's `createSentinel` returns that the backplane uses. */
export interface Sentinel {
  readonly isOpen: boolean;
  /** Missing in node-redis 5. */
  duplicate?(overrides: object): Sentinel;
  connect(): Promise<unknown>;
  destroy(): Promise<void>;
  on(event: 'error', listener: (error: unknown) => void): unknown;
  getMasterNode(): { host: string; port: number } | undefined;
  /** Runs `action` on the master's client, which is the only way to its TLS and login options. */
  _execute<T>(isReadonly: boolean, action: (master: Client) => Promise<T>): Promise<T>;
}

/**
 * Asks Sentinel for the master, and makes plain clients for it. Messages do not go through the
 * Sentinel client: it repeats a command after a failover, which could deliver a message twice, and
 * it hides the loss of its subscriber's connection.
 */
export class SentinelSource implements ClientSource {
  readonly name = "Sentinel's Redis master";
  readonly #sentinel: Sentinel;
  /** Whether `#sentinel` is the user's own, which only the user may connect and close. */
  readonly #isBorrowed: boolean;
  /** The lookup in flight. It is shared, so that retries do not pile up while there is no master. */
  #lookup?: Promise<Client> | undefined;

  constructor(sentinel: Sentinel) {
    const copy = sentinel.duplicate?.({
      masterPoolSize: 1,
      replicaPoolSize: 0,
      reserveClient: false,
      clientSideCache: undefined,
    });
    // One Sentinel of several may be down. What matters is reported when the lookup fails.
    copy?.on('error', ignore);
    this.#sentinel = copy ?? sentinel;
    this.#isBorrowed = !copy;
  }

  async create(signal: AbortSignal): Promise<Client> {
    this.#lookup ??= this.#findMaster().finally(() => (this.#lookup = undefined));
    return duplicate(await this.#lookup, signal);
  }

  hasMoved(client: Client): boolean {
    const master = this.#sentinel.getMasterNode();
    return master !== undefined && `${master.host}:${master.port}` !== addressOf(client);
  }

  async close(): Promise<void> {
    if (!this.#isBorrowed && this.#sentinel.isOpen) await this.#sentinel.destroy();
  }

  async #findMaster(): Promise<Client> {
    if (!this.#sentinel.isOpen) {
      if (this.#isBorrowed) {
        throw new Error('This Sentinel client cannot be duplicated, so it must be connected');
      }
      await this.#sentinel.connect();
    }
    return this.#sentinel._execute(false, (master) => Promise.resolve(master));
  }
}
