// Reads what Redis answers, and above all which kind of failure an error reply is.

import type { LogError } from '../server/cluster/backplane.js';
import { quote, toError } from '../util/errors.js';

/** Replies of a Redis that is starting, or that has lost its master. They end by themselves. */
const NOT_READY = /\b(LOADING|MASTERDOWN|CLUSTERDOWN)\b/;
/** Replies of a Redis that cannot write, or run scripts, for the time being. */
const BUSY = /\b(OOM|BUSY|READONLY|MISCONF|NOREPLICAS|NOSCRIPT)\b/;
/** Replies about a slot whose keys are on their way to another master, and so are not all in one. */
const MIGRATING = /\bTRYAGAIN\b|non local key/;
const FORBIDDEN = /\b(NOPERM|ACL)\b|The user executing the script/;

/** Whether Redis answered that it does not have a command, or that the ACL forbids it. */
export function isRefusal(error: unknown): boolean {
  return /^(ERR|NOPERM) /.test(toError(error).message);
}

/** The keys and values of a reply, in turn. RESP2 sends a map in this form, and RESP3 as a map. */
export function flatten(reply: unknown): unknown[] {
  if (Array.isArray(reply)) return reply;
  return typeof reply === 'object' && reply ? Object.entries(reply).flat() : [reply];
}

/** Whether Redis itself answered with this error, rather than the connection failing. */
export function isErrorReply(error: unknown): boolean {
  return /^[A-Z]{3,} /.test(toError(error).message);
}

/** Why an operation failed, and whether it can have taken effect. */
export interface Failure {
  readonly cause: unknown;
  readonly kind: LogError['kind'];
  readonly isUnsure: boolean;
}

export function failureOfReply(cause: unknown, isUnsure = false): Failure {
  const { message } = toError(cause);
  const isBusy = BUSY.test(message) || MIGRATING.test(message);
  const kind = NOT_READY.test(message) ? 'outage' : isBusy ? 'busy' : 'refusal';
  return { cause, kind, isUnsure };
}

/** Whether a command was turned away because its slot is moving. It may be sent again. */
export function isMigrating(error: unknown): boolean {
  return toError(error).message.startsWith('TRYAGAIN');
}

/** Whether node-redis turned a command away, because it has no socket to the master. */
export function isOffline(error: unknown): boolean {
  return toError(error).message === 'The client is offline';
}

export function toLogError(isAppend: boolean, topic: string, failure: Failure): LogError {
  const { cause, kind, isUnsure } = failure;
  const outcome = isUnsure ? 'may or may not have been stored' : 'was not stored';
  const what = isAppend
    ? `An item of the topic ${quote(topic)} ${outcome}`
    : `The topic ${quote(topic)} cannot be read`;
  const detail = toError(cause).message;
  const hint = FORBIDDEN.test(detail)
    ? " Redis's ACL must allow the keys and commands that docs/topics.md lists."
    : '';
  const message = `${what}: ${hint ? `${detail.replace(/\.$/, '')}.${hint}` : detail}`;
  return Object.assign(new Error(message, { cause }), { kind });
}
