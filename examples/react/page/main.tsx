import { lazy, StrictMode } from 'react';
import { createRoot } from 'react-dom/client';
import { session } from './session.js';
import { SignIn } from './sign-in.js';

// Loading the board opens the socket, so that waits until there is a token.
const Board = lazy(() => import('./board.js'));

createRoot(document.getElementById('root')!).render(
  <StrictMode>{session.token ? <Board /> : <SignIn />}</StrictMode>,
);
