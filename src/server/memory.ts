// `maxTotalBytes`: what all the connections of a server may hold together. It has two parts, since
// they are freed in different ways. Calls, items and unsent data go when handlers finish and clients
// read, so a connection that must not add to them simply waits. A message that is half read goes only
// if it is read to its end, so it needs room for all of it. That second part is in intake.ts.

import type { AccountHolder, MemoryAccount } from '../dispatch/options.js';
import type { Session } from '../peer/session.js';
import { forecast } from '../protocol/codec/measure.js';
import { type CloseInfo, overloaded } from '../transport/close-codes.js';
import type { Transport } from '../transport/transport.js';
import type { Cancel } from '../util/async.js';
import type { Frame } from '../util/bytes.js';
import { startInterval } from '../util/timers.js';
import type { Turns } from '../util/turns.js';

/** The share of `maxTotalBytes` that is for calls, items and unsent data. */
const WORK_SHARE = 5 / 8;
/** Connections that hold much stop at this share of that, and leave the rest to those that hold little. */
const HEAVY_SHARE = 3 / 4;
/** A connection is light while it holds less than its part of an eighth, within these bounds. */
const MIN_LIGHT_BYTES = 0x4000;
const MAX_LIGHT_BYTES = 0x40000;
/** It may take this many times as much with one message. */
const LIGHT_BURST = 4;
/** A message that takes no more than this is parsed before we know whether it is a call. */
const SMALL_MESSAGE_BYTES = 0xc000;

/** How often, in ms, send buffers are looked at while any is notably full. They shrink with no event. */
const TICK = 50;
/** A sender that is held back hears from us once in this many ticks, or its heartbeat would give up. */
const TICKS_PER_KEEPALIVE = 5;
/** While others wait, a heavy client that has read nothing for this many ticks is closed. */
const MAX_STALLED_TICKS = 200;
/** After this many keepalives with nothing freed, a sender's cancels may be behind its held calls. */
const KEEPALIVES_PER_STALL = 4;

/** The connection that an account's memory is held for. */
export interface AccountConnection {
  readonly session: Session | undefined;
  readonly transport: Transport;
  /** Lets its reader ask again. */
  resumeReading(): void;
}

/** Decides which of a server's connections may take more memory for their calls, and which wait. */
export class MemoryBudget {
  readonly overLimit: CloseInfo;
  readonly #maxTotalBytes: number;
  readonly #limit: number;
  readonly #turns: Turns;
  #total = 0;
  /** How many accounts hold anything. */
  #holders = 0;
  /** The accounts that have been told no, each with the bytes that it wanted. */
  readonly #waiting = new Map<Account, number>();
  readonly #unsent = new Set<Account>();
  /**
   * If all that hold memory were waiting for more, say for a reply that lies behind a large call,
   * nothing would ever be freed. So one account at a time is bounded by its own limits alone, and is
   * left out of the total until that has room for it again.
   */
  #overdraft: Account | undefined;
  #isWakeDue = false;
  #ticks = 0;
  #stopTicking?: Cancel | undefined;

  constructor(maxTotalBytes: number, turns: Turns) {
    this.overLimit = overloaded(`Over maxTotalBytes (${maxTotalBytes})`);
    this.#maxTotalBytes = maxTotalBytes;
    this.#limit = maxTotalBytes * WORK_SHARE;
    this.#turns = turns;
  }

  openAccount(holder: AccountHolder): Account {
    return new Account(this, holder);
  }

  /** Whether the connections hold more than all of `maxTotalBytes`, `times` over, beside the overdraft. */
  isExceeded(times = 1): boolean {
    return this.#total - (this.#overdraft?.bytes ?? 0) > this.#maxTotalBytes * times;
  }

  /** How much a light connection holds at most. */
  get lightBytes(): number {
    const share = this.#limit / 8 / this.#holders;
    return Math.min(MAX_LIGHT_BYTES, Math.max(MIN_LIGHT_BYTES, share));
  }

  /** How much unsent data closes a connection at once, when there is far too much in all. */
  get maxUnsentBytes(): number {
    return this.#maxTotalBytes / 16;
  }

  hasOverdraft(account: Account): boolean {
    return this.#overdraft === account;
  }

  /** Whether anybody may take `bytes` more. */
  hasPlenty(bytes: number): boolean {
    return this.#total + bytes <= this.#limit * HEAVY_SHARE;
  }

