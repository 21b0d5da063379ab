import { randomUUID } from 'node:crypto';
import { method } from 'wirepeer';
import type { Topic } from 'wirepeer/server';
import { z } from 'zod';
import { ColumnFull, NotFound, ReadOnly } from '../shared/errors.js';
import { COLUMN_LIMITS, COLUMNS, MAX_FILE_BYTES, MAX_TITLE_LENGTH } from '../shared/model.js';
import type { Change, Column, Task } from '../shared/model.js';
import type { Session } from './auth.js';
import { files } from './files.js';
import { store } from './store.js';

const viewer = method.for<unknown, Session>();
const editor = viewer.with(({ peer }) => {
  if (peer.data.role === 'guest') throw new ReadOnly();
  return { author: peer.data.role };
});

const byId = z.object({ id: z.uuid() });
const title = z.string().trim().min(1).max(MAX_TITLE_LENGTH);
const bytes = z.instanceof(Uint8Array).refine(({ length }) => length <= MAX_FILE_BYTES, 'Too big');

/** @param changes Gives the board's topic, which exists only once the server does. */
export function createMethods(changes: () => Topic<Change>) {
  async function save(task: Task): Promise<void> {
    store.save(task);
    await changes().publish({ type: 'saved', task });
  }

  return {
    tasks: {
      /** The whole board and then each change, or after a reconnect only what was missed. */
      feed: viewer({}, (_, { cursor, signal }) =>
        changes().read({
          after: cursor,
          signal,
          snapshot: () => ({ type: 'snapshot', tasks: store.list() }),
        }),
      ),

      add: editor(
        { params: z.object({ title, due: z.date().nullable() }), errors: [ReadOnly, ColumnFull] },
        ({ title, due }, { locals: { author } }) => {
          assertRoom('To do');
          return save({ id: randomUUID(), title, due, author, column: 'To do', attachment: null });
        },
      ),

      move: editor(
        {
          params: byId.extend({ column: z.enum(COLUMNS) }),
          errors: [ReadOnly, NotFound, ColumnFull],
        },
        ({ id, column }) => {
          const task = find(id);
          if (task.column !== column) assertRoom(column);
          return save({ ...task, column });
        },
      ),

      remove: editor({ params: byId, errors: [ReadOnly, NotFound] }, async ({ id }) => {
        const { attachment } = find(id);
        store.remove(id);
        await changes().publish({ type: 'removed', id });
        if (attachment) files.remove(attachment.id);
      }),
    },

    attachments: {
      upload: editor(
        {
          params: byId.extend({ name: z.string().min(1).max(255), bytes }),
          errors: [ReadOnly, NotFound],
        },
        async ({ id, name, bytes }) => {
          const task = find(id);
          // The file is stored under an id of ours, since the sender's name could be any path.
          const attachment = { id: randomUUID(), name, size: bytes.length };
          files.write(attachment.id, bytes);
          await save({ ...task, attachment });
          if (task.attachment) files.remove(task.attachment.id);
        },
      ),

      download: viewer({ params: byId, errors: [NotFound] }, ({ id }) => {
        const { attachment } = find(id);
        if (!attachment) throw new NotFound();
        return { name: attachment.name, bytes: new Uint8Array(files.read(attachment.id)) };
      }),
    },
  };
}

export type BoardApi = ReturnType<typeof createMethods>;

function find(id: string): Task {
  const task = store.list().find((task) => task.id === id);
  if (!task) throw new NotFound();
  return task;
}

function assertRoom(column: Column): void {
  const limit = COLUMN_LIMITS[column];
  const count = store.list().filter((task) => task.column === column).length;
  if (count >= limit) throw new ColumnFull({ column, limit });
}
