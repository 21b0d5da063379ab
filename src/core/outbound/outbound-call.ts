import type { Id } from '../../protocol/messages.js';
import type { OutboundMessage } from '../../protocol/outbound-message.js';
import { ignore } from '../../util/promise.js';
import type { Cancel } from '../../util/timers.js';
import type { Frame } from '../../util/utf8.js';
import { type CallOptions, NO_OPTIONS } from '../call-options.js';
import type { OutboundFrame } from './offline-queue.js';

/** One request or notification of ours, from when it is made until it has an outcome. */
export class OutboundCall {
  /** The frame that carries it, which the entries of a batch share. Set when it is sent. */
  frame!: OutboundFrame;
  /** Its own text, while it may be sent again. Only a client with resume keeps it. */
  data: Frame | undefined;
  /** Its place among the peer's requests, where `data` is kept. */
  order = 0;
  /** How long it may take, in ms, and when that is over by `performance.now()`. */
  timeout = Infinity;
  deadline = Infinity;
  /** Whether a response with its id has come. */
  answered = false;
  /** How many errors that named no call had come when it was made. */
  strayErrorsBefore = 0;
  stopWatchingSignal: Cancel | undefined;
  /** Takes the result, if one still comes after the request was cancelled or timed out. */
  onLateResult: ((result: unknown) => void) | undefined;

  /**
   * A request calls exactly one of `resolve` and `reject`. A notification calls neither.
   *
   * @param name The method that errors name. For a stream it is the user's, not `rpc.stream`.
   */
  constructor(
    readonly message: OutboundMessage,
    readonly options: CallOptions & { id?: Id } = NO_OPTIONS,
    readonly resolve: (result: unknown) => void = ignore,
    readonly reject: (reason: unknown) => void = ignore,
    readonly name: string = message.method,
  ) {}
}
