import { useEffect, useReducer } from 'react';
import { ConnectionClosedError, ErrorCode, RpcError } from 'wirepeer';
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

async function follow(onChange: (change: Change) => void, signal: AbortSignal): Promise<void> {
  while (peer.state !== 'closed') {
    try {
      for await (const change of peer.stream('tasks.feed', undefined, { signal })) onChange(change);
    } catch (error) {
      // The stream crosses a reconnect by itself, unless a restart has lost the topic or the link
      // was cut before there was a cursor. A new stream then begins with a new snapshot.
      const expired = error instanceof RpcError && error.code === ErrorCode.CursorExpired;
      if (!expired && !(error instanceof ConnectionClosedError)) throw error;
    }
  }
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
