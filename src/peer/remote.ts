// `peer.remote`, which turns the reading of a member into a call of that name.

/**
 * Names that other code reads on any object, and often calls: `await`, `JSON.stringify`, test
 * runners' matchers, React, Vue and Immutable. They must not look like methods.
 */
const PROBED_NAMES = /^(then|toJSON|asymmetricMatch|\$\$typeof|__v_\w+|@@.+)$/;

const DESCRIPTION = '[object RemoteMethods]';

type Request = (method: string, ...args: unknown[]) => unknown;

/** The object behind `peer.remote`: each of its members calls the method of that name. */
export function createRemote(request: Request): object {
  return new Proxy(
    {},
    {
      get(_, name) {
        if (name === Symbol.toPrimitive) return () => DESCRIPTION;
        if (typeof name === 'symbol' || PROBED_NAMES.test(name)) return undefined;
        // With no params, or with a locale or an encoding, these are a conversion to text.
        const converts = name === 'toString' || name === 'valueOf' || name === 'toLocaleString';
        if (!converts) return createMember(request, name);
        return (...args: unknown[]) =>
          typeof args[0] !== 'object' ? DESCRIPTION : request(name, ...args);
      },
    },
  );
}

/**
 * Only the other end knows whether `path` is a method or a group, so a member is both. It keeps what
 * every function has, such as `apply` and `length`, or a debouncer could not wrap it.
 */
function createMember(request: Request, path: string): object {
  return new Proxy((...args: unknown[]) => request(path, ...args), {
    get(call, name): unknown {
      if (typeof name === 'symbol' || name in call) return Reflect.get(call, name);
      return PROBED_NAMES.test(name) ? undefined : createMember(request, `${path}.${name}`);
    },
  });
}
