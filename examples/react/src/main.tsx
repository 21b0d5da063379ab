import { type ReactNode, StrictMode, useEffect, useState } from 'react';
import { createRoot } from 'react-dom/client';
import { type Counter, peer, usePeerState } from './peer.js';

function App(): ReactNode {
  const state = usePeerState();
  const [counter, setCounter] = useState<Counter>();

  // Each effect undoes what it did, which StrictMode checks by running it twice.
  useEffect(() => peer.onNotification('changed', setCounter), []);
  useEffect(() => {
    if (state !== 'open') return;
    const controller = new AbortController();
    const { signal } = controller;
    peer.request('read', undefined, { signal }).then(setCounter, (error: unknown) => {
      if (!signal.aborted) console.error(error);
    });
    return () => controller.abort();
  }, [state]);

  return (
    <main>
      <button disabled={!counter} onClick={() => peer.notify('increment')}>
        Clicks: {counter?.count}
      </button>
      <p>
        State: {state}. Connections so far: {counter?.connections}.
      </p>
    </main>
  );
}

createRoot(document.getElementById('root')!).render(
  <StrictMode>
    <App />
  </StrictMode>,
);
