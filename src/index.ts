import { method as anyMethod } from './dispatch/method.js';
import type { PeerMethodFactory } from './server/base-server.js';

export type { ConnectOptions } from './client/client.js';
export { connect } from './client/connect.js';
export type { AsJson } from './peer/as-json.js';
export type { Batch } from './peer/contract.js';
export type {
  Args,
  Context,
  Handler,
  Handlers,
  Middleware,
  RemoteMethods,
  Result,
  Stream,
  StreamName,
} from './peer/contract.js';
export type { PeerEvents, PeerState } from './peer/events.js';
export { ConnectionClosedError, TimeoutError } from './peer/errors.js';
export type { RequestOptions } from './peer/call-options.js';
export type { Interceptor } from './peer/interceptors.js';
export { richValues } from './values/rich-values.js';
export type { PeerOptions } from './peer/options.js';
export { Peer } from './peer/peer.js';
export { BatchBuilder, RequestBuilder } from './protocol/builders.js';
export { defineError, InvalidParams } from './protocol/errors.js';
export { ErrorCode, ProtocolError, RpcError } from './protocol/errors.js';
export type { Params } from './protocol/messages.js';
export type { MethodBuilder } from './dispatch/method.js';
export type { Schema } from './protocol/schema.js';
export { tracked, type Tracked } from './protocol/tracked.js';
// The type of `context.server`, which a module needs to declare the guards that it exports.
export type { AnyServer } from './server/base-server.js';
export { applyPresence, type PresenceMember } from './server/presence/changes.js';
export { Upload } from './uploads/upload.js';
export { portSocket } from './transport/port.js';
export { socketPair } from './transport/socket.js';
export type { Socket } from './transport/socket.js';

/**
 * Makes a handler whose params and result are checked by any Standard Schema.
 *
 * @example
 * const greet = method({ params: z.object({ name: z.string() }) }, ({ name }) => `Hi, ${name}`);
 */
export const method = anyMethod as PeerMethodFactory;
