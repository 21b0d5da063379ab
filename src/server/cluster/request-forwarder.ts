import { nanoid } from 'nanoid';
import { assertCallOptions, type RequestOptions } from '../../peer/call-options.js';
import type { PeerCore } from '../../peer/core.js';
import { ConnectionClosedError, TimeoutError } from '../../peer/errors.js';
import type { PeerSettings } from '../../peer/session.js';
import { plainNumber } from '../../protocol/codec/decoder.js';
import { cannotSerialise } from '../../protocol/codec/encoder.js';
import { RpcError } from '../../protocol/errors.js';
import {
  assertId,
  attributesOf,
  type CallMessage,
  createRequest,
  type OutboundMessage,
  withAttributes,
} from '../../protocol/messages.js';
import { CLOSE_ABNORMAL } from '../../transport/close-codes.js';
import { abortReason, type Cancel, onAbort } from '../../util/async.js';
import { startInterval, startTimer } from '../../util/timers.js';
import { type MessageBus, nodeChannel, nodeOf, type Received } from './message-bus.js';
import { deserializeError, type SerializedError, serializeError } from './serialized-error.js';
import { decodeValue } from './values.js';

/**
 * How often, in ms, two nodes exchange `alive` while requests between them are pending. It is also
 * about how long a caller takes to notice that the other node has died.
 */
const KEEPALIVE_INTERVAL = 1000;
/**
 * A request fails once the other node's `alive` has not listed it for more than this many
 * intervals. Several are allowed so that a short pause on that node does not fail its requests.
 */
const MAX_MISSED_KEEPALIVES = 5;

/** A pending request between two nodes. The caller's node and the peer's node each keep one. */
interface ForwardedRequest {
  /** The node at the other end. */
  readonly node: string;
  missedKeepalives: number;
  /** Set only on the caller's node. */
  readonly resolve?: (result: unknown) => void;
  /** On the caller's node, rejects the request. On the peer's node, cancels it. */
  readonly fail: (reason: unknown) => void;
  readonly method: string;
}

/** Forwards requests to peers on other nodes, and passes other nodes' requests to local peers. */
export class RequestForwarder {
  readonly #bus: MessageBus;
  readonly #cores: ReadonlyMap<string, PeerCore>;
  readonly #settings: PeerSettings;
  /** Requests in both directions, by the `call` id that their messages carry. */
  readonly #requests = new Map<string, ForwardedRequest>();
  #stopKeepalives?: Cancel | undefined;

