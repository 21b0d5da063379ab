import { HandlerRegistry } from '../dispatch/handlers.js';
import { type OutboundMessage, withAttributes } from '../protocol/messages.js';
import type { CloseInfo } from '../transport/close-codes.js';
import { type Cancel, Deferred, promiseTry } from '../util/async.js';
import { warnOfUnknownOptions } from '../util/checks.js';
import { microtask } from '../util/timers.js';
import {
  assertCallOptions,
  REQUEST_OPTIONS,
  type RequestOptions,
  resultValidator,
} from './call-options.js';
import { ConnectionClosedError } from './errors.js';
import { Emitter, type PeerEvents, type PeerState, type Report } from './events.js';
import { intercept, interceptNotification } from './interceptors.js';
import { Outbox, type Scope } from './outbox.js';
import { type PeerSettings, Session, type SessionOwner } from './session.js';

/** Whoever has made a peer and gives it its connections: `connect`, a server, or `new Peer`. */
export interface PeerOwner {
  /** Takes the errors for which the peer has no listener. By default they are logged. */
  readonly report?: Report;
  /** The peer is closing. It closes the sockets, and resolves when they are gone. */
  onPeerClose(core: PeerCore, closeInfo: CloseInfo): Promise<void> | undefined;
}

/** A tracked stream or a subscription, which goes on from one of a peer's sessions to the next. */
export interface SessionWatcher {
  /** A fresh session is about to open: `onOpen` has finished, and the queued calls follow. */
  onSessionStart?(session: Session): void;
  /**
   * The session takes no more calls. Unless it is draining, the requests that were sent in it are
   * rejected next. If the peer has closed, none follows.
   */
  onSessionEnd(closeInfo: CloseInfo): void;
}

/** What lies behind a `Peer`: all that outlives a session, and the session that is current. */
export class PeerCore implements SessionOwner {
  /** The `Peer` that handlers get as `context.peer`. */
  readonly peer: object;
  readonly settings: PeerSettings;
  readonly events: Emitter<PeerEvents>;
  readonly handlers: HandlerRegistry;
  readonly outbox: Outbox;
  /** These two are the user's `peer.id` and `peer.data`. */
  id?: string;
  data: unknown;
  readonly #owner: PeerOwner;
  #state: PeerState = 'connecting';
  #session?: Session | undefined;
  #opened?: Deferred | undefined;
  #released?: Promise<void> | undefined;
  #scopeOnStack?: Scope | undefined;
  #watchers?: Set<SessionWatcher>;

  /** @param peer An object of a peer class, which becomes a handle on this core. */
  constructor(peer: object, settings: PeerSettings, data: unknown, owner: PeerOwner) {
    this.peer = bindHandle(peer, { core: this });
    this.settings = settings;
    this.data = data;
    this.#owner = owner;
    this.events = new Emitter(owner.report, this);
    this.handlers = new HandlerRegistry(settings, this.events.report);
    this.outbox = new Outbox(settings);
  }

  get state(): PeerState {
    return this.#state;
  }

