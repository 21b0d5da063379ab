// Looking into objects whose shape is not known.

/** A JSON object whose members are not yet checked. */
export type JsonObject = Record<string, unknown>;

/** `Partial`, whose members also take `undefined` under `exactOptionalPropertyTypes`. */
export type Optional<T> = { [K in keyof T]?: T[K] | undefined };

/** Whether `value` is an object other than `null` or an array. */
export function isObject(value: unknown): value is JsonObject {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

export function isPositiveInteger(value: unknown): value is number {
  return Number.isInteger(value) && (value as number) > 0;
}

/** Follows a JSON pointer such as `#/definitions/User`. A missing target gives `undefined`. */
export function resolvePointer(root: unknown, reference: string): unknown {
  const step = (parent: unknown, name: string): unknown =>
    (Object(parent) as JsonObject)[name.replaceAll('~1', '/').replaceAll('~0', '~')];
  return reference.split('/').slice(1).reduce(step, root);
}

/**
 * Lets an instance work from inside another library's proxy, such as a Vue `ref`. A method that is
 * called there gets the proxy as `this`, through which `#private` fields cannot be read. So each
 * method and getter is put on the instance itself, bound to it. Call it in the constructor.
 *
 * @param prototype That of the class whose members are to be bound.
 */
export function bindMembers(instance: object, prototype: object): void {
  for (const name of Reflect.ownKeys(prototype)) {
    if (name === 'constructor') continue;
    // Looked up at each use, so that a subclass or a test's spy may still replace it.
    const find = (): unknown =>
      Reflect.get(Object.getPrototypeOf(instance) as object, name, instance);
    const call = (...args: unknown[]): unknown =>
      Reflect.apply(find() as () => void, instance, args);
    const isGetter = 'get' in Object.getOwnPropertyDescriptor(prototype, name)!;
    const member = isGetter ? { get: find } : { value: call, writable: true };
    Object.defineProperty(instance, name, { ...member, configurable: true });
  }
}
