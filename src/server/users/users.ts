// `server.user(id)`. A user is a room that each of their connections is put in, with a name that no
// room of the application's can have.

import { repeatSteps } from '../../dispatch/steps.js';
import {
  assertCallOptions,
  REQUEST_OPTIONS,
  type RequestOptions,
  resultValidator,
} from '../../peer/call-options.js';
import type { Args, CallName, Result, WrongName } from '../../peer/contract.js';
import type { PeerCore } from '../../peer/core.js';
import { ConnectionClosedError, TimeoutError } from '../../peer/errors.js';
import { intercept } from '../../peer/interceptors.js';
import type { PeerSettings } from '../../peer/session.js';
import { ErrorCode, RpcError } from '../../protocol/errors.js';
import { createRequest, type OutboundMessage } from '../../protocol/messages.js';
import type { Schema } from '../../protocol/schema.js';
import { chosenClose, CLOSE_ABNORMAL, CLOSE_UNAUTHORIZED } from '../../transport/close-codes.js';
import { abortReason, Deferred, onAbort, promiseTry } from '../../util/async.js';
import { assert, warnOfUnknownOptions } from '../../util/checks.js';
import { startTimer } from '../../util/timers.js';
import type { Cluster } from '../cluster/cluster.js';
import type { MessageBus, RoomName, UserOrder } from '../cluster/message-bus.js';
import type { Roster } from '../cluster/roster.js';
import { Orders } from './orders.js';

/** One user's connections, on every node. */
export interface User<Remote> {
  /** Notifies each connection. */
  notify<M extends CallName<Remote> | WrongName>(
    method: M & string,
    ...args: Args<Remote, M>
  ): void;
  /**
   * Asks each connection that is up. The first answer wins, and the others are cancelled. With none
   * to ask, it rejects with a `ConnectionClosedError` whose `sent` is `false`.
   */
  request<M extends CallName<Remote> | WrongName, S extends Schema | undefined = undefined>(
    method: M & string,
    ...args: Args<Remote, M, [options?: Omit<RequestOptions<S>, 'id'>]>
  ): Promise<Result<Remote, M, S>>;
  /**
   * Runs the `with` steps of the user's streams again, and ends each stream for which one throws.
   * Rejects unless every node is known to have done it.
   */
  recheck(): Promise<void>;
  /** Closes each connection, by default with 4401. Rejects unless every node is known to have done it. */
  close(code?: number, reason?: string): Promise<void>;
}

export interface UserSettings extends PeerSettings {
  readonly userId: ((data: unknown) => string | undefined) | undefined;
}

/** Makes the `userId` option throw, if it gives anything that `server.user` would not take. */
export function checkedUserId(userId: (data: never) => unknown): UserSettings['userId'] {
  return (data) => {
    const id = userId(data as never) ?? undefined;
    assert(id === undefined || isUserId(id), 'userId must give a non-empty string, or undefined');
    return id;
  };
}

const isUserId = (id: unknown): id is string => typeof id === 'string' && id !== '';
const roomOf = (user: string): RoomName => ['user', user];

const NOT_CONNECTED = { code: CLOSE_ABNORMAL, reason: 'The user is not connected' };

export class Users {
  readonly #settings: UserSettings;
  readonly #cluster: Cluster;
  readonly #cores: ReadonlyMap<string, PeerCore>;
  readonly #orders: Orders;
  readonly #ids = new WeakMap<PeerCore, string>();

