import { CallScheduler } from '../dispatch/scheduler.js';
import type { Untyped } from '../peer/contract.js';
import { coreOf, type PeerCore } from '../peer/core.js';
import { Emitter } from '../peer/events.js';
import type { Peer } from '../peer/peer.js';
import { DISCOVER } from '../protocol/messages.js';
import { CLOSE_TRY_AGAIN_LATER, type CloseInfo, GOING_AWAY } from '../transport/close-codes.js';
import { waitAtMost } from '../util/timers.js';
import { Admission, type AdmissionCallback, GONE, SHUTTING_DOWN } from './admission.js';
import type { AuthResult, HttpRejection } from './authenticator.js';
import { Cluster } from './cluster/cluster.js';
import { MessageBus } from './cluster/message-bus.js';
import { Roster } from './cluster/roster.js';
import { Connections } from './connections.js';
import { type DiscoverOptions, openRpcDocument } from './openrpc.js';
import type { ServerRuntime, ServerSettings } from './options.js';
import { PostBudget } from './post-budget.js';
import { HttpExchange } from './post.js';
import { Presences } from './presence/presence.js';
import { type CloseOptions, interruptCalls } from './shutdown.js';
import { Topics } from './topics/topics.js';
import { Users } from './users/users.js';

export interface ServerEvents<
  Remote = Untyped,
  Data = unknown,
  Local = Untyped,
  Request = unknown,
> {
  /** A new peer, before any of its frames. Not emitted for a resume, or for a POST. */
  connection: Peer<Remote, Data, Local>;
  /** A hook, a listener or the backplane failed, or a handler whose peer has no listener. */
  error: Error;
  /** An upgrade, a POST or a login was turned away. `cause` is what a hook threw, if one did. */
  refused: { status: number; request: Request; cause: unknown };
}

/** The least time, in ms, that sockets get to flush and close, however short the timeout. */
const MIN_CLOSE_TIMEOUT = 1000;
/** How long, in ms, a backplane that does not answer may put off a handover. */
const MAX_PUBLISH_WAIT = 500;

/**
 * A server without its runtime: admission, peers, sessions, POSTs, rooms and shutdown. The runtime
 * passes it requests and open sockets, and writes the HTTP responses. server/node and server/web are the two.
 */
export class ServerCore<Request> {
  readonly settings: ServerSettings<Request>;
  readonly events = new Emitter<ServerEvents>();
  readonly connections: Connections;
  readonly cluster: Cluster;
  readonly topics: Topics;
  readonly users: Users;
  readonly presences: Presences;
  readonly #bus = new MessageBus(this.events.report);
  readonly #roster = new Roster(this.#bus);
  readonly #admission: Admission<Request>;
  readonly #exchanges = new Set<HttpExchange>();
  /** Limits are for a connection, and one HTTP connection may carry many POSTs. */
  readonly #httpSchedulers = new WeakMap<object, CallScheduler>();
  readonly #postBudget: PostBudget;
  readonly #postSettings: ServerSettings;

