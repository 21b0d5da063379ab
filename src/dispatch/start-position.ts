// A source that is read "from now", such as a topic, has a position before it has an item. The
// stream's reader needs that, or a cut before the first item would lose what came meanwhile. It
// cannot be yielded, since the handler's own loop would then see it, so it is passed on here.

/** The sending end of a stream, as a source sees it. */
export interface PositionListener {
  /** The cursor that the stream was opened with. */
  readonly cursor: string | undefined;
  onPosition(cursor: string): void;
}

const bySignal = new WeakMap<AbortSignal, PositionListener>();

/** The stream whose handler, or whose iterator's `next`, is on the stack. */
let current: PositionListener | undefined;

/** Lets a source find `stream` by its `context.signal`, even after the handler has awaited. */
export function linkSignal(signal: AbortSignal, stream: PositionListener): void {
  bySignal.set(signal, stream);
}

/** Runs `action`, and lets a source that is made or read meanwhile find `stream`. */
export function runInStream<T>(stream: PositionListener, action: () => T): T {
  const outer = current;
  current = stream;
  try {
    return action();
  } finally {
    current = outer;
  }
}

/**
 * Finds the stream whose own cursor was given as `after`. A source asks when it is made, and again in
 * its first `next()`. One that was given no `after` at all is only a tool of the handler, whose
 * cursors are of another kind.
 */
export function findPositionListener(options: {
  after?: string | undefined;
  signal?: AbortSignal | undefined;
}): PositionListener | undefined {
  const stream = (options.signal && bySignal.get(options.signal)) ?? current;
  // A handler whose cursor has expired may start afresh, with `after: undefined`.
  const isForStream = options.after === undefined || options.after === stream?.cursor;
  return 'after' in options && isForStream ? stream : undefined;
}
