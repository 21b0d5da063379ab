import { answerFrame } from '../batches/inbound.js';
import type { CallContext } from '../dispatch/call.js';
import { FrameDispatcher } from '../dispatch/dispatcher.js';
import { HandlerRegistry } from '../dispatch/handlers.js';
import {
  protocolOptionNames,
  type ProtocolOptions,
  protocolSettings,
} from '../dispatch/options.js';
import { CallScheduler } from '../dispatch/scheduler.js';
import { allFeatures } from '../peer/peer.js';
import { limitViolation, type ResolvedLimits } from '../protocol/limits.js';
import { ignore, promiseTry } from '../util/async.js';
import { decodeText, exceeds } from '../util/bytes.js';
import { assert, warnOfUnknownOptions } from '../util/checks.js';
import { logError, toError } from '../util/errors.js';
import { bindMembers } from '../util/objects.js';
import { createValidator } from '../validation/validator.js';

export interface DispatcherOptions extends ProtocolOptions<CallContext> {
  /** Gets the failures that no reply describes, such as a masked exception. Default: logs them. */
  onError?: ((error: Error) => void) | undefined;
}

/**
 * Serves JSON-RPC over any transport: text in, text out. It stands for one connection: limits count
 * across all that it handles, and a `$/cancelRequest` reaches any request running in it.
 *
 * @example
 * const dispatcher = new Dispatcher({ methods: { add: ([a, b]) => a + b } });
 * await dispatcher.handle('{"jsonrpc":"2.0","id":1,"method":"add","params":[1,2]}');
 */
export class Dispatcher {
  readonly #dispatcher: FrameDispatcher;
  readonly #limits: ResolvedLimits;

  constructor(options: DispatcherOptions = {}) {
    warnOfUnknownOptions('new Dispatcher()', options, ['onError', ...protocolOptionNames()]);
    bindMembers(this, Dispatcher.prototype);
    const features = allFeatures();
    const settings = { ...protocolSettings(options, 'dispatcher', createValidator), features };
    const { onError: listener = logError } = options;
    const report = (error: unknown): void => {
      promiseTry(() => listener(toError(error))).catch(logError);
    };
    this.#limits = settings.limits;
    const handlers = new HandlerRegistry(settings, report);
    const host = { peer: undefined, handlers, report, onViolation: ignore, onOverload: report };
    this.#dispatcher = new FrameDispatcher(settings, host, new CallScheduler(settings));
  }

  /** Resolves to the reply's text, or to `undefined` if none is due. No message makes it reject. */
  async handle(message: string | ArrayBuffer | ArrayBufferView): Promise<string | undefined> {
    assert(
      typeof message === 'string' || typeof message?.byteLength === 'number',
      'handle() takes text or bytes',
    );
    if (exceeds(message, this.#limits.maxMessageBytes)) {
      return this.#dispatcher.reject(limitViolation('maxMessageBytes', this.#limits));
    }
    return answerFrame(this.#dispatcher, decodeText(message));
  }
}
