import type { Limits } from '../protocol/limits.js';
import type { Id } from '../protocol/messages.js';
import type { Schema } from '../protocol/schema.js';
import {
  type ProtocolOptions,
  type ProtocolSettings,
  protocolSettings,
} from '../protocol/settings.js';
import { demand, demandPositive } from '../protocol/values.js';
import type { Context, Untyped } from './contract.js';

export interface PeerOptions<Remote = Untyped, Data = unknown> extends ProtocolOptions<
  Context<Remote, Data>
> {
  /** Yours, as `peer.data`. */
  data?: Data;
  /** How long a call waits for its reply, in ms. Default 30,000; `Infinity` turns it off. */
  timeout?: number;
  /** Default 1, 2, 3 … within int32. */
  generateId?: () => string | number;
}

export interface CallOptions {
  /** Replaces the peer's `timeout` for this call. */
  timeout?: number;
  /** Rejects the call with the signal's reason, and cancels it at the other end. */
  signal?: AbortSignal;
}

export interface RequestOptions<
  S extends Schema | undefined = Schema | undefined,
> extends CallOptions {
  /** Replaces the generated id. One that is already pending is refused. */
  id?: Id;
  /** A Standard Schema that checks, converts and types the result. */
  result?: S;
}

export interface StreamOptions {
  /** Ends the loop with the signal's reason, and stops the producer. */
  signal?: AbortSignal;
  /** How many items the producer may send ahead of the reader. Default 64. */
  window?: number;
}

export interface SubscribeOptions {
  /** The method that ends the subscription. It is called with `[id]`. */
  unsubscribe: string;
  /** Ends the loop with the signal's reason, and unsubscribes. */
  signal?: AbortSignal;
  /** Called when the subscription is renewed on a fresh connection: events may have been missed. */
  onGap?: () => unknown;
}

export interface PeerSettings extends ProtocolSettings {
  readonly timeout: number;
  readonly generateId: (() => string | number) | undefined;
}

export function peerSettings<Remote, Data>(
  options: PeerOptions<Remote, Data>,
  defaultLimits?: Limits,
): PeerSettings {
  const { timeout = 30_000, generateId } = options;
  demandPositive(timeout, 'timeout');
  demandHooks({ generateId });
  return { ...protocolSettings(options, defaultLimits), timeout, generateId };
}

/** Each of these options must be a function, if it is given. */
export function demandHooks(hooks: Record<string, unknown>): void {
  for (const [name, hook] of Object.entries(hooks)) {
    demand(hook === undefined || typeof hook === 'function', `${name} must be a function`);
  }
}
