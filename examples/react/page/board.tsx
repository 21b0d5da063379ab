import { type ReactNode, useState } from 'react';
import type { PeerState } from 'wirepeer';
import { ColumnFull } from '../shared/errors.js';
import { COLUMN_LIMITS, COLUMNS } from '../shared/model.js';
import { Card } from './card.js';
import { NewTask } from './new-task.js';
import { usePeerState } from './peer.js';
import { session, signOut } from './session.js';
import { useTasks } from './use-tasks.js';

const STATE_LABELS: Record<PeerState, string> = {
  connecting: 'Connecting…',
  open: 'Live',
  reconnecting: 'Reconnecting…',
  closed: 'Disconnected',
};

export default function Board(): ReactNode {
  const state = usePeerState();
  const [error, setError] = useState<Error>();
  const tasks = useTasks(setError);

  function run(action: Promise<unknown>): void {
    setError(undefined);
    action.catch(setError);
  }

  return (
    <>
      <header>
        <h1>Task board</h1>
        <span className={`state ${state}`} role="status">
          {STATE_LABELS[state]}
        </span>
        <span className={`role ${session.role}`}>{session.role}</span>
        <button onClick={() => signOut()}>Sign out</button>
      </header>
      <main>
        <NewTask run={run} />
        <div className="columns">
          {COLUMNS.map((column) => {
            const cards = tasks?.filter((task) => task.column === column);
            return (
              <section key={column} aria-label={column}>
                <h2>
                  {column}
                  <small>
                    {cards?.length}
                    {cards && column === 'Doing' && ` of ${COLUMN_LIMITS[column]}`}
                  </small>
                </h2>
                <ul>
                  {cards?.map((task) => (
                    <Card key={task.id} task={task} run={run} />
                  ))}
                </ul>
                {cards?.length === 0 && <p className="empty">No tasks</p>}
              </section>
            );
          })}
        </div>
        {error && (
          <p className="problem toast" role="alert">
            {explain(error)}
            <button onClick={() => setError(undefined)}>Dismiss</button>
          </p>
        )}
      </main>
    </>
  );
}

function explain(error: Error): string {
  if (!(error instanceof ColumnFull)) return error.message;
  return `${error.data.column} already has ${error.data.limit} tasks. Move one out first.`;
}
