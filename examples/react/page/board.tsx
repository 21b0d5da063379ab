import { type ReactNode, useState } from 'react';
import type { PeerState } from 'wirepeer';
import { ColumnFull, Removed } from '../shared/errors.js';
import { applyChange, COLUMN_LIMITS, COLUMNS, type Login } from '../shared/model.js';
import { Assistant } from './assistant.js';
import { Card } from './card.js';
import { useStatus, useStream } from './hooks.js';
import { NewTask } from './new-task.js';
import { Online } from './online.js';
import { SignIn } from './sign-in.js';

const STATE_LABELS: Record<PeerState, string> = {
  connecting: 'Connecting…',
  open: 'Live',
  reconnecting: 'Reconnecting…',
  closed: 'Disconnected',
};

export function Board({
  login,
  onLogin,
}: {
  login: Login;
  onLogin(login: Login | null): void;
}): ReactNode {
  const { state, cause } = useStatus();
  const feed = useStream('tasks.feed', undefined, { reduce: applyChange, initial: undefined });
  const [error, setError] = useState<Error>();
  // It is kept here, since a card that changes its column loses its own state.
  const [progress, setProgress] = useState<Record<string, number | undefined>>({});

  function run(action: Promise<unknown>): void {
    setError(undefined);
    action.catch(setError);
  }

  if (cause?.closeCode === 4401)
    return <SignIn notice="Your sign-in has expired" onLogin={onLogin} />;
  if (feed.error instanceof Removed)
    return <SignIn notice={feed.error.message} onLogin={onLogin} />;

  const problem = error ?? feed.error;
  return (
    <>
      <header>
        <h1>Task board</h1>
        <span className={`state ${state}`} role="status">
          {STATE_LABELS[state]}
        </span>
        <span className={`role ${login.role}`}>{login.role}</span>
        <button onClick={() => onLogin(null)}>Sign out</button>
      </header>
      <main className="board">
        <div>
          <NewTask run={run} />
          <div className="columns">
            {COLUMNS.map((column) => {
              const cards = feed.data?.filter((task) => task.column === column);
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
                      <Card
                        key={task.id}
                        task={task}
                        progress={progress[task.id]}
                        setProgress={(part) => setProgress((all) => ({ ...all, [task.id]: part }))}
                        run={run}
                      />
                    ))}
                  </ul>
                  {cards?.length === 0 && <p className="empty">No tasks</p>}
                </section>
              );
            })}
          </div>
        </div>
        <aside>
          <Online me={login.user} run={run} />
          <Assistant />
        </aside>
        {problem && (
          <p className="problem toast" role="alert">
            {explain(problem)}
            {error ? (
              <button onClick={() => setError(undefined)}>Dismiss</button>
            ) : (
              <button onClick={feed.restart}>Try again</button>
            )}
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
