// The login request and its response. docs/protocol.md has the frames.

import { parseIfContains, parseResponseTo } from '../protocol/codec/decoder.js';
import type { Encoder } from '../protocol/codec/encoder.js';
import type { RpcError } from '../protocol/errors.js';
import { createRequest, isId, LOGIN, paramListOf } from '../protocol/messages.js';
import { toRpcError } from '../protocol/remote-errors.js';
import { exceeds, type Frame } from '../util/bytes.js';
import { assert } from '../util/checks.js';
import { tryOrUndefined } from '../util/errors.js';
import type { JsonObject } from '../util/objects.js';

/** Room for a large JWT. A longer message is not looked at as a login. */
export const MAX_LOGIN_BYTES = 0x8000;

/** An int32, far from the ids that calls get, and next to that of the resume handshake. */
const LOGIN_ID = 0x7ffffffe;

export interface LoginRequest {
  /** As JSON. */
  readonly id: string;
  readonly credentials: unknown;
}

export interface LoginResponse {
  /** How long the login lasts, in ms. It is no date, since the two clocks may differ. */
  readonly expiresIn: number;
  /** Stands for the user whose login the server took, if it tells users apart. */
  readonly user: string | undefined;
  readonly error: RpcError | undefined;
}

/** What it throws never holds the credentials. */
export function encodeLoginRequest(encoder: Encoder, credentials: unknown): string {
  const request = { ...createRequest(LOGIN, [credentials ?? null]), id: LOGIN_ID };
  const text = tryOrUndefined(() => encoder.toText(encoder.call(request)));
  assert(text !== undefined, 'The credentials cannot be written as JSON');
  assert(!exceeds(text, MAX_LOGIN_BYTES), `The credentials are over ${MAX_LOGIN_BYTES} bytes`);
  return text;
}

export function parseLoginRequest(frame: Frame): LoginRequest | undefined {
  const message = parseIfContains(frame, `"${LOGIN}"`, MAX_LOGIN_BYTES);
  if (message?.method !== LOGIN || !isId(message.id)) return undefined;
  const [credentials] = paramListOf(message);
  return { id: JSON.stringify(message.id), credentials };
}

/** @param deadline When the login ends, by `performance.now()`. */
export function encodeLoginResult(
  encoder: Encoder,
  id: string,
  deadline: number,
  user?: string,
): Frame {
  const expiresIn =
    deadline < Infinity ? Math.max(0, Math.floor(deadline - performance.now())) : null;
  return encoder.result(id, { expiresIn, ...(user && { user }) });
}

export function parseLoginResponse(frame: Frame): LoginResponse | undefined {
  const message = parseResponseTo(LOGIN_ID, frame);
  if (!message) return undefined;
  const { expiresIn, user } = Object(message.result) as JsonObject;
  return {
    expiresIn: typeof expiresIn === 'number' ? expiresIn : Infinity,
    user: typeof user === 'string' ? user : undefined,
    error: message.error == null ? undefined : toRpcError(message.error),
  };
}
