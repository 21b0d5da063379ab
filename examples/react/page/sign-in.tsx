import { type ReactNode, useState } from 'react';
import { ROLES } from '../shared/model.js';
import { signIn } from './session.js';

export function SignIn(): ReactNode {
  const [problem, setProblem] = useState(
    location.search === '?expired' ? 'Your session has ended. Sign in again.' : '',
  );
  const onError = (error: Error): void => setProblem(`Could not sign in: ${error.message}`);

  return (
    <main className="sign-in">
      <h1>Task board</h1>
      <p>
        <strong>Demo sign-in.</strong> There are no passwords: pick any role. A guest can only look.
      </p>
      {problem && (
        <p className="problem" role="alert">
          {problem}
        </p>
      )}
      {ROLES.map((role) => (
        <button key={role} onClick={() => signIn(role).catch(onError)}>
          Continue as <span className={`role ${role}`}>{role}</span>
        </button>
      ))}
    </main>
  );
}
