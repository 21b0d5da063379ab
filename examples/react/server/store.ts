import type { Task } from '../shared/model.js';
import { files } from './files.js';

const FILE = 'tasks.json';

let tasks: Task[] = files.has(FILE) ? JSON.parse(files.read(FILE).toString(), reviveDue) : [];

function reviveDue(key: string, value: unknown): unknown {
  return key === 'due' && typeof value === 'string' ? new Date(value) : value;
}

/** Writes the file first, so that a failed write changes nothing. */
function commit(next: Task[]): void {
  files.write(FILE, JSON.stringify(next));
  tasks = next;
}

const without = (id: string): Task[] => tasks.filter((task) => task.id !== id);

export const store = {
  list: (): Task[] => tasks,
  save: (task: Task): void => commit([...without(task.id), task]),
  remove: (id: string): void => commit(without(id)),
};
