// A script, with no language model: it reads the board, and offers to start the most urgent task.

import { COLUMN_LIMITS, type Column, formatDay, type Task } from '../shared/model.js';
import { store } from './store.js';

interface Tools {
  ask(question: string): Promise<boolean>;
  start(id: string): Promise<void>;
}

const inColumn = (name: Column): Task[] => store.tasks().filter(({ column }) => column === name);
const dueTime = ({ due }: Task): number => due?.getTime() ?? Number.MAX_SAFE_INTEGER;
const describe = ({ title, due }: Task): string =>
  due ? `“${title}”, due ${formatDay(due, 'en')}` : `“${title}”`;

/** Gives its answer a sentence at a time. */
export async function* review({ ask, start }: Tools): AsyncIterable<string> {
  const [waiting, doing, done] = [inColumn('To do'), inColumn('Doing'), inColumn('Done')];
  yield `The board has ${waiting.length} to do, ${doing.length} in progress and ${done.length} done.\n`;
  for (const task of doing) yield `In progress from ${task.author}: ${describe(task)}.\n`;

  const [next] = waiting.sort((a, b) => dueTime(a) - dueTime(b));
  if (!next) return yield 'Nothing is waiting to be started.';
  yield `Next in line is ${describe(next)}.\n`;
  if (doing.length >= COLUMN_LIMITS.Doing) return yield 'Doing is full, so finish a task first.';

  if (!(await ask(`Move “${next.title}” to Doing?`))) return yield 'It stays where it is.';
  await start(next.id);
  yield `It is now in Doing, which leaves ${inColumn('To do').length} to do.`;
}
