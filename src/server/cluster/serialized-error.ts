import { ConnectionClosedError } from '../../peer/errors.js';
import { ProtocolError, RpcError, type Rule } from '../../protocol/errors.js';
import { toRpcError } from '../../protocol/remote-errors.js';
import { toError } from '../../util/errors.js';

/**
 * The error of a forwarded request, as it travels in a message's header. An `RpcError`'s `data`
 * travels in the body instead, because it must be encoded by the server's codec.
 */
export type SerializedError =
  | { name: 'RpcError'; code: number; message: string }
  | { name: 'ConnectionClosedError'; code: number; reason: string; sent: boolean }
  | { name: 'ProtocolError'; rule: string; code: number; message: string }
  | { name: 'Error'; message: string };

/** Converts an error to plain JSON. An error of any other class keeps only its message. */
export function serializeError(error: unknown): SerializedError {
  const { message } = toError(error);
  if (error instanceof RpcError) return { name: 'RpcError', code: error.code, message };
  if (error instanceof ProtocolError) {
    return { name: 'ProtocolError', rule: error.rule, code: error.code, message };
  }
  if (error instanceof ConnectionClosedError) {
    const { closeCode: code, closeReason: reason, sent } = error;
    return { name: 'ConnectionClosedError', code, reason, sent };
  }
  return { name: 'Error', message };
}

/** Rebuilds the error on the caller's node, so that `instanceof` works as for a local peer. */
export function deserializeError(
  serialized: SerializedError,
  data: unknown,
  method: string,
): Error {
  switch (serialized.name) {
    case 'RpcError':
      return toRpcError({ code: serialized.code, message: serialized.message, data }, method);
    case 'ProtocolError':
      return new ProtocolError(serialized.rule as Rule, serialized.message, serialized.code);
    case 'ConnectionClosedError':
      return new ConnectionClosedError(serialized, serialized.sent, method);
    default:
      return new Error(serialized.message);
  }
}
