import { assertMethodName, isReserved } from '../protocol/messages.js';
import { assert } from '../util/checks.js';
import { quote } from '../util/errors.js';
import { isObject } from '../util/objects.js';
import type { CallHandler } from './call.js';

/**
 * The key under which `method` keeps its arguments on the handler that it returns. `Symbol.for` lets
 * the ESM and CommonJS copies of the library read each other's handlers.
 */
export const ORIGIN = /* @__PURE__ */ Symbol.for('wirepeer.method');

/**
 * A `CallHandler` whose result the compiler never looks at, as it would for `unknown`. So that result
 * may come from the very peer or server that the handler is given to.
 */
// eslint-disable-next-line @typescript-eslint/no-explicit-any
type GroupHandler<Context> = (params: any, context: Context) => any;

/** Handlers, and groups of them, by name. */
export interface MethodGroup<Context> {
  [name: string]: GroupHandler<Context> | MethodGroup<Context> | undefined;
}

/** Lists the handlers of the `methods` option by their names on the wire, such as `tasks.add`. */
export function methodTable(methods: object): Map<string, CallHandler> {
  const table = new Map<string, CallHandler>();
  const add = (group: object, prefix: string, outer: object[]): void => {
    for (const [key, member] of Object.entries(group) as [string, unknown][]) {
      if (member === undefined) continue;
      assertMethodName(key);
      const name = prefix + key;
      if (isGroup(member)) {
        assert(!outer.includes(member), `The group ${quote(name)} contains itself`);
        add(member, `${name}.`, [...outer, member]);
      } else {
        assertHandler(name, member);
        assert(!table.has(name), `${quote(name)} is in methods twice`);
        table.set(name, prefix ? bindTo(group, member as CallHandler) : (member as CallHandler));
      }
    }
  };
  add(methods, '', [methods]);
  return table;
}

export function assertHandler(name: string, handler: unknown): void {
  assertMethodName(name);
  assert(!isReserved(name), `${quote(name)} is reserved`);
  assert(typeof handler === 'function', `The handler of ${quote(name)} must be a function`);
}

/** An instance with no own property, such as a promise or a `Map`, would silently serve nothing. */
function isGroup(member: unknown): member is object {
  if (!isObject(member)) return false;
  const prototype = Object.getPrototypeOf(member) as object | null;
  return !prototype || !Object.getPrototypeOf(prototype) || Object.keys(member).length > 0;
}

/** Makes `group` the handler's `this`. Discovery and `StartOrder` still need its `ORIGIN`. */
function bindTo(group: object, handler: CallHandler): CallHandler {
  return Object.assign(handler.bind(group), ORIGIN in handler && { [ORIGIN]: handler[ORIGIN] });
}
