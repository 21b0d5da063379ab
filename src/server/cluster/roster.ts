import type { Cancel } from '../../util/async.js';
import { nextTurn, startInterval, waitAtMost } from '../../util/timers.js';
import { EVERYONE, type MessageBus } from './message-bus.js';

/** How often, in ms, a node tells the others that it is alive. */
const BEAT_INTERVAL = 2000;
/** A node is taken for dead after more silent intervals than this, so after six to eight seconds. */
const MAX_SILENT_BEATS = 3;
/** After this many ms unheard, a node may have been taken for dead. It errs on the short side. */
const LONG_ABSENCE = (MAX_SILENT_BEATS - 0.5) * BEAT_INTERVAL;
/** How long, in ms, a backplane that does not answer may put off a node's leaving. */
const MAX_LEAVE_WAIT = 500;

export interface RosterListener {
  /** A node has closed all its connections, and said so. */
  onLeave?(node: string): void;
  /** A node has left, or has long been silent. It may be called again for the same node. */
  onGone?(node: string): void;
  /** The backplane works, but messages from a node, or to this one, may have been lost. */
  onLoss?(node: string): void;
  /** The backplane works again, after so long that the others may have taken this node for dead. */
  onReturn?(node: string): void;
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
  /** The bus's count of failures, at this node's last beat. */
  #failures = 0;
  /** When this node last heard its own beat. */
  #heardAt = 0;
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
    this.#heardAt = performance.now();
    this.expect(this.#bus.node);
    this.#stopBeating = startInterval(BEAT_INTERVAL, () => {
      this.#countSilence();
      this.#beat();
    });
    this.#beat();
  }

  /** Expects beats from a node that has been heard in some other way, so that its death is noticed. */
  expect(node: string): void {
    if (!this.#nodes.has(node)) this.#nodes.set(node, { beat: 0, silentBeats: 0 });
  }

  async close(): Promise<void> {
    const stopBeating = this.#stopBeating;
    this.#stopBeating = undefined;
    this.#beats = Infinity;
    if (!stopBeating) return;
    stopBeating();
    // A node that the backplane has counted must answer, so it stops being counted while it still can.
    await waitAtMost(MAX_LEAVE_WAIT, this.#bus.unsubscribe(EVERYONE));
    await new Promise<void>(nextTurn);
    this.#bus.publishOrDrop(EVERYONE, 'beat', { beat: null });
  }

  #countSilence(): void {
    const isCutOff = this.#nodes.get(this.#bus.node)!.silentBeats > 0;
    for (const [node, liveness] of this.#nodes) {
      if (++liveness.silentBeats <= MAX_SILENT_BEATS || node === this.#bus.node) continue;
      // A node that cannot even hear itself knows nothing of the others, and must go on expecting them.
      if (!isCutOff) this.#nodes.delete(node);
      this.#tell('onGone', node);
    }
  }

  #beat(): void {
    // A failure may have lost messages and no beat. Skipping a number tells every node of that.
    if (this.#failures !== this.#bus.failures) this.#beats++;
    this.#failures = this.#bus.failures;
    this.#bus.publishOrDrop(EVERYONE, 'beat', { beat: ++this.#beats });
  }

  #onBeat(node: string, beat: number | null): void {
    if (beat === null) {
      this.#nodes.delete(node);
      this.#tell('onLeave', node);
      return this.#tell('onGone', node);
    }
    const hasGap = beat > (this.#nodes.get(node)?.beat ?? 0) + 1;
    this.#nodes.set(node, { beat, silentBeats: 0 });
    if (node === this.#bus.node) this.#onOwnBeat(hasGap);
    // A new node should know the others before it gives its first order.
    else if (beat === 1) this.#beat();
    if (hasGap) this.#tell('onLoss', node);
  }

  #onOwnBeat(hasGap: boolean): void {
    // By the clock, since a process that was frozen has counted no beats.
    const absence = performance.now() - this.#heardAt;
    this.#heardAt += absence;
    if (!hasGap || absence < LONG_ABSENCE) return;
    // The backplane may have been down for all, and the others need their time to come back.
    for (const liveness of this.#nodes.values()) liveness.silentBeats = 0;
    this.#tell('onReturn', this.#bus.node);
  }

  #tell(event: keyof RosterListener, node: string): void {
    for (const listener of this.#listeners) listener[event]?.(node);
  }
}
