// A source that is read "from now", such as a topic, has a position before it has an item. The
// stream's reader needs that, or a cut before the first item would lose what came meanwhile. The
// position cannot be yielded, since the handler's own loop would then see it. So the source looks
// for the stream that it is read for, and tells that.

import type { Tracked } from '../protocol/tracked.js';
import type { Cancel } from '../util/async.js';

/**
 * The sending end of a stream, as a source sees it.
 *
 * @crossBuild A server's topic may be read for a peer of dist/browser.
 */
export interface StreamStart {
  /** The cursor that the stream was opened with. */
  readonly cursor: string | undefined;
  onPosition(cursor: string): void;
  /** A source begins with a snapshot, so nothing that came before is missed. */
  onSnapshot(): void;
  /**
   * A source is being read from now. If the stream has run before, and was lost with no position,
   * what came between the two runs is missing, and so the stream must not pass the source on.
   *
   * @param isFromSource Tells the source's items, the first of which fails the stream.
   * @param failAfter When, in ms, it fails anyway if it still has no item or position.
   */
  onReadFromNow(isFromSource: (item: Tracked<unknown>) => boolean, failAfter: number): void;
}

/** How long, in ms, a stream has to show that a read which may be its own is another's. */
const DOUBT_TIME = 1000;

/** Registered, since a program may load both the ESM and the CommonJS build. */
const STREAM_OF_SIGNAL = /* @__PURE__ */ Symbol.for('wirepeer.stream');

type LinkedSignal = AbortSignal & { [STREAM_OF_SIGNAL]?: StreamStart };

/** Lets a source find `stream` by its `context.signal`, even after the handler has awaited. */
export function linkSignal(signal: LinkedSignal, stream: StreamStart): void {
  Object.defineProperty(signal, STREAM_OF_SIGNAL, { value: stream, configurable: true });
}

/** Finds the streams of one server for its topics. */
export class StreamFinder {
  /** The stream whose handler, or whose iterator's `next`, is on the stack. */
  #running: StreamStart | undefined;
  /** The streams that run again after being lost with no position, until they have one. */
  readonly #repeats = new Set<StreamStart>();

  /** Runs `action`, and lets a source that is made or read meanwhile find `stream`. */
  run<T>(stream: StreamStart, action: () => T): T {
    const outer = this.#running;
    this.#running = stream;
    try {
      return action();
    } finally {
      this.#running = outer;
    }
  }

  /** Call the result when the stream has a position or an item, or has ended. */
  addRepeat(stream: StreamStart): Cancel {
    this.#repeats.add(stream);
    return () => this.#repeats.delete(stream);
  }

  /** It finds none for a handler that has awaited, and that passes on no signal or another one. */
  find(signal: LinkedSignal | undefined): StreamStart | undefined {
    return signal?.[STREAM_OF_SIGNAL] ?? this.#running;
  }

  /**
   * Tells of a read from now. One that has found no `stream` may be for any of the repeats.
   *
   * @param mayBeTool Whether the handler may use it only to be woken, and have cursors of its own.
   */
  onReadFromNow(
    stream: StreamStart | undefined,
    isFromSource: (item: Tracked<unknown>) => boolean,
    mayBeTool: boolean,
  ): void {
    const failAfter = mayBeTool ? Infinity : stream ? 0 : DOUBT_TIME;
    for (const each of stream ? [stream] : this.#repeats)
      each.onReadFromNow(isFromSource, failAfter);
  }
}
