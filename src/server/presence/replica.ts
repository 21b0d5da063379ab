// Keeps one list of members alike on all the nodes that use it. A backplane stores nothing, so each
// node is the authority on its own members. It publishes their changes, and all of them when asked.

import { nanoid } from 'nanoid';
import type { PeerSettings } from '../../peer/session.js';
import { type Cancel, ignore } from '../../util/async.js';
import { startTimer } from '../../util/timers.js';
import {
  type MemberRow,
  type MessageBus,
  presenceChannel,
  type Received,
} from '../cluster/message-bus.js';
import { Tally } from '../cluster/tally.js';
import { decodeValue } from '../cluster/values.js';
import { Batcher, MemberList } from './list.js';

/** How long, in ms, a member stays after its connection is cut, or its node has closed. */
export const GRACE = 5000;
/** How long, in ms, a node waits for the others' members. */
const SYNC_TIMEOUT = 2000;
/** How long, in ms, it waits before it asks again, if the backplane has failed. */
const SYNC_RETRY_DELAY = 1000;

const idOf = (token: string): string => token.split('.', 1)[0]!;

interface Entry {
  readonly row: MemberRow;
  /** There is none for a member that a closed node has left behind. */
  readonly node: string | undefined;
  /** Set while no node vouches for the member, which then goes unless it is heard of again. */
  stopTimer?: Cancel;
}

export class Replica {
  readonly list = new MemberList();
  readonly #name: string;
  readonly #bus: MessageBus;
  readonly #settings: PeerSettings;
  readonly #onUnused: () => void;
  /** By the member's id. */
  readonly #entries = new Map<string, Entry>();
  /** The tokens that present members have replaced. News of those is out of date. */
  readonly #replaced = new Set<string>();
  /** The ids of this node's members whose changes have not been published. */
  readonly #unpublished = new Set<string>();
  /** The other nodes' questions that have not been answered. */
  #questions: string[] = [];
  readonly #batcher = new Batcher(() => this.#publish());
  #holders = 0;
  #subscribed: Promise<void> = Promise.resolve();
  #question?: { ask: string; tally: Tally } | undefined;
  #synced: Promise<void> = Promise.resolve();
  #stopRetry?: Cancel;

  /** @param onUnused Runs when nobody holds it, and it has no members left to remember. */
  constructor(name: string, bus: MessageBus, settings: PeerSettings, onUnused: () => void) {
    this.#name = name;
    this.#bus = bus;
    this.#settings = settings;
    this.#onUnused = onUnused;
  }

  /** Resolves once the list has the other nodes' members. Rejects while the backplane is down. */
  get synced(): Promise<void> {
    return this.#synced;
  }

  get isHeld(): boolean {
    return this.#holders > 0;
  }

