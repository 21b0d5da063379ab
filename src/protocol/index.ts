export { BatchBuilder, RequestBuilder } from './builders.js';
export { classifyEnvelope, classifyErrorCode } from './classify.js';
export type { CallContext } from './context.js';
export { Dispatcher, type DispatcherOptions } from './dispatcher.js';
export type { Codec } from './encoder.js';
export { ErrorCode, ProtocolError, RpcError } from './errors.js';
export type { Limits } from './limits.js';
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
} from './messages.js';
export { method } from './method.js';
export { NamedParams, PositionalParams } from './params.js';
export {
  parseMessage,
  parseRequest,
  parseResponse,
  validateRequest,
  validateResponse,
} from './parse.js';
export type { ValidationOptions } from './rules.js';
