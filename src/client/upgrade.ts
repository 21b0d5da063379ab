import type { Socket } from '../transport/socket.js';
import { type Awaitable, isThenable } from '../util/async.js';
import { assert } from '../util/checks.js';
import { quote } from '../util/errors.js';

/** Makes one socket. */
export type Dial = (
  url: string,
  protocols: string | string[] | undefined,
  headers: Record<string, string> | undefined,
) => Socket;

export type SocketConstructor = new (url: string, protocols?: unknown, options?: object) => Socket;

/** Our own options are at fault, so another attempt would fail in the same way. */
export class DialError extends TypeError {}

/** A value, or a function that is asked for it at each attempt. */
export type PerAttempt<T> = T | (() => Awaitable<T>);

/** An object, or a `Headers` or any other list of names and values. */
export type HeaderList = Record<string, string> | Iterable<readonly [string, string]>;

/** What HTTP allows in a header's name and in a subprotocol. */
const TOKEN = /^[\w!#$%&'*+.^`|~-]+$/;
const HEADER_VALUE = /^[\t -~\x80-\xff]*$/;

/** Throws for a header that cannot be sent. The message leaves its value out, which may be a secret. */
export function checkHeaders(headers?: HeaderList): Record<string, string> | undefined {
  if (!headers) return undefined;
  assert(typeof headers === 'object', 'headers must be an object, a Headers or a function');
  const all = Symbol.iterator in headers ? [...headers] : Object.entries(headers);
  const checked = new Map<string, string>();
  for (const [name, value] of all) {
    if (value === undefined) continue;
    // Either would be sent as its text, such as "[object Promise]", in place of a token.
    const isDeferred = typeof value === 'function' || isThenable(value);
    assert(!isDeferred, `The header ${quote(name)} must be text: make headers itself a function`);
    const isValid = TOKEN.test(name) && HEADER_VALUE.test(value);
    assert(isValid, `The header ${quote(name)} has a character that HTTP does not allow`);
    checked.set(name, checked.has(name) ? `${checked.get(name)}, ${value}` : value);
  }
  return Object.fromEntries(checked);
}

export function checkProtocols(protocols?: string | string[]): string | string[] | undefined {
  const list = [protocols ?? []].flat();
  assert(
    list.every(
      (name, index) => typeof name === 'string' && TOKEN.test(name) && list.indexOf(name) === index,
    ),
    'protocols must be distinct names, with no space, comma or other separator',
  );
  return protocols ?? undefined;
}
