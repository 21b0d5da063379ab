const actions: (() => unknown)[] = [];

/** Runs `action` when the test ends, latest first. */
export function atEnd(action: () => unknown) {
  actions.push(action);
}

/** Closes `thing` when the test ends. */
export function closing<T extends { close(): unknown }>(thing: T): T {
  atEnd(() => thing.close());
  return thing;
}

export async function cleanUp() {
  while (actions.length > 0) await actions.pop()!();
}