  /** Follows the other nodes until the result is called, which must be once. */
  hold(): Cancel {
    const channel = presenceChannel(this.#name);
    if (this.#holders++ === 0 && !this.#bus.isAlone) {
      this.#subscribed = this.#bus.subscribe(channel);
      this.sync();
    }
    return () => {
      if (--this.#holders > 0) return;
      this.#batcher.flushNow();
      this.#stopAsking();
      if (!this.#bus.isAlone) void this.#bus.unsubscribe(channel);
      this.#removeWhere(({ node }) => node !== undefined);
    };
  }

  /** Adds or changes one of this node's members. */
  put(row: MemberRow): void {
    this.#put({ row, node: this.#bus.node });
    this.#onOwnChange(idOf(row.token));
  }

  remove(row: MemberRow): void {
    this.#remove(idOf(row.token));
    this.#onOwnChange(idOf(row.token));
  }

  ownRows(): MemberRow[] {
    const own = [...this.#entries.values()].filter(({ node }) => node === this.#bus.node);
    return own.map(({ row }) => row);
  }

  /** Tells the others all of this node's members, and asks for theirs. */
  sync(): void {
    if (!this.isHeld) return;
    this.#stopAsking();
    const { node } = this.#bus;
    const question = (this.#question = { ask: nanoid(), tally: new Tally([node]) });
    const { ask, tally } = question;
    const doubted = [...this.#entries.values()].filter((entry) => entry.node !== node);
    const published = this.#subscribed.then(() => {
      if (this.#question !== question) return 0;
      const header = { name: this.#name, ask, isAll: true, rows: this.ownRows() };
      return this.#bus.publish(presenceChannel(this.#name), 'presence', header);
    });
    const answered = tally.wait(published, SYNC_TIMEOUT).then(() => {
      // A node that is slow to answer is still heard later, but only if this one can hear at all.
      if (!tally.has(node)) throw new Error('The backplane does not answer');
      // A node whose last member has left no longer listens, and its word of that may have been lost.
      for (const entry of doubted) this.#expire(entry);
    });
    this.#synced = answered.catch((error: unknown) => {
      if (this.#question !== question) return this.#question && this.#synced;
      this.#stopRetry = startTimer(SYNC_RETRY_DELAY, () => this.sync());
      throw error;
    });
    this.#synced.catch(ignore);
  }

  receive({ from, ask, answers, isAll, rows, left }: Received<'presence'>): void {
    const { ask: ours, tally } = this.#question ?? {};
    if (from !== this.#bus.node) {
      const kept = isAll && new Set(rows.map(({ token }) => token));
      if (kept) this.#removeWhere(({ node, row }) => node === from && !kept.has(row.token));
      for (const row of rows) this.#put({ row, node: from });
      for (const id of left ?? []) this.#remove(id);
      if (ask) this.#questions.push(ask);
      if (ask) this.#batcher.schedule();
    }
    if (ours && (ask === ours || answers?.includes(ours))) tally!.add(from);
  }

  /** Keeps a member of a node that has closed, for as long as its client needs to join again. */
  adopt(row: MemberRow): void {
    const entry = { row, node: undefined };
    this.#put(entry);
    this.#expire(entry);
  }

  onNodeGone(gone: string): void {
    this.#removeWhere(({ node }) => node === gone);
  }

  /** Stops without a word to the others, who keep this node's members for a while. */
  close(): void {
    this.#batcher.flushNow();
    this.#stopAsking();
    this.#holders = -Infinity;
    this.#removeWhere(() => true);
  }

  #stopAsking(): void {
    const question = this.#question;
    this.#question = undefined;
    this.#stopRetry?.();
    question?.tally.fail(new Error('The answer is no longer wanted'));
  }

  #put(entry: Entry): void {
    const { token, user, replaces } = entry.row;
    if (this.#replaced.has(token)) return;
    const id = idOf(token);
    const before = this.#entries.get(id);
    const isSame = before?.row.text === entry.row.text && before.row.types === entry.row.types;
    const state = isSame ? undefined : decodeValue(this.#settings, entry.row);
    before?.stopTimer?.();
    this.#entries.set(id, entry);
    if (!isSame) this.list.set(id, { id, ...(user !== undefined && { user }), state });
    if (!replaces) return;
    this.#replaced.add(replaces);
    if (this.#entries.get(idOf(replaces))?.row.token === replaces) this.#remove(idOf(replaces));
  }

  /** Removes an entry after `GRACE`. Any news of its member replaces the entry, and so calls that off. */
  #expire(entry: Entry): void {
    const id = idOf(entry.row.token);
    if (this.#entries.get(id) !== entry) return;
    entry.stopTimer ??= startTimer(GRACE, () => {
      this.#remove(id);
      this.#checkUse();
    });
  }

  #remove(id: string): void {
    const entry = this.#entries.get(id);
    if (!entry) return;
    entry.stopTimer?.();
    this.#entries.delete(id);
    this.#replaced.delete(entry.row.replaces!);
    this.list.set(id);
  }

  #removeWhere(isGone: (entry: Entry) => boolean): void {
    for (const [id, entry] of this.#entries) if (isGone(entry)) this.#remove(id);
    this.#checkUse();
  }

  #checkUse(): void {
    if (this.#holders === 0 && this.#entries.size === 0) this.#onUnused();
  }

  #onOwnChange(id: string): void {
    if (this.#bus.isAlone || !this.isHeld) return;
    this.#unpublished.add(id);
    this.#batcher.schedule();
  }

  #publish(): void {
    const [ids, answers] = [[...this.#unpublished], this.#questions];
    this.#unpublished.clear();
    this.#questions = [];
    const changes = {
      rows: ids.flatMap((id) => this.#entries.get(id)?.row ?? []),
      left: ids.filter((id) => !this.#entries.has(id)),
    };
    this.#bus.publishOrDrop(presenceChannel(this.#name), 'presence', {
      name: this.#name,
      ...(answers.length > 0 ? { answers, isAll: true, rows: this.ownRows() } : changes),
    });
  }
}
