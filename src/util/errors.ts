// Dealing with whatever is thrown, and wording our own errors.

/** Returns `thrown` if it is an `Error`, and otherwise wraps it in one as the `cause`. */
export function toError(thrown: unknown): Error {
  // Under Jest, Node's own errors come from another realm, and are no `instanceof` our `Error`.
  if (thrown instanceof Error || {}.toString.call(thrown) === '[object Error]')
    return thrown as Error;
  return new Error(typeof thrown === 'string' ? thrown : 'A non-Error was thrown', {
    cause: thrown,
  });
}

/** Logs an error that has no listener to go to, so that it is not lost silently. */
export function logError(error: unknown): void {
  console.error('wirepeer:', error);
}

/** Quotes text for an error message. It is truncated, because a remote peer may have sent it. */
export function quote(text: string): string {
  return JSON.stringify(text.length > 80 ? `${text.slice(0, 80)}…` : text);
}

/** Runs `action`, and gives `undefined` in place of what it throws. */
export function tryOrUndefined<T>(action: () => T): T | undefined {
  try {
    return action();
  } catch {
    return undefined;
  }
}

/**
 * Makes `instanceof Class` true for the errors of its twin in another copy of the package. A program
 * may load both the ESM and the CommonJS build, each with its own classes.
 */
export function matchAcrossCopies(Class: { prototype: Error }, name: string): void {
  const brand = Symbol.for(`wirepeer.${name}`);
  Object.defineProperty(Class.prototype, brand, { value: true });
  Object.defineProperty(Class, Symbol.hasInstance, {
    value(this: { prototype: object }, value: object): boolean {
      // A subclass inherits this method, and must match only its own instances.
      return this === Class ? brand in Object(value) : {}.isPrototypeOf.call(this.prototype, value);
    },
  });
}
