import { type ReactNode, useState } from 'react';
import { useRequests, useStream } from './hooks.js';

export function Assistant(): ReactNode {
  const [enabled, setEnabled] = useState(false);
  const { data, error, done, restart } = useStream('assistant.review', undefined, {
    enabled,
    reduce: (text, word) => text + word,
    initial: '',
  });
  const [ask] = useRequests('approve');

  return (
    <section aria-label="Assistant">
      <h2>
        Assistant <small>scripted</small>
      </h2>
      {!enabled && <p>It reads the board, and asks before it changes anything.</p>}
      {data.split('\n').map((line, index) => line && <p key={index}>{line}</p>)}
      {ask && (
        <div className="question" role="group" aria-label="Approval">
          <p>{ask.params.question}</p>
          <button className="primary" onClick={() => ask.resolve(true)}>
            Approve
          </button>
          <button onClick={() => ask.resolve(false)}>Decline</button>
        </div>
      )}
      {error && (
        <p className="problem" role="alert">
          {error.message}
        </p>
      )}
      <button className="outlined" onClick={done ? restart : () => setEnabled(!enabled)}>
        {enabled && !done ? 'Stop' : 'Review the board'}
      </button>
    </section>
  );
}
