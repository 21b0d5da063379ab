// The headers of a POST and of its response, which are the same on every runtime.

import type { AuthOutcome, HttpRejection } from './authenticator.js';
import type { ServerSettings } from './options.js';

export const NOT_JSON: HttpRejection = { status: 415, reason: 'The body must be application/json' };

export const BODY_WAS_READ = 'authenticate and origins must not read the body of a POST';

export const USE_WEBSOCKET = 'This is a JSON-RPC server. Connect to it with a WebSocket.\n';

export function isJson(contentType: string | null | undefined): boolean {
  return /^application\/json\s*(;|$)/i.test(contentType ?? '');
}

/** The headers that follow from a POST's admission. A page may read the answer if its origin passed. */
export function admissionHeaders(
  { login }: ServerSettings,
  origin: string | undefined,
  outcome: AuthOutcome,
): Record<string, string> {
  const rejection = 'status' in outcome ? outcome : undefined;
  const isReadable = origin !== undefined && (!rejection || rejection.originAllowed);
  return {
    ...(login && rejection?.status === 401 && { 'www-authenticate': 'Bearer' }),
    ...(isReadable && {
      'access-control-allow-origin': origin,
      'access-control-allow-credentials': 'true',
      vary: 'origin',
    }),
  };
}

/** @param requested The preflight's `Access-Control-Request-Headers`. */
export function preflightHeaders(requested: string | null | undefined): Record<string, string> {
  return {
    'access-control-allow-methods': 'POST',
    'access-control-allow-headers': requested ?? '',
  };
}
