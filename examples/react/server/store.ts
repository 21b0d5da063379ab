// Stands in for a database. It keeps nothing in memory, since in a deploy two servers use the folder.

import { applyChange, type Change, type Task } from '../shared/model.js';
import { files } from './files.js';

function load<Item>(name: string): Item[] {
  if (!files.has(name)) return [];
  return JSON.parse(files.read(name).toString(), (key, value) =>
    key === 'due' && value ? new Date(value) : value,
  );
}

const save = (name: string, items: unknown[]): void => files.write(name, JSON.stringify(items));

export const store = {
  tasks: (): Task[] => load('tasks.json'),
  apply: (change: Change): void => save('tasks.json', applyChange(store.tasks(), change)),
  isRemoved: (user: string): boolean => load('removed.json').includes(user),
  removeMember: (user: string): void => save('removed.json', [...load('removed.json'), user]),
};
