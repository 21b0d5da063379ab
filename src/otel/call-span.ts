// One call's span and duration. The names are those of @opentelemetry/semantic-conventions, and a
// test holds them to it. They are written out because that package may rename its unstable ones in
// any release.

import {
  type Attributes,
  type Context,
  type Histogram,
  type MeterProvider,
  metrics,
  type Span,
  SpanKind,
  SpanStatusCode,
  trace,
} from '@opentelemetry/api';
import { RpcError } from '../protocol/errors.js';
import { toError } from '../util/errors.js';

export type Side = 'client' | 'server';

const SCOPE = 'wirepeer';
/** Stands for a method that is not known, since the other end could make up any number of names. */
const OTHER_METHOD = '_OTHER';
/** How much of a name or an id from the other end is kept. */
const MAX_TEXT_LENGTH = 200;
/** The conventions' boundaries, in seconds. The SDK's own are meant for milliseconds. */
const BUCKETS = [0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 0.75, 1, 2.5, 5, 7.5, 10];

let instruments: ({ provider: MeterProvider } & Record<Side, Histogram>) | undefined;

/** An instrument from before the SDK was registered records nothing, so they follow the provider. */
function durations(side: Side): Histogram {
  const provider = metrics.getMeterProvider();
  const create = (name: string): Histogram =>
    provider
      .getMeter(SCOPE)
      .createHistogram(name, { unit: 's', advice: { explicitBucketBoundaries: BUCKETS } });
  if (instruments?.provider !== provider) {
    const client = create('rpc.client.call.duration');
    instruments = { provider, client, server: create('rpc.server.call.duration') };
  }
  return instruments[side];
}

/** What a span is told of its call. */
export interface SpanSubject {
  readonly method: string;
  readonly id?: string | number | null | undefined;
  /** Set if nothing here serves `method`. */
  readonly isUnknown?: boolean;
}

/** The span of one call, and its duration. */
export class CallSpan {
  /** The parent's context, with this span as the active one. */
  readonly context: Context;
  readonly #side: Side;
  readonly #span: Span;
  /** Those that the span and the duration share. */
  readonly #attributes: Attributes;
  readonly #startedAt = performance.now();
  #hasEnded = false;

  constructor(side: Side, { method, id, isUnknown }: SpanSubject, parent: Context) {
    this.#side = side;
    const name = method.slice(0, MAX_TEXT_LENGTH);
    this.#attributes = {
      'rpc.system.name': 'jsonrpc',
      'rpc.method': isUnknown ? OTHER_METHOD : name,
    };
    const attributes = {
      ...this.#attributes,
      'jsonrpc.protocol.version': '2.0',
      ...(isUnknown && { 'rpc.method_original': name }),
      ...(id != null && { 'jsonrpc.request.id': `${id}`.slice(0, MAX_TEXT_LENGTH) }),
    };
    const kind = side === 'client' ? SpanKind.CLIENT : SpanKind.SERVER;
    const tracer = trace.getTracer(SCOPE);
    this.#span = tracer.startSpan(isUnknown ? 'jsonrpc' : name, { kind, attributes }, parent);
    this.context = trace.setSpan(parent, this.#span);
  }

  /** Only the first `end` or `fail` counts. */
  end(): void {
    if (this.#hasEnded) return;
    this.#hasEnded = true;
    this.#span.setAttributes(this.#attributes).end();
    const seconds = (performance.now() - this.#startedAt) / 1000;
    durations(this.#side).record(seconds, this.#attributes, this.context);
  }

  /** @param replyCode The code that the caller was sent, if `thrown` was hidden from it. */
  fail(thrown: unknown, replyCode?: number): void {
    if (this.#hasEnded) return;
    const error = toError(thrown);
    const ownCode = error instanceof RpcError ? error.code : undefined;
    const code = replyCode ?? ownCode;
    this.#attributes['error.type'] = ownCode === undefined ? error.name : `${code}`;
    if (code !== undefined) this.#attributes['rpc.status_code'] = `${code}`;
    this.#span.setStatus({ code: SpanStatusCode.ERROR, message: error.message });
    this.end();
  }
}
