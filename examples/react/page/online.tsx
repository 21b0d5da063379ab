import type { ReactNode } from 'react';
import { applyPresence } from 'wirepeer';
import { usePeer, useStream } from './hooks.js';
import { IconButton } from './icons.js';

export function Online({
  me,
  run,
}: {
  me: string;
  run(action: Promise<unknown>): void;
}): ReactNode {
  const peer = usePeer();
  const { data } = useStream('members.online', undefined, { reduce: applyPresence, initial: [] });
  // Presence lists connections, and a user has two in a copied tab or during a deploy.
  const roles = new Map(data.map(({ user, state }) => [user!, state.role]));

  return (
    <section aria-label="Online">
      <h2>
        Online <small>{roles.size}</small>
      </h2>
      <ul>
        {[...roles].map(([id, role]) => (
          <li key={id}>
            <span className={`role ${role}`}>{role}</span>
            {id === me ? (
              <small>you</small>
            ) : (
              <div className="actions">
                <IconButton
                  name="cross"
                  label={`Remove ${role} from the board`}
                  onClick={() => run(peer.remote.members.remove({ id }))}
                />
              </div>
            )}
          </li>
        ))}
      </ul>
    </section>
  );
}
