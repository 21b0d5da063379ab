// Keeps one node's messages in order across the shards of a cluster. Redis orders those of one shard
// only, so a room's notification could otherwise overtake an earlier one to a peer or another room.
//
// The sender numbers its messages. A receiver hears only some of them, so a gap in the numbers tells
// it nothing, and it has to find out whether an earlier message is still on its way to it:
//
// - One that Redis had acknowledged is already in a socket of the receiver. A ping to each shard
//   comes back behind it.
// - The channels of the others are listed in the message. The receiver waits for those that it has.

import { createHash } from 'node:crypto';
import { nanoid } from 'nanoid';
import { type Cancel, Deferred, ignore } from '../util/async.js';
import { byteLength, MIB } from '../util/bytes.js';
import { Queue } from '../util/collections.js';
import { startTimer } from '../util/timers.js';

/** Each message lists the channels that have unacknowledged ones, so the sender waits at this many. */
const MAX_OPEN_CHANNELS = 32;
/** The least time, in ms, between two rounds of pings. It bounds what a busy node costs each shard. */
const PING_INTERVAL = 4;
/** How long, in ms, a message waits for an earlier one. After that long, a shard counts as down. */
const MAX_WAIT = 5000;
/** The same for a new subscription, which may have begun just too late for the earlier message. */
const MIN_WAIT = 1000;
/** How long, in ms, a silent sender is remembered. Its next message may name one that has come. */
const SENDER_LIFETIME = 60_000;
/** Past this, the messages that wait are delivered as they are. */
const MAX_HELD_BYTES = 64 * MIB;
const MESSAGE_OVERHEAD = 512;

/** `#sender number acknowledged digest:distance,…`, and then the message on a new line. */
const STAMP = /^#([\w-]+) (\d+) (\d+) ([\w:,-]*)\n/;

/** Stands for a channel, whose name may be long. */
const digestOf = (channel: string): string =>
  createHash('sha1').update(channel).digest('base64url').slice(0, 8);

type Publish = (channel: string, message: string) => Promise<number>;

/** Numbers the messages of one link. Their promises settle in the order of the calls. */
export class Sequencer {
  readonly #publish: Publish;
  readonly #id = nanoid(8);
  readonly #waiting = new Queue<[channel: string, message: string, reply: Deferred<number>]>();
  /** The number of the last message on each channel that is not yet acknowledged, by its digest. */
  readonly #open = new Map<string, number>();
  #sent = 0;
  /** Redis has answered every message up to this number. */
  #acknowledged = 0;
  #lastAnswer: Promise<void> = Promise.resolve();

  constructor(publish: Publish) {
    this.#publish = publish;
  }

  publish(channel: string, message: string): Promise<number> {
    const reply = new Deferred<number>();
    this.#waiting.push([channel, message, reply]);
    this.#sendWaiting();
    return reply.promise;
  }

  #sendWaiting(): void {
    while (this.#waiting.size > 0 && this.#open.size < MAX_OPEN_CHANNELS) {
      const [channel, message, reply] = this.#waiting.shift()!;
      const [digest, number] = [digestOf(channel), ++this.#sent];
      const earlier = [...this.#open].map(([other, last]) => `${other}:${number - last}`);
      const stamp = `#${this.#id} ${number} ${this.#acknowledged} ${earlier.join()}\n`;
      const published = this.#publish(channel, stamp + message);
      this.#open.set(digest, number);
      this.#lastAnswer = Promise.allSettled([this.#lastAnswer, published]).then(() => {
        this.#acknowledged = number;
        if (this.#open.get(digest) === number) this.#open.delete(digest);
        published.then(reply.resolve, reply.reject);
        this.#sendWaiting();
      });
    }
  }
}

interface Held {
  readonly channel: string;
  readonly message: string;
  readonly bytes: number;
  readonly number: number;
  readonly acknowledged: number;
  /** The stamp's list of the channels that had unacknowledged messages. */
  readonly earlier: string;
  readonly arrivedAt: number;
  /** Whether every shard has answered a ping that was sent after it arrived. */
  isPinged: boolean;
}

interface Sender {
  /** No message up to this number is waited for. */
  floor: number;
  /** The last number that was delivered. One that comes after its turn is dropped. */
  delivered: number;
  /** The last number that was delivered although an earlier message was still expected. */
  forced: number;
  heardAt: number;
  /** In the order of their numbers. */
  readonly held: Held[];
}

interface ResequencerHost {
  /** Resolves once all that the shards have sent to this node so far has been received. */
  ping(): Promise<unknown>;
  deliver(channel: string, message: string): void;
  /** Says that messages were dropped because they came too late. It is called at most once a tick. */
  onLoss(): void;
}

