import { PeerCore, type PeerOwner } from '../peer/core.js';
import { ConnectionClosedError } from '../peer/errors.js';
import { USER_CHANGED } from '../peer/outbox.js';
import {
  CLOSE_ABNORMAL,
  CLOSE_GOING_AWAY,
  type CloseInfo,
  GOING_AWAY,
  isAbnormalClose,
  LOGIN_REQUIRED,
} from '../transport/close-codes.js';
import { type Cancel, ignore } from '../util/async.js';
import { startTimer } from '../util/timers.js';
import type { Retry } from './backoff.js';
import {
  ClientConnection,
  type ClientSettings,
  type ConnectionOwner,
  RESTART,
} from './connection.js';
import { onWake } from './wake.js';

/** How many connections may be draining. It takes as many deploys within one `close({ timeout })`. */
const MAX_DRAINING = 8;

/**
 * Keeps a peer connected. It makes one attempt at a time, and waits between them. In a handover it
 * also keeps the old connection, until its server closes that.
 */
export class Reconnector implements PeerOwner, ConnectionOwner {
  readonly core: PeerCore;
  readonly settings: ClientSettings;
  #connection?: ClientConnection | undefined;
  /** Oldest first. */
  readonly #draining = new Set<ClientConnection>();
  #isFirst = true;
  #stopWaiting?: Cancel;
  readonly #stopWatchingPage: Cancel;
  /** A time, by `Date.now()`, since which the link has worked or been tried afresh. */
  #heardAt = Date.now();

  constructor(peer: object, settings: ClientSettings, data: unknown) {
    this.settings = settings;
    this.core = new PeerCore(peer, settings, data, this);
    this.#stopWatchingPage = onWake(
      () => this.#heardAt,
      () => {
        this.#heardAt = Date.now();
        if (this.#connection) this.#connection.doubt();
        else this.dial();
      },
    );
  }

  readonly dial = (): void => {
    this.#stopWaiting?.();
    this.#connection = new ClientConnection(this);
    this.#connection.dial();
  };

  onPeerClose(_: PeerCore, closeInfo: CloseInfo): Promise<void> {
    const connections = [this.#connection, ...this.#draining];
    this.#connection = undefined;
    this.#stopWaiting?.();
    this.#stopWatchingPage();
    return Promise.all(connections.map(async (each) => each?.close(closeInfo))).then(ignore);
  }

  // What a connection calls.

  claimFirst(): boolean {
    const isFirst = this.#isFirst;
    this.#isFirst = false;
    return isFirst;
  }

  onSignOfLife(since: number): void {
    this.#heardAt = since;
  }

  onUser(user: string): void {
    const { outbox } = this.core;
    // The old server's callbacks would otherwise run as the new user.
    if (outbox.user && outbox.user !== user) {
      for (const { transport } of this.#draining) transport.terminate(USER_CHANGED);
    }
    outbox.setUser(user);
  }

  onGoAway(connection: ClientConnection): void {
    if (!this.#mayRetry(GOING_AWAY) || this.#isClosed()) return;
    const retry = this.settings.backoff.handOver();
    this.#connection = undefined;
    this.#stopWaiting = startTimer(retry.delay, this.dial);
    this.#draining.add(connection);
    connection.drain();
    if (this.#draining.size > MAX_DRAINING) {
      const [oldest] = this.#draining;
      oldest!.transport.terminate({ ...GOING_AWAY, code: CLOSE_ABNORMAL });
    }
    this.#announce(retry, GOING_AWAY);
  }

  onDrained(connection: ClientConnection, closeInfo: CloseInfo): void {
    this.#draining.delete(connection);
    // The server's own code may have closed it, with a verdict that holds for the whole peer.
    const isExpected = closeInfo.code === CLOSE_GOING_AWAY || isAbnormalClose(closeInfo);
    if (!isExpected && !this.#isClosed() && !this.#mayRetry(closeInfo)) this.core.end(closeInfo);
    // If it has refused a renewal, the next server still judges the credentials for itself.
    const { login } = this.settings;
    if (login?.isRefusal(closeInfo)) login.forgetRefusal();
    connection.session.end(closeInfo);
    if (this.#isClosed() || this.#draining.size > 0) return;
    // The next server may be this one, which could not start again until now.
    if (this.settings.backoff.reset() && !this.#connection) this.dial();
  }

  onConnectionEnd(closeInfo: CloseInfo, isCut: boolean, isStale: boolean): void {
    const { core } = this;
    if (this.#isClosed()) return;
    this.#connection = undefined;
    const { login, backoff, resume } = this.settings;
    const asksAgain = login?.asksAgain && login.isRefusal(closeInfo);
    const isHandingOver = this.#draining.size > 0;
    const mayRetry = (): boolean =>
      (isHandingOver || !backoff.isUsedUp) && this.#mayRetry(closeInfo);
    const retry =
      closeInfo === RESTART || asksAgain
        ? backoff.again()
        : backoff.next(mayRetry, closeInfo.retryAfter);
    // Giving up on a server that cannot be reached must not end what the old one is finishing.
    const awaitsDraining = isHandingOver && isAbnormalClose(closeInfo);
    if ((!retry && !awaitsDraining) || this.#isClosed()) return core.end(closeInfo);

    if (retry && isStale) retry.delay = 0;
    this.#stopWaiting = startTimer(retry?.delay ?? Infinity, this.dial);
    const { session } = core;
    if (isCut && resume?.canResume(session)) session.suspend(closeInfo);
    else session.end(closeInfo);
    // Whether there will be another attempt is not known until `credentials` has answered.
    if (retry && !asksAgain) this.#announce(retry, closeInfo);
  }

  #announce(retry: Retry, closeInfo: CloseInfo): void {
    if (this.#isClosed()) return;
    const cause = new ConnectionClosedError(closeInfo);
    this.core.events.emit('reconnecting', { ...retry, cause });
  }

  #mayRetry(closeInfo: CloseInfo): boolean {
    const { login, backoff } = this.settings;
    // Without credentials only our own server's 4401 is final, since an application may use that code.
    const isRefused = login
      ? login.isRefusal(closeInfo) && !login.asksAgain
      : closeInfo.code === LOGIN_REQUIRED.code && closeInfo.reason === LOGIN_REQUIRED.reason;
    try {
      return !isRefused && backoff.allows(closeInfo);
    } catch (error) {
      this.core.events.report(error);
      return false;
    }
  }

  /** A method, so that TypeScript does not narrow it: any call into user code may close the peer. */
  #isClosed(): boolean {
    return this.core.state === 'closed';
  }
}