  constructor(settings: ServerSettings<Request>, runtime: ServerRuntime<Request>) {
    const { report } = this.events;
    this.settings = settings;
    this.#postSettings = { ...settings, role: 'post' };
    this.connections = new Connections(settings, {
      report,
      nextId: () => this.#bus.newPeerId(),
      onJoin: (core) => {
        this.users.onJoin(core);
        this.events.emit('connection', core.peer as Peer, core.peer);
      },
      onLeave: (core) => this.cluster.onLeave(core),
    });
    const [{ cores }, bus, roster] = [this.connections, this.#bus, this.#roster];
    this.cluster = new Cluster(bus, cores, settings, report);
    this.users = new Users(settings, cores, this.cluster, bus, roster);
    const userOf = (core: PeerCore): string | undefined => this.users.idOf(core);
    this.presences = new Presences({ settings, cores, bus, roster, userOf });
    this.topics = new Topics(settings, this.#bus, report);
    this.#admission = new Admission(settings, runtime, {
      report,
      onRefused: (request, rejection) => this.#onRefused(request, rejection),
    });
    this.#postBudget = new PostBudget(
      Math.min(settings.limits.maxInFlightBytes, settings.maxTotalBytes / 4),
      settings.turns,
    );
    if (settings.discover) this.#serveDiscovery(settings.discover);
  }

  /** Joins the backplane. */
  async start(): Promise<void> {
    await this.#bus.open(this.settings.backplane);
    if (this.settings.userId) this.#roster.start();
  }

  /** Checks an upgrade. If it passes, `then` must call `connections.accept` in the same tick. */
  admitUpgrade(request: Request, resuming: boolean, callback: AdmissionCallback): void {
    const then = this.#announcingRefusal(request, callback);
    if (!this.#hasRoom(resuming)) return then(this.#full());
    this.#admission.check(request, 'upgrade', (outcome) => {
      // A client that could not resume may have taken the last place during the check.
      const lostPlace = !('status' in outcome) && !this.connections.hasRoom(resuming);
      then(lostPlace ? this.#full() : outcome);
    });
  }

  /** For a runtime that opens a socket some time after `admitUpgrade`: why it is too late, if it is. */
  lateRefusal(resuming: boolean): CloseInfo | undefined {
    if (this.#admission.closed) return GOING_AWAY;
    if (this.connections.hasRoom(resuming)) return undefined;
    return { code: CLOSE_TRY_AGAIN_LATER, reason: this.#full().reason };
  }

  /** Checks a POST or its preflight. If a POST passes, `then` must call `openExchange` at once. */
  admitPost(request: Request, isPreflight: boolean, callback: AdmissionCallback): void {
    const then = this.#announcingRefusal(request, callback);
    const admission = this.#admission;
    if (!admission.closed && this.#hasRoom(false)) {
      return admission.check(request, isPreflight ? 'preflight' : 'post', then);
    }
    const refusal = admission.closed ? SHUTTING_DOWN : this.#full();
    admission
      .isFromAllowedPage(request)
      .then((originAllowed) => {
        // A browser tells its page nothing of a failed preflight, so only the POST is refused.
        then(originAllowed && isPreflight ? { data: undefined } : { ...refusal, originAllowed });
      })
      .catch(this.events.report);
  }

  /** `connection` is any object that the POSTs of one HTTP connection have in common. */
  openExchange(auth: AuthResult, connection: object, hangUp: () => void): HttpExchange {
    const { events } = this;
    const settings = this.#postSettings;
    const scheduler = this.#httpSchedulers.get(connection) ?? new CallScheduler(settings);
    this.#httpSchedulers.set(connection, scheduler);
    const budget = this.#postBudget;
    const exchange = new HttpExchange(settings, auth, scheduler, budget, events.report, hangUp);
    this.#exchanges.add(exchange);
    void exchange.finished.then(() => this.#exchanges.delete(exchange));
    return exchange;
  }

  /**
   * Refuses what is new, and closes each peer once its handlers are done or out of time. Then the
   * runtime can let go of its own resources, in `onPeersClosed`, while we leave the cluster.
   */
  async close(
    { timeout, streamTimeout }: Required<CloseOptions>,
    onPeersClosed?: () => unknown,
  ): Promise<void> {
    const [sooner, later] = [Math.min(timeout, streamTimeout), Math.max(timeout, streamTimeout)];
    const deadline = performance.now() + later;
    const drained = this.#drain();
    await waitAtMost(sooner, drained);
    if (sooner < later) {
      for (const core of this.connections.cores.values())
        interruptCalls(core, streamTimeout === sooner);
      if (timeout === sooner) this.#dropPosts();
      await waitAtMost(later - sooner, drained);
    }
    this.#dropPosts();
    const closeTimeout = Math.max(MIN_CLOSE_TIMEOUT, deadline - performance.now());
    await this.connections.close(closeTimeout);
    this.settings.budget.close();
    this.topics.close();
    this.users.close();
    this.presences.close();
    const left = this.#roster.close().then(() => this.cluster.close());
    await Promise.all([onPeersClosed?.(), left]);
  }

  #announcingRefusal(request: Request, then: AdmissionCallback): AdmissionCallback {
    return (outcome) => {
      then(outcome);
      // A client that has left was not turned away.
      if ('status' in outcome && outcome.status !== GONE.status) this.#onRefused(request, outcome);
    };
  }

  #onRefused(request: Request, { status, cause }: HttpRejection): void {
    this.events.emit('refused', { status, request, cause });
  }

  #drain(): Promise<unknown> {
    this.#admission.close();
    for (const exchange of this.#exchanges) exchange.stopAccepting();
    const posts = [...this.#exchanges].map(({ finished }) => finished);
    const published = waitAtMost(MAX_PUBLISH_WAIT, this.#bus.flushed());
    return Promise.all([this.connections.drain(published), ...posts]);
  }

  #dropPosts(): void {
    for (const exchange of this.#exchanges) {
      exchange.hangUp();
      exchange.abortHandlers();
    }
  }

  #hasRoom(resuming: boolean): boolean {
    return this.connections.hasRoom(resuming, this.#admission.pending + this.#exchanges.size);
  }

  #full(): HttpRejection {
    return { status: 503, reason: `Over maxConnections (${this.settings.maxConnections})` };
  }

  #serveDiscovery(info: DiscoverOptions): void {
    const { handlers } = this.settings;
    handlers.set(DISCOVER, (_, { peer }) => {
      // A socket's peer may have registered methods of its own.
      return openRpcDocument(info, coreOf(peer as Peer).handlers.allHandlers);
    });
  }
}
