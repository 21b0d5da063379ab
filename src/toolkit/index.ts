export { BatchBuilder, RequestBuilder } from '../protocol/builders.js';
export { classifyEnvelope, classifyErrorCode } from '../protocol/classify.js';
export type { CallContext } from '../dispatch/call.js';
export { Dispatcher, type DispatcherOptions } from './dispatcher.js';
export type { Codec } from '../protocol/codec/encoder.js';
export { defineError } from '../protocol/errors.js';
export { ErrorCode, ProtocolError, RpcError } from '../protocol/errors.js';
export type { Limits } from '../protocol/limits.js';
export {
  type CallMessage,
  type ErrorObject,
  type ErrorResponse,
  errorResponse,
  type Id,
  type Message,
  type NotificationMessage,
  type Params,
  type RequestMessage,
  type ResponseMessage,
  type SuccessResponse,
  successResponse,
} from '../protocol/messages.js';
export { method } from '../dispatch/method.js';
export { NamedParams, PositionalParams } from './param-readers.js';
export {
  parseMessage,
  parseRequest,
  parseResponse,
  validateRequest,
  validateResponse,
} from './parse.js';
export type { ValidationOptions } from '../protocol/validation-options.js';
