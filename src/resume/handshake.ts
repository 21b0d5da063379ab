// Both sides of the resume handshake: the flag in the URL, the request and its response.
// docs/protocol.md has the frames.

import { parseIfContains, parseResponseTo } from '../protocol/codec/decoder.js';
import type { Encoder } from '../protocol/codec/encoder.js';
import type { ResolvedLimits } from '../protocol/limits.js';
import { createRequest, isId, paramListOf, RESUME } from '../protocol/messages.js';
import type { Frame } from '../util/bytes.js';

/** The client's `rpc.resume`. For a new session it has no token and no count. */
export interface ResumeRequest {
  /** As JSON. */
  id: string;
  token: unknown;
  /** How many frames the client has had. */
  received: unknown;
  /** The frames that the client can read, beside those that every client with resume can. */
  features: unknown[];
  /** The client's limits, within which notifications are given back to it. */
  maxMessageBytes: number;
  maxBufferedBytes: number;
}

/** The result of `rpc.resume`. */
export interface ResumeResponse {
  token: string;
  /** How long, in ms, the server keeps a disconnected session. `null` is for ever. */
  window: number | null;
  /** Each end acknowledges at once when it has this many bytes to acknowledge. */
  ackBytes: number;
  /** How many frames the server has had. */
  received: number;
  /** As in the result of a login. */
  user?: string;
}

/** An int32, for the servers that take nothing else, and far from the ids that calls get. */
const HANDSHAKE_ID = 0x7fffffff;

/** The flag tells the server to wait for a token before it makes a new peer for the socket. */
export function addResumeFlag(url: string): string {
  // In `ws+unix:///socket:/path`, a query with no path before it would join the socket's name.
  url = url.replace(/^(ws\+unix:[^:]*):?$/, '$1:/');
  return `${url}${url.includes('?') ? '&' : '?'}${RESUME}`;
}

/** Returns `undefined` if the URL has no flag. */
export function stripResumeFlag(url: string): string | undefined {
  const start = url.indexOf('?');
  if (start < 0) return undefined;
  const query = url.slice(start);
  // A proxy may add parameters on either side of the flag, repeat it, or spell it anew.
  const rest = query.replace(/[?&]rpc(\.|%2[Ee])resume=?(?=[?&]|$)/g, '');
  return rest === query ? undefined : url.slice(0, start) + rest.replace(/^&/, '?');
}

export function encodeResumeRequest(
  encoder: Encoder,
  token: string | null,
  received: number,
  features: string[],
  { maxMessageBytes, maxBufferedBytes }: ResolvedLimits,
): string {
  const params = [token, received, features, maxMessageBytes, maxBufferedBytes];
  return encoder.toText(encoder.call({ ...createRequest(RESUME, params), id: HANDSHAKE_ID }));
}

export function parseResumeRequest(frame: Frame): ResumeRequest | undefined {
  const message = parseIfContains(frame, `"${RESUME}"`);
  if (message?.method !== RESUME || !isId(message.id)) return undefined;
  const [token, received, features, ...limits] = paramListOf(message);
  const limit = (value: unknown): number => (typeof value === 'number' ? value : Infinity);
  return {
    id: JSON.stringify(message.id),
    token,
    received,
    features: [features].flat(),
    maxMessageBytes: limit(limits[0]),
    maxBufferedBytes: limit(limits[1]),
  };
}

/** Gives `'refused'` for an answer that holds no session, and `undefined` for any other frame. */
export function parseResumeResponse(frame: Frame): ResumeResponse | 'refused' | undefined {
  const message = parseResponseTo(HANDSHAKE_ID, frame);
  if (!message) return undefined;
  const response = message.result as ResumeResponse | null | undefined;
  return typeof response?.token === 'string' ? response : 'refused';
}