/** Delivers each sender's messages in the order of their numbers, each at most once. */
export class Resequencer {
  readonly #host: ResequencerHost;
  readonly #senders = new Map<string, Sender>();
  /** When each subscription began, by the digest of its channel. */
  readonly #subscriptions = new Map<string, number>();
  /** The messages that wait for the next round of pings. */
  #unpinged: [Sender, Held][] = [];
  #heldBytes = 0;
  #hasLost = false;
  #isPinging = false;
  #stopPause?: Cancel | undefined;

  constructor(host: ResequencerHost) {
    this.#host = host;
  }

  /** Call it before the channel's first message can come. */
  add(channel: string): void {
    this.#subscriptions.set(digestOf(channel), performance.now());
  }

  delete(channel: string): void {
    this.#subscriptions.delete(digestOf(channel));
  }

  receive(channel: string, text: string): void {
    const stamp = STAMP.exec(text);
    // The script that stores topics publishes with no stamp, and its readers need no order.
    if (!stamp) return this.#host.deliver(channel, text);
    const [{ length }, id, number, acknowledged, earlier] = stamp as string[] as Stamp;
    const sender = this.#senders.get(id) ?? {
      floor: 0,
      delivered: 0,
      forced: 0,
      heardAt: 0,
      held: [],
    };
    this.#senders.set(id, sender);
    sender.heardAt = performance.now();
    const entry: Held = {
      channel,
      message: text.slice(length),
      bytes: byteLength(text) + MESSAGE_OVERHEAD,
      number: Number(number),
      acknowledged: Number(acknowledged),
      earlier,
      arrivedAt: sender.heardAt,
      isPinged: false,
    };
    const { held } = sender;
    let at = held.length;
    while (at > 0 && held[at - 1]!.number > entry.number) at--;
    held.splice(at, 0, entry);
    this.#heldBytes += entry.bytes;
    this.#release(sender);
    if (entry.number <= sender.floor) return;
    this.#unpinged.push([sender, entry]);
    this.#ping();
  }

  /** Call it now and then. It ends the waits that have lasted too long, and forgets idle senders. */
  tick(): void {
    for (const [id, sender] of this.#senders) {
      this.#release(sender);
      if (performance.now() - sender.heardAt > SENDER_LIFETIME) this.#senders.delete(id);
    }
    if (this.#hasLost) this.#host.onLoss();
    this.#hasLost = false;
  }

  /** Drops what it holds. */
  close(): void {
    for (const { held } of this.#senders.values()) held.length = 0;
    this.#unpinged = [];
    this.#stopPause?.();
  }

  #release(sender: Sender): void {
    let count = 0;
    for (const entry of sender.held) {
      const deadline = this.#deadlineOf(entry, sender.floor);
      if (deadline !== undefined) {
        if (performance.now() < deadline && this.#heldBytes <= MAX_HELD_BYTES) break;
        sender.forced = entry.number;
      }
      sender.floor = Math.max(sender.floor, entry.number);
      this.#heldBytes -= entry.bytes;
      count++;
    }
    for (const { channel, message, number } of sender.held.splice(0, count)) {
      if (number > sender.delivered) {
        sender.delivered = number;
        this.#host.deliver(channel, message);
      } else {
        // If nothing gave up on it, it is a copy, or was sent before its channel was subscribed to.
        this.#hasLost ||= number < sender.forced;
      }
    }
  }

  /** Until when a message waits for earlier ones, or `undefined` if it is next. */
  #deadlineOf({ number, isPinged, earlier, arrivedAt }: Held, floor: number): number | undefined {
    if (number <= floor + 1) return undefined;
    if (!isPinged) return Infinity;
    let wait = 0;
    for (const item of earlier.split(',')) {
      const [digest, distance] = item.split(':');
      const since = this.#subscriptions.get(digest!);
      if (since === undefined || number - Number(distance) <= floor) continue;
      wait = Math.max(wait, arrivedAt - since > MAX_WAIT ? MAX_WAIT : MIN_WAIT);
    }
    return wait > 0 ? arrivedAt + wait : undefined;
  }

  #ping(): void {
    if (this.#isPinging || this.#stopPause || this.#unpinged.length === 0) return;
    const round = this.#unpinged;
    this.#unpinged = [];
    this.#isPinging = true;
    this.#stopPause = startTimer(PING_INTERVAL, () => {
      this.#stopPause = undefined;
      this.#ping();
    });
    const onAnswered = (): void => {
      this.#isPinging = false;
      for (const [sender, entry] of round) {
        entry.isPinged = true;
        sender.floor = Math.max(sender.floor, entry.acknowledged);
      }
      for (const sender of new Set(round.map(([sender]) => sender))) this.#release(sender);
      this.#ping();
    };
    this.#host.ping().then(onAnswered, ignore);
  }
}

type Stamp = [whole: string, id: string, number: string, acknowledged: string, earlier: string];