  /** Whether `account` may take `bytes` more. */
  fits(account: Account, bytes: number): boolean {
    if (this.hasPlenty(bytes)) return true;
    // No share need be kept for others while they hold next to nothing.
    const isAlone = this.#total - account.bytes <= MIN_LIGHT_BYTES;
    if (isAlone && this.#total + bytes <= this.#maxTotalBytes) return true;
    const { lightBytes } = this;
    if (account.bytes <= lightBytes && bytes <= lightBytes * LIGHT_BURST) return true;
    const total = this.#total - (this.#overdraft === account ? 0 : (this.#overdraft?.bytes ?? 0));
    const isHeavy = account.bytes > Math.max(MAX_LIGHT_BYTES, total / this.#holders / 2);
    return total + bytes <= this.#limit * (isHeavy ? HEAVY_SHARE : 1);
  }

  /** Has `account.resume` called once it could take `bytes` more. */
  wait(account: Account, bytes: number): void {
    const isNew = !this.#waiting.has(account);
    this.#waiting.set(account, bytes);
    this.#startTicking();
    if (isNew && !this.#overdraft) this.#scheduleWake();
  }

  /** Call it when an account's `bytes` have changed. */
  onChange(before: number, after: number): void {
    this.#total += after - before;
    if (before === 0) this.#holders++;
    if (after === 0) this.#holders--;
    if (after > before) return;
    this.#settleOverdraft();
    if (this.#waiting.size > 0) this.#scheduleWake();
  }

  watchUnsent(account: Account): void {
    this.#unsent.add(account);
    this.#startTicking();
  }

  /** Call it once every connection has closed. */
  close(): void {
    this.#waiting.clear();
    this.#unsent.clear();
    this.#tick();
  }

  #scheduleWake(): void {
    if (this.#isWakeDue) return;
    this.#isWakeDue = true;
    this.#turns.wait(() => {
      this.#isWakeDue = false;
      this.#wake();
    }, 0);
  }

  /** Only this ends an overdraft. If it ended while unpaid, each newcomer could take another. */
  #settleOverdraft(): void {
    const holder = this.#overdraft;
    if (holder && (this.#total <= this.#limit || holder.bytes <= this.lightBytes))
      this.#overdraft = undefined;
  }

  /** Lets the waiting accounts go on, lightest first, as far as there is room. */
  #wake(): void {
    this.#settleOverdraft();
    let promised = 0;
    for (const [account, bytes] of [...this.#waiting].sort(([a], [b]) => a.bytes - b.bytes)) {
      if (this.fits(account, promised + bytes) || (bytes === 0 && this.fits(account, 0)))
        promised += bytes;
      else if (account === this.#overdraft) {
        if (!account.needsOverdraft) continue;
      } else if (!this.#overdraft && promised === 0 && account.needsOverdraft)
        this.#overdraft = account;
      else continue;
      this.#waiting.delete(account);
      account.resume();
    }
  }

  #startTicking(): void {
    this.#stopTicking ??= startInterval(TICK, () => this.#tick());
  }

  #tick(): void {
    const isTight = this.#waiting.size > 0 || this.#total > this.#limit;
    for (const account of this.#unsent) {
      const stalledTicks = account.pollUnsent();
      if (stalledTicks === undefined) this.#unsent.delete(account);
      else if (isTight && stalledTicks >= MAX_STALLED_TICKS && account.bytes > this.lightBytes)
        account.evict();
    }
    // Nobody else can have the overdraft until this one has been paid back.
    if (this.#waiting.size > 0 && this.#overdraft?.pollStreams() === MAX_STALLED_TICKS)
      this.#overdraft.evict();
    if (++this.#ticks % TICKS_PER_KEEPALIVE === 0) {
      for (const account of this.#waiting.keys()) account.keepAlive();
      // A wait for input may have begun, and with it a need for the overdraft.
      this.#wake();
    }
    if (this.#waiting.size + this.#unsent.size > 0) return;
    this.#settleOverdraft();
    this.#stopTicking?.();
    this.#stopTicking = undefined;
  }
}

/** What one session, or one HTTP connection, holds. It lasts until its last handler has returned. */
export class Account implements MemoryAccount {
  readonly #budget: MemoryBudget;
  readonly #holder: AccountHolder;
  #connection?: AccountConnection;
  #bytes = 0;
  #unsentBytes = 0;
  #leftovers?: { total: number; readonly byStream: WeakMap<object, number> } | undefined;
  /** What the socket said at the last poll, and for how many polls that has shown no progress. */
  #sending?:
    { unsent: number; buffered: number; writing: number; stalledTicks: number } | undefined;
  /** Set from when a call has been told to wait, until `resume`. */
  #isBlocked = false;
  /** How many keepalives its held sender has been sent since it last freed anything. */
  #keepAlives = 0;
  /** For how many polls its streams have waited for their reader, with nothing freed. */
  #unreadTicks = 0;

  constructor(budget: MemoryBudget, holder: AccountHolder) {
    this.#budget = budget;
    this.#holder = holder;
  }

  get bytes(): number {
    return this.#bytes;
  }

  get isOverdrawn(): boolean {
    return this.#budget.isExceeded(2) && this.#bytes > this.#budget.lightBytes;
  }

  /** Whether only more memory can let it go on, and so free what it has. */
  get needsOverdraft(): boolean {
    return this.#hasLittleUnderWay || (this.#isReaderHeld && this.#expectsInput);
  }

  /** A session that is resumed has one connection after another. */
  connect(connection: AccountConnection): void {
    this.#connection = connection;
  }

  update(): void {
    const before = this.#bytes;
    // Their reader may have gone without a word, and then only this would free them.
    if (this.#leftovers && this.#holder.runningBytes === 0) this.#leftovers = undefined;
    const after = (this.#bytes =
      this.#holder.totalBytes + this.#unsentBytes + (this.#leftovers?.total ?? 0));
    if (after < before) this.#keepAlives = this.#unreadTicks = 0;
    if (after !== before) this.#budget.onChange(before, after);
  }

  setLeftover(stream: object, bytes: number): void {
    if (bytes === 0 && !this.#leftovers) return;
    const leftovers = (this.#leftovers ??= { total: 0, byStream: new WeakMap() });
    leftovers.total += bytes - (leftovers.byStream.get(stream) ?? 0);
    leftovers.byStream.set(stream, bytes);
    this.update();
  }

  onUnsent(): void {
    const budget = this.#budget;
    // A handler's result cannot be foreseen, so many that end at once may give far too much.
    if (this.#unsentBytes > budget.maxUnsentBytes && budget.isExceeded(2)) this.evict();
    this.#readUnsent();
    if (this.#unsentBytes > 0) budget.watchUnsent(this);
  }

  hasRoomFor(bytes: number): boolean {
    return this.#budget.fits(this, bytes);
  }

  /** The call's message has been parsed, so it takes its memory whether it starts or not. */
  mayStart(): boolean {
    const budget = this.#budget;
    if (budget.fits(this, 0) || (budget.hasOverdraft(this) && this.#hasLittleUnderWay)) return true;
    this.#isBlocked = true;
    budget.wait(this, 0);
    return false;
  }

  /** Whether a message may be parsed. */
  mayDeliver(frame: Frame): boolean {
    if (!this.#isBlocked && this.#budget.hasPlenty(frame.length)) return true;
    // A longer one is heavy whatever it holds. A shorter one must not pass for light, and then grow.
    const bytes = frame.length > MAX_LIGHT_BYTES * LIGHT_BURST ? frame.length : forecast(frame);
    return this.mayTake(bytes > SMALL_MESSAGE_BYTES ? bytes : 0);
  }

  /**
   * Whether there is room for a message. A small one, for which `bytes` is 0, may be a reply or an ack
   * that frees memory, so those come until one of them is a call that has to wait, or until much has
   * come that nothing has taken yet, as a stream's items do.
   */
  mayTake(bytes: number): boolean {
    const budget = this.#budget;
    const idleBytes = this.#holder.totalBytes - this.#holder.runningBytes;
    if (bytes === 0 && !this.#isBlocked && idleBytes <= budget.lightBytes) return true;
    if (!this.#isBlocked && budget.fits(this, bytes)) return true;
    if (this.hasOverdraft && (this.#expectsInput || (this.#hasLittleUnderWay && !this.#isBlocked)))
      return true;
    budget.wait(this, this.#isBlocked ? 0 : bytes);
    return false;
  }

  get hasOverdraft(): boolean {
    return this.#budget.hasOverdraft(this);
  }

  resume(): void {
    this.#isBlocked = false;
    this.#holder.startWaiting();
    this.#connection?.resumeReading();
  }

  keepAlive(): void {
    if (!this.#isReaderHeld) return;
    this.#keepAlives++;
    this.#connection!.session?.keepAlive();
  }

  evict(): void {
    void this.#connection?.transport.close(this.#budget.overLimit);
  }

  /** Returns for how many polls the client has read nothing, or `undefined` if nothing is unsent. */
  pollUnsent(): number | undefined {
    this.#readUnsent();
    if (this.#unsentBytes === 0) return (this.#sending = undefined);
    const { buffered, writing, paused } = this.#connection!.transport.counters;
    const last = this.#sending;
    const unsent = this.#unsentBytes;
    // With resume, what has left counts until its ack is read, which we may be holding back ourselves.
    const isMoving =
      !last ||
      unsent < last.unsent ||
      buffered < last.buffered ||
      writing !== last.writing ||
      (buffered === 0 && paused);
    this.#sending = {
      unsent,
      buffered,
      writing,
      stalledTicks: isMoving ? 0 : last.stalledTicks + 1,
    };
    return this.#sending.stalledTicks;
  }

  /**
   * Returns for how many polls the client has left its streams unread. That is its own doing only if
   * it has the overdraft: otherwise its credit may be in a socket that we have stopped reading.
   */
  pollStreams(): number {
    const isUnread = this.#connection?.session?.backPressure.hasUnreadStreams();
    return (this.#unreadTicks = isUnread ? this.#unreadTicks + 1 : 0);
  }

  #readUnsent(): void {
    const session = this.#connection?.session;
    // What is kept for a client that is away is bounded by `resume.maxTotalBytes`.
    this.#unsentBytes = session?.writable ? session.buffered : 0;
    this.update();
  }

  get #hasLittleUnderWay(): boolean {
    return this.#holder.runningBytes + this.#unsentBytes <= MAX_LIGHT_BYTES;
  }

  get #isReaderHeld(): boolean {
    return !!this.#connection?.transport.counters.paused;
  }

  get #expectsInput(): boolean {
    const session = this.#connection?.session;
    if (!session) return false;
    const mayBeCancelled =
      this.#keepAlives >= KEEPALIVES_PER_STALL && session.inbox.scheduler.hasRequests;
    return mayBeCancelled || session.backPressure.expectsInput;
  }
}