  /**
   * The one that is open, or that the next connection is for. Those that are draining are held by
   * their connections. A POST's peer never has one.
   */
  get session(): Session {
    return (this.#session ??= new Session(this));
  }

  /** The scope of calls made through any handle but that of `onOpen`. */
  get scope(): Scope {
    // If the socket has just failed, such a call waits for the next connection like any other.
    return this.#scopeOnStack?.session?.writable ? this.#scopeOnStack : this.outbox.scope;
  }

  /** Gives `scope` to each call that `action` makes before it first awaits, through any handle. */
  runInScope<T>(scope: Scope, action: () => T): T {
    this.#scopeOnStack = scope;
    try {
      return action();
    } finally {
      this.#scopeOnStack = undefined;
    }
  }

  watchSessions(watcher: SessionWatcher): Cancel {
    const watchers = (this.#watchers ??= new Set()).add(watcher);
    return () => watchers.delete(watcher);
  }

  /** Resolves to a request's result, or for a notification once it is written or queued. */
  call(message: OutboundMessage, options: RequestOptions, scope: Scope): Promise<unknown> {
    warnOfUnknownOptions('request()', options, REQUEST_OPTIONS);
    const { interceptors } = this.settings;
    if (interceptors.length === 0) {
      return this.sendCall(withAttributes(message, options.attributes), options, scope);
    }
    const kind = message.isRequest ? 'request' : 'notification';
    return promiseTry(() =>
      intercept(interceptors, kind, message, options, (...call) => this.sendCall(...call, scope)),
    );
  }

  /** The part of `call` that comes after the interceptors. It throws if the call is malformed. */
  sendCall(message: OutboundMessage, options: RequestOptions, scope: Scope): Promise<unknown> {
    const validate = resultValidator(options.result, message.method);
    const outcome = new Deferred<unknown>();
    if (message.isRequest) this.outbox.request(message, options, outcome, scope);
    else {
      assertCallOptions(options);
      if (this.outbox.notify(message, scope)) outcome.resolve(undefined);
      else outcome.reject(this.outbox.notSent(scope, message.method));
    }
    return validate ? outcome.promise.then(validate) : outcome.promise;
  }

  /** Returns whether the notification was written or queued, or is still with an interceptor. */
  notify(message: OutboundMessage, scope: Scope): boolean {
    const { outbox, settings, events } = this;
    if (settings.interceptors.length === 0) return outbox.notify(message, scope);
    const send = (attempt: OutboundMessage): boolean => outbox.notify(attempt, scope);
    const wasSent = interceptNotification(settings.interceptors, message, send, events.report);
    return wasSent ?? this.#state !== 'closed';
  }

  ready(): Promise<void> {
    if (this.#state === 'open') return Promise.resolve();
    if (this.#state !== 'closed') return (this.#opened ??= new Deferred()).promise;
    return Promise.reject(this.outbox.notSent(this.scope));
  }

  /** Closes the peer because this end wants to, so the calls that still wait are not wanted. */
  close(closeInfo: CloseInfo): Promise<void> {
    this.end(closeInfo);
    this.#session?.inbox.scheduler.clear();
    return this.#released ?? Promise.resolve();
  }

  /** Closes the peer. Notifications that have come, and are waiting, still run. */
  end(closeInfo: CloseInfo): void {
    if (this.#state === 'closed') return;
    this.#state = 'closed';
    this.#released = this.#owner.onPeerClose(this, closeInfo);
    const hasDropped = this.outbox.close(closeInfo);
    this.#opened?.reject(new ConnectionClosedError(closeInfo));
    this.#tellWatchers(closeInfo);
    this.#session?.end(closeInfo);
    // They had left, and `drain` has said so, so nobody else would notice.
    if (hasDropped) this.events.report(new Error('Notifications were dropped in a shutdown'));
    // In a microtask, so that `peer.close()` followed by `peer.once('close', …)` works.
    const { code, reason } = closeInfo;
    microtask(() => {
      this.events.emit('state', 'closed');
      this.events.emit('close', { code, reason });
    });
  }

  // What the session calls as its state changes.

  onSessionStart(session: Session): void {
    for (const watcher of [...(this.#watchers ?? [])]) watcher.onSessionStart?.(session);
  }

  onOpen(resumed: boolean): void {
    this.#opened?.resolve();
    this.#opened = undefined;
    this.#setState('open');
    // A listener of `state` may have closed the peer.
    if (this.#state === 'open') this.events.emit('open', { resumed });
  }

  onDisconnect(closeInfo: CloseInfo): void {
    this.outbox.onDisconnect(closeInfo);
    this.#setState('reconnecting');
  }

  onSessionEnd(session: Session, closeInfo: CloseInfo): void {
    // One that was draining has been replaced already.
    if (session !== this.#session) return;
    // Only a client can come by another session.
    if (this.settings.role !== 'client' || this.#state === 'closed') return this.end(closeInfo);
    this.#session = undefined;
    this.#tellWatchers(closeInfo);
    this.onDisconnect(closeInfo);
  }

  #setState(state: PeerState): void {
    if (this.#state === state || this.#state === 'closed') return;
    this.#state = state;
    this.events.emit('state', state);
  }

  #tellWatchers(closeInfo: CloseInfo): void {
    for (const watcher of [...(this.#watchers ?? [])]) watcher.onSessionEnd(closeInfo);
  }
}

/** What a `Peer` object stands for. The one that `onOpen` gets shares its core with the first. */
export interface Handle {
  readonly core: PeerCore;
  /** That of the `onOpen` hook. It counts for as long as it is tied to a session. */
  readonly scope?: Scope;
  remote?: object;
}

/**
 * A symbol, so that no name that a user gives a peer can collide with ours. It holds a function
 * rather than a `#private` field or an object: inside a proxy such as Vue's, the first could not be
 * read, and the second would be wrapped in a proxy too.
 */
const HANDLE = Symbol('wirepeer.handle');

export function bindHandle<P extends object>(peer: P, handle: Handle): P {
  return Object.defineProperty(peer, HANDLE, { value: () => handle, configurable: true });
}

/** An object of a peer class, without the socket that its constructor would want. */
export function blankPeer<P extends object>(Class: { prototype: P }): P {
  return Object.create(Class.prototype) as P;
}

export function handleOf(peer: object): Handle {
  return (peer as { [HANDLE]: () => Handle })[HANDLE]();
}

export function coreOf(peer: object): PeerCore {
  return handleOf(peer).core;
}

export function scopeOf({ scope, core }: Handle): Scope {
  return scope?.session ? scope : core.scope;
}
