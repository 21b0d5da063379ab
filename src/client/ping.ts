import { DEFAULT_PING } from '../core/outbound/calls.js';
import type { Encoder } from '../protocol/codec/encoder.js';
import type { Params } from '../protocol/messages.js';
import { createRequest, type OutboundMessage } from '../protocol/outbound-message.js';
import { PING } from '../protocol/reserved-methods.js';
import {
  type HeartbeatOptions,
  type HeartbeatSchedule,
  heartbeatSchedule,
} from '../transport/heartbeat.js';
import { assert } from '../util/assert.js';
import { isObject } from '../util/guards.js';

export interface ClientHeartbeatOptions extends HeartbeatOptions {
  /** The method to call as a ping. Any answer will do, even an error. Default `rpc.ping`. */
  method?: string;
  /** Its params. Default `[]`. */
  params?: Params;
  /** Pings after each `interval` even while frames arrive, for a server that drops a silent client. */
  always?: boolean;
}

/** Checks a client's `heartbeat` option. */
export function clientHeartbeat(
  options: ClientHeartbeatOptions | boolean = true,
  encoder: Encoder,
): { schedule: HeartbeatSchedule | undefined; ping: OutboundMessage } {
  if (!isObject(options)) return { schedule: heartbeatSchedule(options), ping: DEFAULT_PING };
  const {
    method = PING,
    params = [],
    always = false,
    ...times
  } = options as ClientHeartbeatOptions;
  assert(typeof always === 'boolean', 'heartbeat.always must be a boolean');
  const ping = createRequest(method, params);
  // Params that cannot be written should fail now, and not at each ping.
  encoder.call(ping);
  return { schedule: { ...heartbeatSchedule(times)!, always }, ping };
}