  constructor(
    settings: UserSettings,
    cores: ReadonlyMap<string, PeerCore>,
    cluster: Cluster,
    bus: MessageBus,
    roster: Roster,
  ) {
    this.#settings = settings;
    this.#cluster = cluster;
    this.#cores = cores;
    this.#orders = new Orders(bus, roster, (order) => this.#carryOut(order));
    if (settings.userId) roster.watch({ onReturn: () => void this.#recheckAll() });
  }

  /** Whose a connection is, by the `data` that it began with. */
  idOf(core: PeerCore): string | undefined {
    return this.#ids.get(core);
  }

  onJoin(core: PeerCore): void {
    try {
      const id = this.#settings.userId?.(core.data);
      if (id === undefined || core.state === 'closed') return;
      this.#ids.set(core, id);
      void this.#cluster.rooms.join(roomOf(id), core);
    } catch (error) {
      core.events.report(error);
    }
  }

  user<Remote>(user: string): User<Remote> {
    assert(isUserId(user), "A user's id must be a non-empty string");
    assert(this.#settings.userId, 'server.user() needs the userId option');
    return {
      notify: (method, ...[params]) => this.#cluster.notify(roomOf(user), method, params),
      request: (method, ...args) => this.#request(user, method, ...(args as [])) as Promise<never>,
      recheck: () => this.#orders.give({ user }),
      close: async (code = CLOSE_UNAUTHORIZED, reason = '') =>
        this.#orders.give({ user, close: chosenClose(code, reason) }),
    };
  }

  close(): void {
    this.#orders.close();
  }

  async #request(
    user: string,
    method: string,
    params?: unknown,
    options: RequestOptions = {},
  ): Promise<unknown> {
    warnOfUnknownOptions('request()', options, REQUEST_OPTIONS);
    const message = createRequest(method, params);
    // The interceptors run once, and not for each connection.
    return await intercept(this.#settings.interceptors, 'request', message, options, (...call) =>
      this.#askAll(roomOf(user), ...call),
    );
  }

  async #askAll(
    room: RoomName,
    message: OutboundMessage,
    options: RequestOptions,
  ): Promise<unknown> {
    const { method } = message;
    const { timeout = this.#settings.timeout, signal } = options;
    assertCallOptions(options);
    const validate = resultValidator(options.result, method);
    // Params that cannot be sent to every node must fail wherever the user happens to be.
    this.#settings.encoder.call(message);

    const outcome = new Deferred<unknown>();
    const others = new AbortController();
    let failure: unknown = new ConnectionClosedError(NOT_CONNECTED, false, method);
    const onNoAnswer = (error: unknown): void => {
      // The error must not say that the call has not run, if any connection may have run it.
      if (weightOf(error) > weightOf(failure)) failure = error;
    };
    const ask = (peer: string): Promise<void> =>
      promiseTry(() =>
        this.#cluster.send(peer, { ...message }, { signal: others.signal, timeout: Infinity }),
      ).then(outcome.resolve, (error) => (isAnswer(error) ? outcome.reject : onNoAnswer)(error));

    // Those on this node do not wait for the backplane to list the others.
    const { rooms } = this.#cluster;
    const local = rooms.localMemberIds(room);
    const askRemote = (peers: string[]): unknown =>
      Promise.all(peers.filter((peer) => !local.includes(peer)).map(ask));
    const asked = [...local.map(ask), rooms.members(room).then(askRemote, onNoAnswer)];
    void Promise.all(asked).then(() => outcome.reject(failure));

    const stopTimer = startTimer(timeout, () => outcome.reject(new TimeoutError(method, timeout)));
    const stopWatching = signal && onAbort(signal, () => outcome.reject(abortReason(signal)));
    try {
      const result = await outcome.promise;
      return validate ? validate(result) : result;
    } finally {
      stopTimer();
      stopWatching?.();
      others.abort();
    }
  }

  /** Does this node's part of a `recheck` or a `close`. */
  async #carryOut({ user, close }: UserOrder): Promise<void> {
    assert(this.#settings.userId || this.#cores.size === 0, 'It has no userId option');
    const cores = [...this.#cluster.rooms.localMembers(roomOf(user))];
    if (close) for (const core of cores) void core.close(close);
    else await Promise.all(cores.map(recheck));
  }

  /** The other nodes have stopped waiting for this one, so it may have missed any user's `recheck`. */
  async #recheckAll(): Promise<void> {
    // One at a time, since the steps may ask a database.
    for (const core of [...this.#cores.values()]) if (this.#ids.has(core)) await recheck(core);
  }
}

/** A stream that has not reached its steps yet needs nothing, since it will run them afterwards. */
async function recheck({ session: { inbox } }: PeerCore): Promise<void> {
  const streams = inbox.activeCalls.filter(({ resultWriter }) => resultWriter);
  await Promise.all(
    streams.map((call) =>
      repeatSteps(call.context).catch((error: unknown) => inbox.interruptWith(call, error)),
    ),
  );
}

function isAnswer(error: unknown): boolean {
  const lacksMethod = error instanceof RpcError && error.code === ErrorCode.MethodNotFound;
  return !lacksMethod && !(error instanceof ConnectionClosedError);
}

/** Of the errors that are no answer, the heaviest is the call's. */
function weightOf(error: unknown): number {
  if (error instanceof ConnectionClosedError) return error.sent ? 2 : 0;
  return 1;
}
