import type { Cancel } from '../../util/async.js';
import { startInterval } from '../../util/timers.js';
import { EVERYONE, type MessageBus } from './message-bus.js';

/** How often, in ms, a node tells the others that it is alive. */
const BEAT_INTERVAL = 2000;
/** A node is taken for dead after more silent intervals than this, so after six to eight seconds. */
const MAX_SILENT_BEATS = 3;

export interface RosterListener {
  /** A node has closed all its connections, and said so. */
  onLeave?(node: string): void;
  /** A node has left, or is taken for dead. */
  onGone?(node: string): void;
  /** The backplane works, but messages to or from this node may have been lost. */
  onLoss?(): void;
  /** The backplane works again, after so long that the others may have taken this node for dead. */
  onReturn?(): void;
}

interface Liveness {
  /** The number of its last beat. */
  beat: number;
  silentBeats: number;
}

/**
 * Knows which nodes are alive, this one included, from numbered beats that each sends to all. A
 * backplane keeps nothing, and counts only the nodes that are connected to it at that moment.
 */
export class Roster {
  readonly #bus: MessageBus;
  readonly #nodes = new Map<string, Liveness>();
  readonly #listeners: RosterListener[] = [];
  #beats = 0;
  /** The bus's count of failures, when this node last heard itself. */
  #failures = 0;
  #stopBeating?: Cancel | undefined;

  constructor(bus: MessageBus) {
    this.#bus = bus;
    bus.on('beat', (header) => {
      if (this.#stopBeating && !bus.isForeign(header)) this.#onBeat(header.from, header.beat);
    });
  }

  get nodes(): Iterable<string> {
    return this.#nodes.keys();
  }

  watch(listener: RosterListener): void {
    this.#listeners.push(listener);
  }

  /** Only a node that has users or presence takes part. Calling it again does nothing. */
  start(): void {
    if (this.#beats > 0 || this.#bus.isAlone) return;
    this.#failures = this.#bus.failures;
    this.#stopBeating = startInterval(BEAT_INTERVAL, () => this.#beat());
    this.#beat();
  }

  /** Expects beats from a node that has been heard in some other way, so that its death is noticed. */
  expect(node: string): void {
    if (!this.#nodes.has(node)) this.#nodes.set(node, { beat: 0, silentBeats: 0 });
  }

  close(): void {
    if (this.#stopBeating) this.#bus.publishOrDrop(EVERYONE, 'beat', { beat: null });
    this.#stopBeating?.();
    this.#stopBeating = undefined;
    this.#beats = Infinity;
  }

  #beat(): void {
    for (const [node, liveness] of this.#nodes) {
      if (++liveness.silentBeats > MAX_SILENT_BEATS) this.#remove(node);
    }
    this.#bus.publishOrDrop(EVERYONE, 'beat', { beat: ++this.#beats });
  }

  #onBeat(node: string, beat: number | null): void {
    if (beat === null) {
      for (const listener of this.#listeners) listener.onLeave?.(node);
      return this.#remove(node);
    }
    const missed = beat - 1 - (this.#nodes.get(node)?.beat ?? 0);
    this.#nodes.set(node, { beat, silentBeats: 0 });
    const isOwn = node === this.#bus.node;
    const hasFailed = isOwn && this.#failures !== this.#bus.failures;
    if (isOwn) this.#failures = this.#bus.failures;
    for (const listener of this.#listeners) {
      if (missed > 0 || hasFailed) listener.onLoss?.();
      if (isOwn && missed >= MAX_SILENT_BEATS - 1) listener.onReturn?.();
    }
  }

  #remove(node: string): void {
    this.#nodes.delete(node);
    if (node === this.#bus.node) return;
    for (const listener of this.#listeners) listener.onGone?.(node);
  }
}
