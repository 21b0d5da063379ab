import { isObject, type JsonObject } from '../util/guards.js';
import { ErrorCode } from './errors.js';

/** The answer to a request that a closing server has not run, and to a tracked stream that it ends. */
export const SHUTDOWN_REFUSAL = {
  code: ErrorCode.ServerError,
  message: 'The server is shutting down',
  data: { retry: true },
} as const;

/** The message counts too, since applications use -32000 for errors of their own. */
export function isShutdownRefusal(error: unknown): boolean {
  const { code, message, data } = Object(error) as JsonObject;
  const isSame = code === SHUTDOWN_REFUSAL.code && message === SHUTDOWN_REFUSAL.message;
  return isSame && isObject(data) && data.retry === true;
}
