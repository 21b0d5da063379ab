import { type ReactNode, StrictMode, useState } from 'react';
import { createRoot } from 'react-dom/client';
import { connect, richValues } from 'wirepeer';
import type { App } from '../server/main.js';
import type { Login } from '../shared/model.js';
import { Board } from './board.js';
import { Provider } from './hooks.js';
import { SignIn } from './sign-in.js';

function Root(): ReactNode {
  // Each tab has its own login, so two tabs can try two roles.
  const [login, setLogin] = useState<Login | null>(() =>
    JSON.parse(sessionStorage.login ?? 'null'),
  );

  function onLogin(next: Login | null): void {
    sessionStorage.login = JSON.stringify(next);
    setLogin(next);
  }

  if (!login) return <SignIn onLogin={onLogin} />;
  const options = { credentials: login.token, values: richValues, resume: true };
  return (
    <Provider key={login.user} connect={() => connect<App>('/rpc', options)}>
      <Board login={login} onLogin={onLogin} />
    </Provider>
  );
}

createRoot(document.getElementById('root')!).render(
  <StrictMode>
    <Root />
  </StrictMode>,
);
