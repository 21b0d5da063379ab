/// <reference types="vite/client" />
import { useSyncExternalStore } from 'react';
import { connect, type PeerState, richValues } from 'wirepeer';
import type { BoardApi } from '../server/methods.js';
import { session, signOut } from './session.js';

// The socket belongs to the page, not to a component, so mounting twice cannot open a second.
export const peer = connect<BoardApi>('/rpc', {
  credentials: session.token,
  values: richValues,
  resume: true,
});
peer.on('close', ({ code }) => code === 4401 && signOut({ expired: true }));

// Vite runs this module again at each save, so close the peer of the last run.
if (import.meta.hot) {
  import.meta.hot.data.peer?.close();
  import.meta.hot.data.peer = peer;
}

const STATE_EVENTS = ['open', 'reconnecting', 'close'] as const;

function watchState(onChange: () => void): () => void {
  for (const event of STATE_EVENTS) peer.on(event, onChange);
  return () => STATE_EVENTS.forEach((event) => peer.off(event, onChange));
}

export function usePeerState(): PeerState {
  return useSyncExternalStore(watchState, () => peer.state);
}
