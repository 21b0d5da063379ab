// One provider's peer: when it is dialled and closed, its status, and the handlers of its components.

import type { CallHandler } from '../dispatch/call.js';
import type { ConnectionClosedError } from '../peer/errors.js';
import type { PeerState } from '../peer/events.js';
import type { Peer } from '../peer/peer.js';
import { createRemote } from '../peer/remote.js';
import { type Cancel, promiseTry } from '../util/async.js';
import { assert } from '../util/checks.js';
import { startTimer } from '../util/timers.js';
import { Lease, Store } from './store.js';

/** How long, in ms, a peer that a render has dialled waits for its provider, which may never mount. */
const MOUNT_TIMEOUT = 30_000;

const ASYNC_METHODS = ['request', 'send', 'ready', 'drain', 'close'] as const;
const SYNC_METHODS = [
  ...['notify', 'batch', 'stream', 'subscribe', 'register', 'onNotification', 'use'],
  ...['on', 'once', 'off'],
] as const;

export const isInBrowser = (): boolean => 'window' in globalThis;

export interface Status {
  readonly state: PeerState;
  /** Why the connection was last lost or refused. Its `closeCode` is 4401 for a refused login. */
  readonly cause: ConnectionClosedError | undefined;
}

/** Making one has no effect, since React may throw a render away. */
export class Connection {
  /** The provider's latest `connect`. */
  connect: () => Peer;
  readonly status = new Store<Status>({ state: 'connecting', cause: undefined });
  /** What `usePeer` gives. It is there from the first render, when nothing may be dialled yet. */
  readonly standIn = standInFor(
    () => this.peer,
    () => this.#peer?.state ?? 'connecting',
  );
  /** The provider holds it while it is mounted. */
  readonly lease = new Lease(() => this.#mount());
  readonly #handlers = new Map<string, { all: Set<CallHandler>; unregister: Cancel }>();
  #peer?: Peer | undefined;
  #hasUnmounted = false;
  #stopMountTimer?: Cancel;

  constructor(connect: () => Peer) {
    this.connect = connect;
  }

  /** Dials if it is wanted before the provider has mounted. After an unmount it is the closed one. */
  get peer(): Peer {
    if (this.#peer) return this.#peer;
    assert(
      isInBrowser(),
      'The peer cannot be used while rendering on a server. Use it in an effect or an event handler',
    );
    const peer = this.#dial();
    this.#stopMountTimer = startTimer(MOUNT_TIMEOUT, () => this.#close(peer));
    return peer;
  }

  /** A notification goes to every handler of its name. A request is answered by the newest. */
  addHandler(name: string, handler: CallHandler): Cancel {
    const all = this.#handlers.get(name)?.all ?? new Set<CallHandler>();
    if (all.size === 0) {
      const unregister = this.peer.register(name, (params, context) => {
        if (context.id !== undefined) return [...all].at(-1)!(params, context);
        return Promise.all([...all].map((each) => promiseTry(() => each(params, context))));
      });
      this.#handlers.set(name, { all, unregister });
    }
    all.add(handler);
    return () => {
      if (!all.delete(handler) || all.size > 0) return;
      this.#handlers.get(name)!.unregister();
      this.#handlers.delete(name);
    };
  }

  /** A provider that React has hidden, and shows again, forgets its closed peer and gets a new one. */
  readonly onShow = (): void => {
    if (this.#hasUnmounted) this.#peer = undefined;
  };

  #mount(): Cancel {
    this.#stopMountTimer?.();
    this.onShow();
    const peer = this.#peer ?? this.#dial();
    return () => this.#close(peer);
  }

  #close(peer: Peer): void {
    this.#hasUnmounted = true;
    // If it is shown again it starts afresh. A page would take `closed` for the end of its login.
    this.status.set(this.status.getFirst());
    void peer.close();
  }

  #dial(): Peer {
    const peer = this.connect();
    assert(typeof peer?.stream === 'function', "The provider's connect must return a Peer");
    [this.#peer, this.#hasUnmounted] = [peer, false];
    const update = (change: Partial<Status>): void => {
      const [before, after] = [this.status.get(), { ...this.status.get(), ...change }];
      const isChanged = after.state !== before.state || after.cause !== before.cause;
      if (isChanged && this.#peer === peer && !this.#hasUnmounted) this.status.set(after);
    };
    const onState = (state: PeerState): void => {
      if (state !== 'closed') return update({ state });
      // Unlike the `close` event, this rejection also has the HTTP status and the socket's error.
      peer.ready().catch((cause: ConnectionClosedError) => update({ state, cause }));
    };
    peer.on('state', onState).on('reconnecting', ({ cause }) => update({ cause }));
    // It may be running inside a render, which must not update other components.
    void Promise.resolve().then(() => onState(peer.state));
    return peer;
  }
}

/** Passes every use on to the real peer. Reading a member, as a render may, dials nothing. */
function standInFor(real: () => Peer, state: () => PeerState): Peer {
  const call = (name: string | symbol, args: unknown[]): unknown =>
    (real() as unknown as Record<typeof name, (...args: unknown[]) => unknown>)[name]!(...args);
  const standIn: Record<string | symbol, unknown> = {
    remote: createRemote((...args) => promiseTry(() => call('request', args))),
    [Symbol.asyncDispose]: () => real().close(),
  };
  for (const name of SYNC_METHODS) standIn[name] = (...args: unknown[]) => call(name, args);
  for (const name of ASYNC_METHODS) {
    standIn[name] = (...args: unknown[]) => promiseTry(() => call(name, args));
  }
  // Not enumerable, or a logger would dial by looking.
  return Object.defineProperties(standIn, {
    state: { get: state },
    id: { get: () => real().id },
    data: { get: () => real().data, set: (data: unknown) => void (real().data = data) },
  }) as unknown as Peer;
}
