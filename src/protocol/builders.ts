// Builders of requests and batches, for a caller that wants to set each member itself.

import { assert } from '../util/checks.js';
import { quote } from '../util/errors.js';
import { bindMembers, isObject, type JsonObject } from '../util/objects.js';
import {
  assertId,
  assertMethodName,
  assertParams,
  type CallMessage,
  type Id,
  isMethodName,
  type NotificationMessage,
  type OutboundMessage,
  type Params,
  PROTOCOL_MEMBERS,
  type RequestMessage,
} from './messages.js';

/**
 * Builds one request or notification. A misuse throws at once, from the method that was misused.
 *
 * @example RequestBuilder.request('subtract').id(1).paramsArray(42, 23).build()
 */
export class RequestBuilder<Built extends CallMessage = CallMessage> {
  readonly #method: string;
  readonly #isRequest: boolean;
  #id?: Id;
  #params?: Params;
  #attributes?: JsonObject;

  private constructor(method: string, isRequest: boolean) {
    assertMethodName(method);
    this.#method = method;
    this.#isRequest = isRequest;
    bindMembers(this, RequestBuilder.prototype);
  }

  static request(method: string): RequestBuilder<RequestMessage> {
    return new RequestBuilder(method, true);
  }

  static notification(method: string): RequestBuilder<NotificationMessage> {
    return new RequestBuilder(method, false);
  }

  id(value: Id): this {
    this.#assert(this.#isRequest, 'a notification cannot have an id');
    this.#assert(this.#id === undefined, 'the id is already set');
    assertId(value);
    this.#id = value;
    return this;
  }

  nullId(): this {
    return this.id(null);
  }

  params(value: Params): this {
    this.#assert(!this.#params, 'params are already set');
    assertParams(this.#method, value);
    this.#params = value;
    return this;
  }

  paramsArray(...items: unknown[]): this {
    return this.params(items);
  }

  /** `configure` fills in the empty object that it is given, or returns another in its place. */
  paramsObject(configure: (params: Record<string, unknown>) => unknown): this {
    const params = {};
    const returned = configure(params);
    // `(params) => (params.a = {})` returns a member, not a replacement.
    const replaces = isObject(returned) && !Object.values(params).includes(returned);
    return this.params(replaces ? returned : params);
  }

  /** Adds a non-standard top-level member. */
  attribute(name: string, value: unknown): this {
    this.#assert(isMethodName(name), 'an attribute needs a name');
    this.#assert(!PROTOCOL_MEMBERS.includes(name), `${name} is a protocol member`);
    this.#attributes = { ...this.#attributes, [name]: value };
    return this;
  }

  build(): Built {
    return buildMessage(this.toOutbound()) as Built;
  }

  /** @internal */
  toOutbound(): OutboundMessage {
    return {
      method: this.#method,
      isRequest: this.#isRequest,
      id: this.#id,
      params: this.#params,
      attributes: this.#attributes,
    };
  }

  #assert(condition: boolean, problem: string): void {
    if (!condition) throw cannotBuild(this.#method, problem);
  }
}

function cannotBuild(method: string, problem: string): TypeError {
  return new TypeError(`Cannot build ${quote(method)}: ${problem}`);
}

function buildMessage({ method, isRequest, id, params, attributes }: OutboundMessage): CallMessage {
  if (isRequest && id === undefined) throw cannotBuild(method, 'a request needs id() or nullId()');
  const message: JsonObject = { jsonrpc: '2.0' };
  if (id !== undefined) message.id = id;
  message.method = method;
  if (params) message.params = params;
  return { ...message, ...attributes } as CallMessage;
}

/**
 * Builds a batch, in the order that its entries are added.
 *
 * @example new BatchBuilder().addRequest('sum', (b) => b.id(1)).addNotification('tick').build()
 */
export class BatchBuilder {
  readonly #entries: Pick<RequestBuilder, 'build' | 'toOutbound'>[] = [];

  /** @internal */
  constructor() {
    bindMembers(this, BatchBuilder.prototype);
  }

  add(builder: RequestBuilder): this {
    assert(typeof builder?.attribute === 'function', 'add() takes a RequestBuilder');
    this.#entries.push(builder);
    return this;
  }

  addRequest(method: string, customize?: (builder: RequestBuilder) => unknown): this {
    const builder = RequestBuilder.request(method);
    customize?.(builder);
    return this.add(builder);
  }

  addNotification(method: string, customize?: (builder: RequestBuilder) => unknown): this {
    const builder = RequestBuilder.notification(method);
    customize?.(builder);
    return this.add(builder);
  }

  /** @internal Adds an entry of `peer.batch()`, which is spared the cost of a builder of its own. */
  addOutbound(message: OutboundMessage): void {
    // Each send takes a copy, since sending gives a request its id.
    this.#entries.push({ build: () => buildMessage(message), toOutbound: () => ({ ...message }) });
  }

  build(): CallMessage[] {
    return this.#nonEmpty().map((builder) => builder.build());
  }

  /** @internal */
  toOutbound(): OutboundMessage[] {
    return this.#nonEmpty().map((builder) => builder.toOutbound());
  }

  #nonEmpty(): readonly Pick<RequestBuilder, 'build' | 'toOutbound'>[] {
    assert(this.#entries.length, 'A batch cannot be empty');
    return this.#entries;
  }
}
