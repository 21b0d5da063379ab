// One list of members, as one node knows it, and the streams that read it there.

import { type Cancel, Deferred } from '../../util/async.js';
import { startPollTimer } from '../../util/timers.js';
import type { PresenceChange, PresenceMember } from './changes.js';

/** Changes are passed on at most this often, in ms, so that a crowd which joins shares each message. */
const BATCH_INTERVAL = 25;

/** For each id that has changed, the member as it is now, or `undefined` if it has left. */
type Changes = Map<string, PresenceMember | undefined>;

/** Runs `flush` soon after it is asked for, and no more than once in `BATCH_INTERVAL`. */
export class Batcher {
  readonly #flush: () => void;
  #flushedAt = -Infinity;
  #stopTimer?: Cancel | undefined;

  constructor(flush: () => void) {
    this.#flush = flush;
  }

  schedule(): void {
    const delay = Math.max(0, this.#flushedAt + BATCH_INTERVAL - performance.now());
    this.#stopTimer ??= startPollTimer(delay, () => this.flushNow());
  }

  /** Does nothing unless a flush is scheduled. */
  flushNow(): void {
    if (!this.#stopTimer) return;
    this.#stopTimer();
    this.#stopTimer = undefined;
    this.#flushedAt = performance.now();
    this.#flush();
  }
}

export class MemberList {
  readonly #members = new Map<string, PresenceMember>();
  readonly #readers = new Set<ListReader>();
  readonly #batcher = new Batcher(() => this.#flush());
  #changes: Changes = new Map();

  get size(): number {
    return this.#members.size;
  }

  toArray(): PresenceMember[] {
    return [...this.#members.values()];
  }

  /** Without a `member`, it removes the id. */
  set(id: string, member?: PresenceMember): void {
    if (member) this.#members.set(id, member);
    else this.#members.delete(id);
    if (this.#readers.size === 0) return;
    this.#changes.set(id, member);
    this.#batcher.schedule();
  }

  /** Its first item comes with the next batch, so that it does not get that batch's members twice. */
  addReader(reader: ListReader): void {
    this.#readers.add(reader);
    this.#batcher.schedule();
  }

  removeReader(reader: ListReader): void {
    this.#readers.delete(reader);
    if (this.#readers.size === 0) this.#batcher.flushNow();
  }

  #flush(): void {
    const changes = this.#changes;
    const item = toItem(changes);
    this.#changes = new Map();
    for (const reader of this.#readers) reader.push(changes, item);
  }
}

/** One stream's place in a list. What it has not read yet is merged, and so is never much more than the list. */
export class ListReader {
  readonly #list: MemberList;
  #unread: Changes | 'all' | undefined;
  #hasStarted = false;
  #hasEnded = false;
  readonly #reads: Deferred<PresenceChange | undefined>[] = [];

  constructor(list: MemberList) {
    this.#list = list;
  }

  /** Resolves to `undefined` after `end`. */
  next(): Promise<PresenceChange | undefined> {
    if (this.#hasEnded || this.#unread) return Promise.resolve(this.#take());
    const read = new Deferred<PresenceChange | undefined>();
    this.#reads.push(read);
    return read.promise;
  }

  /** @param item The same as `changes`. All the readers that keep up share it. */
  push(changes: Changes, item: PresenceChange): void {
    if (!this.#hasStarted) this.#unread = 'all';
    else if (changes.size === 0) return;
    else if (this.#reads.length === 0) this.#merge(changes);
    this.#hasStarted = true;
    this.#reads.shift()?.resolve(this.#take() ?? item);
  }

  end(): void {
    this.#hasEnded = true;
    this.#unread = undefined;
    this.#list.removeReader(this);
    for (const read of this.#reads.splice(0)) read.resolve(undefined);
  }

  #merge(changes: Changes): void {
    const unread = (this.#unread ??= new Map());
    if (unread === 'all') return;
    for (const [id, member] of changes) unread.set(id, member);
    // The ids of those who came and went would pile up.
    if (unread.size > 2 * this.#list.size + changes.size) this.#unread = 'all';
  }

  #take(): PresenceChange | undefined {
    const unread = this.#unread;
    this.#unread = undefined;
    return unread === 'all' ? { all: this.#list.toArray() } : unread && toItem(unread);
  }
}

function toItem(changes: Changes): PresenceChange {
  const changed: PresenceMember[] = [];
  const left: string[] = [];
  for (const [id, member] of changes) {
    if (member) changed.push(member);
    else left.push(id);
  }
  return { changed, left };
}