  constructor(bus: MessageBus, cores: ReadonlyMap<string, PeerCore>, settings: PeerSettings) {
    this.#bus = bus;
    this.#cores = cores;
    this.#settings = settings;
    bus.on('call', (header, body) => void this.#serve(header, body));
    bus.on('outcome', (header, body) => this.#settle(header, body));
    bus.on('cancel', ({ call }) => this.#requests.get(call)?.fail(undefined));
    bus.on('alive', ({ calls }) => {
      for (const request of calls.map((call) => this.#requests.get(call))) {
        if (request) request.missedKeepalives = 0;
      }
    });
  }

  async request(peer: string, message: OutboundMessage, options: RequestOptions): Promise<unknown> {
    const { timeout = this.#settings.timeout, signal, id } = options;
    const { method } = message;
    assertCallOptions(options);
    if (id !== undefined) assertId(id);
    const { encoder } = this.#settings;
    const body = encoder.toText(encoder.call({ ...message, id }));
    const call = nanoid();
    const node = nodeOf(peer);
    const cleanups: (Cancel | undefined)[] = [];
    try {
      return await new Promise((resolve, fail) => {
        const cancel = (reason: unknown): void => {
          fail(reason);
          this.#bus.publishOrDrop(nodeChannel(node), 'cancel', { call });
        };
        cleanups.push(startTimer(timeout, () => cancel(new TimeoutError(method, timeout))));
        cleanups.push(signal && onAbort(signal, () => cancel(abortReason(signal))));
        this.#add(call, { node, missedKeepalives: 0, method, resolve, fail });
        this.#bus.publish(nodeChannel(node), 'call', { call, peer }, body).then(
          (subscribers) => {
            if (subscribers === 0) fail(noSuchPeer(method));
          },
          // The request may have been published before the backplane failed, so this error has
          // `sent: true`.
          (cause: unknown) => fail(unreachable(method, cause)),
        );
      });
    } finally {
      for (const cleanup of cleanups) cleanup?.();
      this.#remove(call);
    }
  }

  close(): void {
    for (const { fail, method } of this.#requests.values()) fail(unreachable(method));
  }

  /** Sends a request from another node to the local peer, and publishes the outcome. */
  async #serve(header: Received<'call'>, body: string): Promise<void> {
    const { from, call, peer } = header;
    const { codec, encoder, values, version } = this.#settings;
    const controller = new AbortController();
    const { signal } = controller;
    const sendOutcome = (failure: SerializedError | undefined, value: unknown): void => {
      const [text, typesText] =
        value === undefined
          ? ['']
          : (values?.encodeResult(value, encoder) ?? [encoder.value(value)]);
      const types = typesText ? (JSON.parse(typesText) as unknown[]) : undefined;
      this.#bus.publishOrDrop(nodeChannel(from), 'outcome', { call, failure, types }, text);
    };
    try {
      const request = codec.parse(body) as CallMessage;
      const violation = values?.revive(request, true);
      if (violation) throw violation;
      const { method, params, id: encodedId } = request;
      const core = this.#cores.get(peer);
      if (!core || this.#bus.isForeign(header)) throw noSuchPeer(method);
      this.#add(call, { node: from, missedKeepalives: 0, method, fail: () => controller.abort() });
      // JSON-RPC 1.0 encodes a missing id as `null`, so there it means that the caller chose none.
      const isDefaultId = version === '1.0' && encodedId === null;
      const id = isDefaultId ? undefined : (plainNumber(encodedId) as typeof encodedId);
      const message = withAttributes(createRequest(method, params), attributesOf(request));
      // There is no timeout here: the caller's node runs the timer and sends `cancel` on expiry.
      const result = await core.sendCall(message, { signal, id, timeout: Infinity }, core.scope);
      sendOutcome(undefined, result);
    } catch (error) {
      // After an abort the caller has given up or cannot be reached, so no outcome is sent.
      if (signal.aborted) return;
      try {
        sendOutcome(serializeError(error), error instanceof RpcError ? error.data : undefined);
      } catch (cause) {
        // The peer chose the data, and not all that can be read can be written again.
        sendOutcome(
          serializeError(cannotSerialise("The data of the peer's error", cause)),
          undefined,
        );
      }
    } finally {
      this.#remove(call);
    }
  }

  #settle({ call, failure, types }: Received<'outcome'>, body: string): void {
    const request = this.#requests.get(call);
    try {
      const encoded = { text: body, types: types ? JSON.stringify(types) : '' };
      const value = body ? decodeValue(this.#settings, encoded) : undefined;
      if (failure) request?.fail(deserializeError(failure, value, request.method));
      else request?.resolve?.(value);
    } catch (error) {
      request?.fail(error);
    }
  }

  #add(call: string, request: ForwardedRequest): void {
    this.#requests.set(call, request);
    this.#stopKeepalives ??= startInterval(KEEPALIVE_INTERVAL, () => this.#sendKeepalives());
  }

  #remove(call: string): void {
    this.#requests.delete(call);
    if (this.#requests.size > 0) return;
    this.#stopKeepalives?.();
    this.#stopKeepalives = undefined;
  }

  /**
   * Sends each node the ids of the requests pending with it, and fails those that it has stopped
   * listing in return. Without this, a request with no timeout would wait forever if that node died
   * or froze, or if the backplane lost the `call` or `outcome` message.
   */
  #sendKeepalives(): void {
    const callsByNode = new Map<string, string[]>();
    for (const [call, request] of this.#requests) {
      if (++request.missedKeepalives > MAX_MISSED_KEEPALIVES) {
        request.fail(unreachable(request.method));
        continue;
      }
      const calls = callsByNode.get(request.node) ?? [];
      calls.push(call);
      callsByNode.set(request.node, calls);
    }
    for (const [node, calls] of callsByNode) {
      const failCalls = (cause?: unknown): void => {
        for (const request of calls.map((call) => this.#requests.get(call))) {
          request?.fail(unreachable(request.method, cause));
        }
      };
      this.#bus.publish(nodeChannel(node), 'alive', { calls }).then((subscribers) => {
        // A running node always subscribes to its own channel, so this one is gone.
        if (!subscribers) failCalls();
      }, failCalls);
    }
  }
}

/** The error for a peer id that is not connected. It has `sent: false`, so a retry is safe. */
export function noSuchPeer(method: string): Error {
  return new ConnectionClosedError({ code: CLOSE_ABNORMAL, reason: 'No such peer' }, false, method);
}

/**
 * The error for losing contact with the peer's node. It has `sent: true`: the call may have run.
 */
function unreachable(method: string, cause?: unknown): Error {
  const reason = "The peer's node cannot be reached";
  return new ConnectionClosedError({ code: CLOSE_ABNORMAL, reason, cause }, true, method);
}
