import { type ReactNode, useState } from 'react';
import { type Login, type Role, ROLES } from '../shared/model.js';

export function SignIn(props: { notice?: string; onLogin(login: Login): void }): ReactNode {
  const [problem, setProblem] = useState(props.notice);
  const onError = (error: Error): void => setProblem(`Could not sign in: ${error.message}`);

  async function signIn(role: Role): Promise<void> {
    const response = await fetch(`/demo-sign-in/${role}`, { method: 'POST' });
    if (!response.ok) throw new Error(`HTTP ${response.status}`);
    props.onLogin(await response.json());
  }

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
