// What `resume.identity` gives is compared in two places. A server compares the values, before it
// resumes a session or renews a login. A client compares fingerprints of them, which are the same on
// every node, to find out whether what it has queued was made as another user.

import { nanoid } from 'nanoid';
import type { SessionUser } from '../resume/server.js';
import { toBytes } from '../util/bytes.js';
import type { ServerRuntime } from './options.js';

/** An identity is a name. One whose description takes more steps than this is some live object. */
const MAX_STEPS = 1000;

/** Thrown for a value that has no description which would be the same on another node. */
class NotPortable extends Error {}

type IsEqual = (a: unknown, b: unknown) => boolean;

/** Whose a connection is. */
export class Identity implements SessionUser {
  readonly fingerprint: string | undefined;
  readonly #value: unknown;
  /** Absent if the value cannot be compared. */
  readonly #isEqual: IsEqual | undefined;

  constructor(value: unknown, isEqual: IsEqual | undefined, fingerprint?: string) {
    this.#value = value;
    this.#isEqual = isEqual;
    this.fingerprint = fingerprint;
  }

  equals(other: Identity): boolean {
    return this.fingerprint === other.fingerprint && !!this.#isEqual?.(this.#value, other.#value);
  }
}

/** That of every connection to a server that does not tell users apart. */
export const ANYONE = new Identity(undefined, Object.is);

/** Turns the results of one server's `resume.identity` into identities. */
export class Identities {
  readonly #runtime: Pick<ServerRuntime<never>, 'isDeepEqual' | 'sha256'>;
  readonly #report: (error: unknown) => void;
  readonly #warned = new Set<string>();

  constructor(
    runtime: Pick<ServerRuntime<never>, 'isDeepEqual' | 'sha256'>,
    report: (error: unknown) => void,
  ) {
    this.#runtime = runtime;
    this.#report = report;
  }

  async of(value: unknown): Promise<Identity> {
    const { isDeepEqual, sha256 } = this.#runtime;
    if (value === undefined) {
      this.#warn(
        'gave undefined, so all such connections count as one user. For a guest, give null',
      );
    }
    const walk: Walk = { stepsLeft: MAX_STEPS };
    let description: string;
    try {
      description = describe(value, walk);
    } catch (error) {
      if (!(error instanceof NotPortable)) throw error;
      this.#warn(
        `gave ${error.message}, so a client cannot tell when its user changes. Give an id`,
      );
      return new Identity(value, isDeepEqual);
    }
    if (walk.opaque === undefined) {
      return new Identity(value, isDeepEqual, await sha256(`wirepeer identity\n${description}`));
    }
    const problem = `resume.identity gave a ${walk.opaque}, which has no fields that can be compared`;
    this.#report(
      new TypeError(`${problem}. Its connection can neither resume nor renew. Give an id`),
    );
    // No other connection has this fingerprint, so the client takes each for another user's.
    return new Identity(value, undefined, nanoid());
  }

  #warn(problem: string): void {
    if (!this.#warned.has(problem)) console.warn(`wirepeer: resume.identity ${problem}.`);
    this.#warned.add(problem);
  }
}

interface Walk {
  stepsLeft: number;
  /** The class of an object that shows nothing of itself, if one was met. */
  opaque?: string;
}

/** A text that is the same for equal values, whatever the order of their members. */
function describe(value: unknown, walk: Walk): string {
  if (--walk.stepsLeft < 0) throw new NotPortable('an object that is very large or has a cycle');
  if (typeof value === 'function') throw new NotPortable('a function');
  if (typeof value === 'string') return JSON.stringify(value);
  if (typeof value !== 'object' || value === null) return `${typeof value} ${String(value)}`;

  const list = (items: unknown[]): string[] => items.map((item) => describe(item, walk));
  if (Array.isArray(value)) return `[${list(value).join()}]`;
  if (ArrayBuffer.isView(value) || value instanceof ArrayBuffer)
    return `bytes ${toBytes(value).join(' ')}`;
  if (value instanceof Map || value instanceof Set)
    return `set(${list([...value])
      .sort()
      .join()})`;

  const object = value as Record<PropertyKey, unknown>;
  const keys = Reflect.ownKeys(object).filter((key) => ({}).propertyIsEnumerable.call(object, key));
  const parts = list(keys.map((key) => [key, object[key]])).sort();
  const prototype = Object.getPrototypeOf(object) as object | null;
  if (!prototype || !Object.getPrototypeOf(prototype)) return `{${parts.join()}}`;
  // A Date, a URL and many classes of ids keep their contents out of sight, and show them by this.
  const { toJSON, constructor } = object;
  const name = constructor?.name || 'class instance';
  if (typeof toJSON === 'function') parts.push(describe(toJSON.call(object), walk));
  if (parts.length === 0) walk.opaque = name;
  return `${name}{${parts.join()}}`;
}
