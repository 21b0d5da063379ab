import type { Reply } from '../dispatch/call.js';
import type { FrameDispatcher } from '../dispatch/dispatcher.js';
import type { ParsedFrame } from '../protocol/codec/decoder.js';
import { joinBatch } from '../protocol/codec/encoder.js';
import { limitError, limitViolation } from '../protocol/limits.js';
import { textSize } from '../util/bytes.js';
import type { JsonObject } from '../util/objects.js';

// The frames whose responses leave together: a batch, and the body of a POST.

/** Dispatches the entries of a batch, which may be calls, responses or a mix, and replies once. */
export function receiveBatch(dispatcher: FrameDispatcher, batch: ParsedFrame, reply: Reply): void {
  const { limits } = dispatcher.settings;
  const { requests } = dispatcher;
  const entries = batch.value as JsonObject[];
  const isResponse = entries.map((entry) => dispatcher.isResponse(entry));
  const callCount = isResponse.reduce((count, response) => (response ? count : count + 1), 0);
  // Responses do not count against `maxBatch`, unless there are more than we can have asked for.
  const tooMany =
    callCount > limits.maxBatch || entries.length > limits.maxBatch + (requests?.maxResponses ?? 0);

  if (tooMany) {
    // Our own requests still get their responses. The rest cost one error together.
    entries.forEach((entry, index) => {
      const isAwaited = isResponse[index] && requests?.expects(entry.id);
      if (isAwaited) dispatcher.receiveResponse(entry, batch, index);
    });
    return reply(dispatcher.reject(limitViolation('maxBatch', limits)));
  }

  const collector = new ResponseCollector(dispatcher, callCount, joinBatch, reply);
  entries.forEach((entry, index) => {
    if (!isResponse[index]) dispatcher.receiveCall(entry, batch, index, collector.reserve());
    else if (entry.id != null) dispatcher.receiveResponse(entry, batch, index);
  });
  // Errors with no id go last: they can only be about the requests that the others left pending.
  entries.forEach((entry, index) => {
    if (isResponse[index] && entry.id == null) dispatcher.receiveResponse(entry, batch, index);
  });
  if (callCount === 0) reply();
}

const joinLines = (responses: string[]): string => responses.join('\n');

/**
 * Dispatches a frame, and resolves to all its responses in one text, or to `undefined` if none is
 * due. It is for a transport that has one response for each request, such as HTTP.
 */
export function answerFrame(
  dispatcher: FrameDispatcher,
  text: string,
): Promise<string | undefined> {
  return new Promise((resolve) => {
    const lines = dispatcher.parse(text, resolve);
    const collector = new ResponseCollector(dispatcher, lines.length, joinLines, resolve);
    for (const line of lines) dispatcher.dispatch(line, collector.reserve());
  });
}

/** Gathers the responses to several messages, and replies with them together, in the same order. */
class ResponseCollector {
  readonly #dispatcher: FrameDispatcher;
  readonly #join: (responses: string[]) => string;
  readonly #reply: (text?: string) => void;
  /** A notification's place stays `undefined`. */
  readonly #responses: (string | undefined)[] = [];
  #missing: number;
  #bytes = 0;

  /** It calls `reply` once `count` reserved places have all been answered. */
  constructor(
    dispatcher: FrameDispatcher,
    count: number,
    join: (responses: string[]) => string,
    reply: (text?: string) => void,
  ) {
    this.#dispatcher = dispatcher;
    this.#missing = count;
    this.#join = join;
    this.#reply = reply;
  }

  /** Takes the next place, and returns the `Reply` that fills it. */
  reserve(): Reply {
    const place = this.#responses.push(undefined) - 1;
    const { encoder } = this.#dispatcher.settings;
    return (frame, id) => {
      if (frame) this.#responses[place] = this.#count(encoder.toText(frame), id);
      if (--this.#missing === 0) this.#complete();
    };
  }

  /**
   * Small batches can ask for more than memory holds. So once all the unfinished batches of the
   * connection hold `maxBufferedBytes`, further responses are replaced by an error.
   */
  #count(text: string, id: string | undefined): string {
    const { settings, inbox } = this.#dispatcher;
    if (id && inbox.scheduler.addGatheredBytes(0) > settings.limits.maxBufferedBytes) {
      text = settings.encoder.error(id, limitError('maxBufferedBytes', settings.limits));
    }
    const bytes = textSize(text);
    this.#bytes += bytes;
    inbox.scheduler.addGatheredBytes(bytes);
    return text;
  }

  #complete(): void {
    const responses = this.#responses.splice(0).filter((text) => text !== undefined);
    this.#dispatcher.inbox.scheduler.addGatheredBytes(-this.#bytes);
    this.#reply(responses.length > 0 ? this.#join(responses) : undefined);
  }
}
