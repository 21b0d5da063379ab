// `server.presence(name)`. This file decides when a connection is a member. replica.ts shares that
// with the other nodes, and list.ts passes it on to the readers.

import { nanoid } from 'nanoid';
import type { CallContext } from '../../dispatch/call.js';
import type { Untyped } from '../../peer/contract.js';
import type { PeerCore } from '../../peer/core.js';
import { ConnectionClosedError } from '../../peer/errors.js';
import type { PeerState } from '../../peer/events.js';
import type { PeerSettings } from '../../peer/session.js';
import { ErrorCode, isShutdownRefusal, RpcError } from '../../protocol/errors.js';
import { tracked, type Tracked } from '../../protocol/tracked.js';
import { isHandedOver } from '../../resume/server.js';
import { GOING_AWAY, isAbnormalClose } from '../../transport/close-codes.js';
import { type Cancel, ignore, onAbort, promiseTry } from '../../util/async.js';
import { byteLength } from '../../util/bytes.js';
import { assert } from '../../util/checks.js';
import { asyncIterator, finished } from '../../util/iterators.js';
import { isObject } from '../../util/objects.js';
import { startTimer } from '../../util/timers.js';
import type { EncodedValue } from '../cluster/backplane.js';
import {
  EVERYONE,
  type MemberRow,
  type MessageBus,
  presenceChannel,
} from '../cluster/message-bus.js';
import type { Roster } from '../cluster/roster.js';
import { decodeValue, encodeValue } from '../cluster/values.js';
import type { PresenceChange, PresenceMember } from './changes.js';
import { ListReader } from './list.js';
import { GRACE, Replica } from './replica.js';

/** Who is in one place, on every node. */
export interface Presence<State = Untyped> {
  /**
   * Return it from a handler. The caller is a member while that stream is open. The first item is the
   * whole list and the rest are changes, for `applyPresence`.
   */
  join(context: StreamContext, state: State): AsyncIterable<Tracked<PresenceChange<State>>>;
  /** The same stream, without joining. */
  watch(context: StreamContext): AsyncIterable<Tracked<PresenceChange<State>>>;
  /** Merges `patch` into a member's state, shallowly. It does nothing if `peer` is no member. */
  update(peer: { readonly id: string }, patch: Partial<State>): Promise<void>;
  /** While the backplane is down, it gives what this node last knew, or rejects if that is nothing. */
  list(): Promise<PresenceMember<State>[]>;
}

/** What is used of a handler's context. */
type StreamContext = Pick<CallContext<{ readonly id: string }>, 'peer' | 'signal' | 'cursor'>;

const MAX_STATE_BYTES = 4096;
/** A member's id, and a secret that only its own stream is told. */
const TOKEN = /^[\w-]{12}\.[\w-]{16}$/;
const newToken = (): string => `${nanoid(12)}.${nanoid(16)}`;
/** How many members a closing node passes on in one message. */
const ROWS_PER_MESSAGE = 250;

export interface PresenceHost {
  readonly settings: PeerSettings;
  readonly cores: ReadonlyMap<string, PeerCore>;
  readonly bus: MessageBus;
  readonly roster: Roster;
  userOf(core: PeerCore): string | undefined;
}

/** All the presence lists that one node has a part in. */
export class Presences {
  readonly #host: PresenceHost;
  readonly #replicas = new Map<string, Replica>();
  /** By the peer's id and the list's name. */
  readonly #memberships = new Map<string, Membership>();
  #isClosed = false;

