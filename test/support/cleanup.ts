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

const actionsOfFile: typeof actions = [];

/** Keeps what `start` opens until `cleanUpFile`, for the other tests of the file. */
export async function lasting<T>(start: () => Promise<T>): Promise<T> {
  const from = actions.length;
  try {
    return await start();
  } finally {
    actionsOfFile.push(...actions.splice(from));
  }
}

export function cleanUpFile() {
  actions.unshift(...actionsOfFile.splice(0));
  return cleanUp();
}
