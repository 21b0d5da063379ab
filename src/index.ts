import type { PeerMethodFactory } from './peer/contract.js';
import { method as anyMethod } from './protocol/schema/method.js';

export type { ConnectOptions } from './client/client.js';
export { connect } from './client/connect.js';
export type { AsJson } from './peer/as-json.js';
export type { Batch } from './peer/batch.js';
export type {
  Args,
  Context,
  Handler,
  Handlers,
  Middleware,
  RemoteMethods,
  Result,
  Stream,
} from './peer/contract.js';
export type { PeerEvents, PeerState } from './core/events.js';
export { ConnectionClosedError, TimeoutError } from './core/errors.js';
export type { RequestOptions } from './core/call-options.js';
export type { Interceptor } from './core/outbound/interceptors.js';
export { richValues } from './extensions/values/rich-values.js';
export type { PeerOptions } from './peer/options.js';
export { Peer } from './peer/peer.js';
export { BatchBuilder, RequestBuilder } from './protocol/builders.js';
export { defineError } from './protocol/define-error.js';
export { ErrorCode, ProtocolError, RpcError } from './protocol/errors.js';
export type { Params } from './protocol/messages.js';
export type { MethodBuilder } from './protocol/schema/method.js';
export type { Schema } from './protocol/schema/standard-schema.js';
export { tracked, type Tracked } from './protocol/tracked.js';
export { portSocket } from './transport/port-socket.js';
export { socketPair } from './transport/socket-pair.js';
export type { Socket } from './transport/websocket/socket.js';

/**
 * Makes a handler whose params and result are checked by any Standard Schema.
 *
 * @example
 * const greet = method({ params: z.object({ name: z.string() }) }, ({ name }) => `Hi, ${name}`);
 */
export const method = anyMethod as PeerMethodFactory;