  constructor(host: PresenceHost) {
    const { bus, roster } = (this.#host = host);
    bus.on('presence', (header) => {
      const { name, from, ask } = header;
      const replica = this.#replicas.get(name);
      if (!replica?.isHeld) {
        // This node was counted just before it stopped listening, so the asker is waiting for it.
        if (ask)
          bus.publishOrDrop(presenceChannel(name), 'presence', { name, rows: [], answers: [ask] });
      } else if (bus.isForeign(header)) {
        // It is counted among the subscribers, but its members belong to another cluster.
        replica.receive({ ...header, rows: [], left: [] });
      } else {
        roster.expect(from);
        replica.receive(header);
      }
    });
    bus.on('orphans', (header) => {
      if (this.#isClosed || bus.isForeign(header)) return;
      for (const [name, row] of header.members) this.#replica(name).adopt(row);
    });
    roster.watch({
      onGone: (node) => this.#replicas.forEach((replica) => replica.onNodeGone(node)),
      onLoss: () => this.#replicas.forEach((replica) => replica.sync()),
    });
  }

  presence<State>(name: string): Presence<State> {
    assert(typeof name === 'string', "A presence list's name must be a string");
    const presence: Presence = {
      join: (context, state) => this.#open(name, context, this.#encode(state)),
      watch: (context) => this.#open(name, context),
      update: (peer, patch) => promiseTry(() => this.#update(name, peer, patch)),
      list: () => this.#list(name),
    };
    return presence as Presence<State>;
  }

  /**
   * Call it once the peers have closed. Their clients are on their way to other nodes, which may not
   * follow these lists yet. So every node is given the members, and keeps them meanwhile.
   */
  close(): void {
    const { bus } = this.#host;
    const members = [...this.#replicas].flatMap(([name, replica]) =>
      replica.ownRows().map((row): [string, MemberRow] => [name, row]),
    );
    this.#isClosed = true;
    for (const replica of this.#replicas.values()) replica.close();
    for (const membership of this.#memberships.values()) membership.end();
    for (let at = 0; at < members.length && !bus.isAlone; at += ROWS_PER_MESSAGE) {
      bus.publishOrDrop(EVERYONE, 'orphans', { members: members.slice(at, at + ROWS_PER_MESSAGE) });
    }
  }

  #replica(name: string): Replica {
    const { bus, settings } = this.#host;
    let replica = this.#replicas.get(name);
    replica ??= new Replica(name, bus, settings, () => this.#replicas.delete(name));
    this.#replicas.set(name, replica);
    return replica;
  }

  #hold(name: string): [Replica, release: Cancel] {
    if (this.#isClosed) throw new Error('The server is closed');
    this.#host.roster.start();
    const replica = this.#replica(name);
    return [replica, replica.hold()];
  }

  async #list(name: string): Promise<PresenceMember[]> {
    const [replica, release] = this.#hold(name);
    try {
      await replica.synced;
      return replica.list.toArray();
    } finally {
      release();
    }
  }

  #update(name: string, peer: { id: string }, patch: unknown): void {
    assert(typeof peer?.id === 'string', 'update() takes a peer, such as context.peer');
    assert(isObject(patch), 'A presence patch must be an object');
    const membership = this.#memberships.get(`${peer.id} ${name}`);
    const state = membership && (decodeValue(this.#host.settings, membership.row) as object);
    membership?.setState(this.#encode({ ...state, ...patch }));
  }

  #encode(state: unknown): EncodedValue {
    assert(isObject(state), 'A presence state must be an object');
    const value = encodeValue(this.#host.settings, state, () => 'A presence state');
    if (byteLength(value.text + value.types) <= MAX_STATE_BYTES) return value;
    // The state often comes from the caller, who should hear why it is refused.
    throw new RpcError(
      ErrorCode.LimitExceeded,
      `A presence state is over ${MAX_STATE_BYTES} bytes`,
    );
  }

  /** Nothing is held until the first read, since a handler may throw, and never return the stream. */
  #open(
    name: string,
    context: StreamContext,
    state?: EncodedValue,
  ): AsyncIterable<Tracked<PresenceChange>> {
    assert(context?.signal && context.peer, "A presence stream needs its handler's context");
    // Reading the cursor makes the stream tracked from its start.
    const { peer, signal, cursor } = context;
    let reading: [ListReader, cursor: string] | undefined;
    let stop: Cancel = ignore;
    let hasEnded = false;

    const start = (core: PeerCore): [ListReader, string] => {
      const [replica, release] = this.#hold(name);
      const membership = state && this.#join(name, core, state, cursor);
      const reader = new ListReader(replica.list);
      const stopWatching = onAbort(signal, end);
      stop = () => {
        stopWatching();
        reader.end();
        membership?.onStreamEnd(signal.reason);
        release();
      };
      // If the backplane is down, this node's members are better than nothing.
      void replica.synced.catch(ignore).then(() => hasEnded || replica.list.addReader(reader));
      return [reader, membership?.row.token ?? 'watching'];
    };
    const end = (): IteratorResult<never> => {
      if (!hasEnded) {
        hasEnded = true;
        stop();
      }
      return finished();
    };
    return asyncIterator<Tracked<PresenceChange>>(
      async () => {
        if (hasEnded || signal.aborted) return end();
        const core = this.#host.cores.get(peer.id);
        assert(core, "A presence stream is only for this server's own peers");
        const [reader, position] = (reading ??= start(core));
        const change = await reader.next();
        return change ? { done: false, value: tracked(position, change) } : end();
      },
      () => Promise.resolve(end()),
    );
  }

  /** @param cursor If the stream has been opened again, the token of the member that it had. */
  #join(name: string, core: PeerCore, state: EncodedValue, cursor = ''): Membership {
    const key = `${core.id} ${name}`;
    let membership = this.#memberships.get(key);
    if (!membership) {
      const [replica, release] = this.#hold(name);
      const replaces = TOKEN.test(cursor) ? cursor : undefined;
      const row = { ...state, token: newToken(), user: this.#host.userOf(core), replaces };
      membership = new Membership(core, replica, row, () => {
        this.#memberships.delete(key);
        release();
      });
      this.#memberships.set(key, membership);
    }
    membership.onStreamStart();
    return membership;
  }
}

/** One connection's place in one list. All the connection's streams of that list share it. */
class Membership {
  row: MemberRow;
  readonly #core: PeerCore;
  readonly #replica: Replica;
  readonly #onEnd: () => void;
  #streams = 0;
  /** `leaving` while its grace runs, and `away` if that has passed and the session may still resume. */
  #state: 'present' | 'leaving' | 'away' | 'ended' = 'present';
  #stopGrace?: Cancel;

  constructor(core: PeerCore, replica: Replica, row: MemberRow, onEnd: () => void) {
    this.#core = core;
    this.#replica = replica;
    this.row = row;
    this.#onEnd = onEnd;
    core.events.add('state', this.#onPeerState, 'on');
    replica.put(row);
  }

  setState(state: EncodedValue): void {
    this.row = { ...this.row, ...state };
    if (this.#state !== 'away') this.#replica.put(this.row);
  }

  onStreamStart(): void {
    this.#streams++;
    this.#onPeerState(this.#core.state);
  }

  /** @param reason That of the stream's signal. Unless its client will open it again, the member goes at once. */
  onStreamEnd(reason: unknown): void {
    if (--this.#streams > 0) return;
    const isLost =
      reason instanceof ConnectionClosedError &&
      (isAbnormalClose({ code: reason.closeCode, reason: '' }) ||
        reason.closeReason === GOING_AWAY.reason);
    if (this.#state === 'away' || !(isLost || isShutdownRefusal(reason))) this.end();
    // Without a handover, the client goes on only when this connection has closed.
    else if (isLost || isHandedOver(this.#core)) this.#startGrace();
  }

  end(): void {
    if (this.#state === 'ended') return;
    this.#state = 'ended';
    this.#stopGrace?.();
    this.#core.events.remove('state', this.#onPeerState);
    this.#replica.remove(this.row);
    this.#onEnd();
  }

  readonly #onPeerState = (state: PeerState): void => {
    if (state !== 'open') return this.#startGrace();
    if (this.#streams === 0) return;
    this.#stopGrace?.();
    if (this.#state === 'away') this.#replica.put(this.row);
    this.#state = 'present';
  };

  #startGrace(): void {
    if (this.#state !== 'present') return;
    this.#state = 'leaving';
    this.#stopGrace = startTimer(GRACE, () => {
      if (this.#streams === 0) return this.end();
      this.#state = 'away';
      this.#replica.remove(this.row);
    });
  }
}
