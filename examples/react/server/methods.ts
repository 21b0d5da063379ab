import { randomUUID } from 'node:crypto';
import { setTimeout as delay } from 'node:timers/promises';
import { method, Upload } from 'wirepeer';
import type { AnyServer } from 'wirepeer/server';
import { z } from 'zod';
import { ColumnFull, NotFound, ReadOnly, Removed, TooLarge } from '../shared/errors.js';
import { COLUMN_LIMITS, COLUMNS, MAX_FILE_BYTES, MAX_TITLE_LENGTH } from '../shared/model.js';
import type { Change, Column, PageApi, Role, Task } from '../shared/model.js';
import { review } from './assistant.js';
import type { Account } from './auth.js';
import { files } from './files.js';
import { store } from './store.js';

type Server = AnyServer<PageApi, Account>;

/** The pause before each word of the assistant, in ms, so that you can watch the answer stream. */
const WORD_DELAY = 50;

const member = method.for<PageApi, Account>().with(({ peer }) => assertMember(peer.data));
const editor = member.with(({ peer }) => {
  if (peer.data.role === 'guest') throw new ReadOnly();
});

const byId = z.object({ id: z.uuid() });
const title = z.string().trim().min(1).max(MAX_TITLE_LENGTH);

export const methods = {
  tasks: {
    /** The whole board and then each change, or after a reconnect only what was missed. */
    feed: member({}, (_, { server, cursor, signal }) =>
      server.topic<Change>('board').read({
        after: cursor,
        signal,
        snapshot: () => ({ type: 'snapshot', tasks: store.tasks() }),
      }),
    ),

    add: editor(
      { params: z.object({ title, due: z.date().nullable() }), errors: [ReadOnly, ColumnFull] },
      ({ title, due }, { server, peer }) => {
        assertRoom('To do');
        const task = { id: randomUUID(), title, due, author: peer.data.role, attachment: null };
        return commit(server, { type: 'saved', task: { ...task, column: 'To do' } });
      },
    ),

    move: editor(
      {
        params: byId.extend({ column: z.enum(COLUMNS) }),
        errors: [ReadOnly, NotFound, ColumnFull],
      },
      ({ id, column }, { server }) => move(server, id, column),
    ),

    remove: editor({ params: byId, errors: [ReadOnly, NotFound] }, async ({ id }, { server }) => {
      const { attachment } = find(id);
      await commit(server, { type: 'removed', id });
      if (attachment) files.remove(attachment.id);
    }),
  },

  attachments: {
    upload: editor(
      {
        params: byId.extend({ file: z.instanceof(Upload) }),
        errors: [ReadOnly, NotFound, TooLarge],
      },
      async ({ id, file }, { server, peer }) => {
        if ((file.size ?? 0) > MAX_FILE_BYTES) throw new TooLarge();
        // The file is stored under an id of ours, since the sender's name could be any path.
        const attachment = { id: randomUUID(), name: file.name?.slice(0, 255) || 'file', size: 0 };
        let task: Task;
        try {
          attachment.size = await files.writeStream(attachment.id, file);
          // The member or the task may have gone while the bytes came.
          assertMember(peer.data);
          task = find(id);
        } catch (error) {
          files.remove(attachment.id);
          throw error;
        }
        await commit(server, { type: 'saved', task: { ...task, attachment } });
        if (task.attachment) files.remove(task.attachment.id);
      },
    ),

    download: member({ params: byId, errors: [NotFound] }, ({ id }) => {
      const { attachment } = find(id);
      if (!attachment) throw new NotFound();
      return files.readStream(attachment.id);
    }),
  },

  members: {
    /** Who is online. The caller is, for as long as it reads this. */
    online: member({}, (_, context) =>
      context.server
        .presence<{ role: Role }>('board')
        .join(context, { role: context.peer.data.role }),
    ),

    remove: editor({ params: byId, errors: [ReadOnly] }, ({ id }, { server }) => {
      store.removeMember(id);
      // The `member` guard runs again for each of their streams, and now ends it.
      return server.user(id).recheck();
    }),
  },

  assistant: {
    review: editor(
      { errors: [ReadOnly, NotFound, ColumnFull] },
      async function* (_, { server, peer, signal }) {
        const sentences = review({
          ask: (question) => peer.remote.approve({ question }, { signal, timeout: Infinity }),
          start: (id) => move(server, id, 'Doing'),
        });
        for await (const sentence of sentences) {
          for (const word of sentence.split(/(?<= )/))
            yield await delay(WORD_DELAY, word, { signal });
        }
      },
    ),
  },
};

/** Stores a change before it publishes it, so that no feed misses one after its snapshot. */
async function commit(server: Server, change: Change): Promise<void> {
  store.apply(change);
  await server.topic<Change>('board').publish(change);
}

function move(server: Server, id: string, column: Column): Promise<void> {
  const task = find(id);
  if (task.column !== column) assertRoom(column);
  return commit(server, { type: 'saved', task: { ...task, column } });
}

function find(id: string): Task {
  const task = store.tasks().find((task) => task.id === id);
  if (!task) throw new NotFound();
  return task;
}

function assertMember({ user }: Account): void {
  if (store.isRemoved(user)) throw new Removed();
}

function assertRoom(column: Column): void {
  const limit = COLUMN_LIMITS[column];
  const count = store.tasks().filter((task) => task.column === column).length;
  if (count >= limit) throw new ColumnFull({ column, limit });
}
