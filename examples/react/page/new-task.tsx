import { type ReactNode, useState } from 'react';
import { MAX_TITLE_LENGTH } from '../shared/model.js';
import { usePeer } from './hooks.js';

export function NewTask({ run }: { run(action: Promise<unknown>): void }): ReactNode {
  const peer = usePeer();
  const [title, setTitle] = useState('');
  const [due, setDue] = useState('');
  const [saving, setSaving] = useState(false);

  async function add(): Promise<void> {
    setSaving(true);
    try {
      // While the server is away this call waits, and is sent once when it is back.
      await peer.remote.tasks.add({ title, due: due ? new Date(due) : null });
      setTitle('');
      setDue('');
    } finally {
      setSaving(false);
    }
  }

  return (
    <form
      onSubmit={(event) => {
        event.preventDefault();
        if (!saving) run(add());
      }}
    >
      <input
        aria-label="Title"
        placeholder="What needs doing?"
        required
        pattern=".*\S.*"
        maxLength={MAX_TITLE_LENGTH}
        readOnly={saving}
        value={title}
        onChange={(event) => setTitle(event.target.value)}
      />
      <label>
        Due
        <input
          type="date"
          max="9999-12-31"
          readOnly={saving}
          value={due}
          onChange={(event) => setDue(event.target.value)}
        />
      </label>
      <button className="primary" aria-disabled={saving}>
        {saving ? 'Saving…' : 'Add task'}
      </button>
    </form>
  );
}
