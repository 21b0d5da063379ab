// A link is one attempt's sockets to Redis, with the watchdog that tells when they have failed.

import { setMaxListeners } from 'node:events';
import { type Cancel, ignore } from '../util/async.js';
import { startInterval, waitAtMost } from '../util/timers.js';
import type { Publisher } from './publisher.js';

/**
 * How often, in ms, the watchdog ticks and probes Redis. A frozen Redis leaves its sockets open, so
 * only a missing reply reveals it.
 */
export const PROBE_INTERVAL = 1000;
/**
 * Redis counts as down once a client has received nothing for more than this many ticks. Several
 * are allowed so that one slow command does not cause a reconnect, which loses messages.
 */
export const MAX_IDLE_TICKS = 5;

/** Why Redis may close a subscriber's socket, for which it gives no reason itself. */
export const SLOW_SUBSCRIBER =
  'when a node falls behind by more than its "client-output-buffer-limit pubsub", by default ' +
  '32 MiB, or 8 MiB for 60 s';

export type Role = 'master' | 'replica' | 'unknown';

export interface LinkListener {
  /** The channels that the link should be subscribed to. */
  readonly wanted: ReadonlySet<string>;
  onMessage(channel: string, message: string): void;
  /** Called at most once, and only after `connect` has resolved. The link is destroyed by then. */
  onFailure(cause: unknown): void;
  /** Called by a single Redis's link at each watchdog tick that is answered. */
  onRole?(role: Role): void;
  /** Called by a cluster's link when it has lost some of its subscriptions, and goes on. */
  onLoss?(cause: Error): void;
  /** Called by a cluster's link when it has a subscription that it had lost, or failed to make. */
  onRestored?(channel: string): void;
}

/** What the links to a single Redis and to a cluster share. A reconnect makes a new link. */
export abstract class Link {
  protected readonly listener: LinkListener;
  /** Aborts when the link is destroyed. */
  protected readonly signal: AbortSignal;
  readonly #lifetime = new AbortController();
  /** The subscribe or unsubscribe command in flight for each channel. */
  readonly #pendingChanges = new Map<string, Promise<unknown>>();
  /** For each thing that owes an answer, the watchdog's ticks since it was last heard from. */
  readonly #idleTicks = new Map<object, number>();
  #state: 'connecting' | 'ready' | 'destroyed' = 'connecting';
  #stopWatchdog?: Cancel;

  constructor(listener: LinkListener) {
    this.listener = listener;
    this.signal = this.#lifetime.signal;
    // Each socket listens to it, and a cluster has many.
    setMaxListeners(0, this.signal);
  }

  /** Every member below, but for `connect` and `destroy`, may be used only while this is true. */
  get isReady(): boolean {
    return this.#state === 'ready';
  }

  abstract get database(): number;
  abstract readonly publisher: Publisher;

  /** Sends a command that is not one of publish and subscribe. A cluster routes it by `key`. */
  abstract command(args: string[], key: string): Promise<unknown>;

  /** The channels that match a glob and have subscribers. */
  abstract channels(pattern: string): Promise<string[]>;

  /** On a failure it destroys the link, and rejects. */
  async connect(): Promise<void> {
    try {
      let isOpen = false;
      const opened = this.open().then(() => (isOpen = true));
      const destroyed = new Promise((resolve) => (this.signal.onabort = resolve));
      await waitAtMost((MAX_IDLE_TICKS + 1) * PROBE_INTERVAL, Promise.race([opened, destroyed]));
      if (!isOpen || this.#state === 'destroyed') throw new Error('No answer');
    } catch (error) {
      this.destroy();
      throw error;
    }
    this.#stopWatchdog = startInterval(PROBE_INTERVAL, () => this.#tick());
    this.#state = 'ready';
  }

  destroy(): void {
    this.#state = 'destroyed';
    this.#stopWatchdog?.();
    this.closeClients();
    this.#lifetime.abort();
  }

  /**
   * Subscribes or unsubscribes until Redis agrees with `wanted`, which may change during the wait.
   * Only one command for a channel is in flight at a time: with two, node-redis loses track, and
   * skips a later subscribe as one that it already has.
   */
  async reconcile(channel: string): Promise<void> {
    for (;;) {
      const pending = this.#pendingChanges.get(channel);
      if (!pending && this.isSubscribed(channel) === this.listener.wanted.has(channel)) return;
      await (pending ?? this.#toggleSubscription(channel));
    }
  }

  protected abstract open(): Promise<void>;
  protected abstract closeClients(): void;
  /** Called at each tick of the watchdog. It gives `expect` a question for each client. */
  protected abstract probe(): void;
  /** Whether Redis has confirmed the subscription. */
  protected abstract isSubscribed(channel: string): boolean;
  protected abstract subscribe(channel: string): Promise<void>;
  protected abstract unsubscribe(channel: string): Promise<void>;

  /** Fails the link unless `answer` resolves soon, or `from` is heard in some other way. */
  protected expect(from: object, answer: Promise<unknown>): void {
    if (!this.#idleTicks.has(from)) this.#idleTicks.set(from, 0);
    answer.then(() => this.onHeard(from), ignore);
  }

  /** Any reply or message shows that Redis is alive, even if the probe waits in a long queue. */
  protected onHeard(from: object): void {
    this.#idleTicks.delete(from);
  }

  protected fail(cause: unknown): void {
    if (!this.isReady) return;
    this.destroy();
    this.listener.onFailure(cause);
  }

  /** Sends one subscribe or unsubscribe, and lists it in `#pendingChanges` until it settles. */
  #toggleSubscription(channel: string): Promise<unknown> {
    const command = this.isSubscribed(channel)
      ? this.unsubscribe(channel)
      : this.subscribe(channel);
    const change = command.finally(() => this.#pendingChanges.delete(channel));
    this.#pendingChanges.set(channel, change);
    return change;
  }

  #tick(): void {
    for (const [from, ticks] of this.#idleTicks) {
      if (ticks + 1 >= MAX_IDLE_TICKS) return this.fail(new Error('No answer'));
      this.#idleTicks.set(from, ticks + 1);
    }
    this.probe();
  }
}
