/** A JSON object whose members are not yet checked. */
export type Members = Record<string, unknown>;

export type Awaitable<T> = T | PromiseLike<T>;

export function isObject(value: unknown): value is Members {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | undefined)?.then === 'function';
}

export function isAsyncIterable(value: unknown): value is AsyncIterable<unknown> {
  return typeof value === 'object' && value !== null && Symbol.asyncIterator in value;
}

export function isCount(value: unknown): value is number {
  return Number.isInteger(value) && (value as number) > 0;
}

export function ignore(): void {}

/** Quotes text for an error message, cut short because it may come from the other end. */
export function quote(text: string): string {
  return JSON.stringify(text.length > 80 ? `${text.slice(0, 80)}…` : text);
}

/** Guards against bad input from the program, as opposed to the wire. */
export function demand(condition: unknown, message: string): asserts condition {
  if (!condition) throw new TypeError(message);
}

export function demandPositive(value: unknown, name: string): void {
  if (!(typeof value === 'number' && value > 0)) {
    throw new RangeError(`${name} must be a number above 0`);
  }
}

/**
 * Lays a group of options over its defaults. `undefined` keeps the default; an unknown name or a
 * wrong type throws, so that a typo cannot leave a limit or a rule as it was.
 */
export function withDefaults<T extends object>(group: string, defaults: T, given: unknown = {}): T {
  demand(isObject(given), `${group} must be an object`);
  const options = { ...defaults } as Members;
  for (const [name, value] of Object.entries(given)) {
    demand(Object.hasOwn(defaults, name), `${group}.${name} is not an option`);
    if (value === undefined) continue;
    const type = typeof options[name];
    demand(type === 'undefined' || typeof value === type, `${group}.${name} must be a ${type}`);
    options[name] = value;
  }
  return options as T;
}

/** `withDefaults` for a group whose numbers are sizes or durations. */
export function withPositive<T extends object>(group: string, defaults: T, given?: unknown): T {
  const options = withDefaults(group, defaults, given);
  for (const [name, value] of Object.entries(options)) {
    if (typeof value === 'number') demandPositive(value, `${group}.${name}`);
  }
  return options;
}
