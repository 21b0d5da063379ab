import { useEffect, useReducer } from 'react';

import type { Change, Task } from '../shared/model.js';
import { peer } from './peer.js';

/** The board's tasks, kept up to date. It is `undefined` until the first snapshot. */
export function useTasks(onError: (error: Error) => void): Task[] | undefined {
  const [tasks, dispatch] = useReducer(applyChange, undefined);
  useEffect(() => {
    const controller = new AbortController();
    const { signal } = controller;
    follow(dispatch, signal).catch((error) => signal.aborted || onError(error));
    return () => controller.abort();
  }, [onError]);
  return tasks;
}

/** The stream goes on by itself, through cuts and restarts. */
async function follow(onChange: (change: Change) => void, signal: AbortSignal): Promise<void> {
  const feed = peer.stream('tasks.feed', undefined, { cursor: undefined, signal });
  for await (const change of feed) onChange(change);
}

function applyChange(tasks: Task[] | undefined, change: Change): Task[] {
  const without = (id: string): Task[] => tasks?.filter((task) => task.id !== id) ?? [];
  switch (change.type) {
    case 'snapshot':
      return change.tasks;
    case 'saved':
      return [...without(change.task.id), change.task];
    case 'removed':
      return without(change.id);
  }
}
