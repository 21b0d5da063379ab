export interface StreamOptions<Cursor extends string | undefined = string | undefined> {
  /** Ends the loop with the signal's reason, and stops the producer. */
  signal?: AbortSignal;
  /** How many items the producer may send ahead of the reader. By default it starts at 64, and grows. */
  window?: number;
  /**
   * Reads a tracked stream from after this position, which an earlier `stream.cursor` gave. Even
   * `undefined` says that the stream is tracked, and so may be opened again before any answer has come.
   */
  cursor?: Cursor;
  /** Non-standard top-level members for the message. A handler has them as `context.attributes`. */
  attributes?: Record<string, unknown>;
}
