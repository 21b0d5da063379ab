import { useSyncExternalStore } from 'react';
import { connect, type PeerState } from 'wirepeer';

export interface Counter {
  count: number;
  /** How many connections the server has ever had. */
  connections: number;
}

interface ServerApi {
  read(): Counter;
  increment(): void;
}

// The socket belongs to the page, not to a component, so mounting twice cannot open a second.
export const peer = connect<ServerApi>('/rpc', { resume: true });

const STATE_EVENTS = ['open', 'reconnecting', 'close'] as const;

function watchState(onChange: () => void): () => void {
  for (const event of STATE_EVENTS) peer.on(event, onChange);
  return () => STATE_EVENTS.forEach((event) => peer.off(event, onChange));
}

export function usePeerState(): PeerState {
  return useSyncExternalStore(watchState, () => peer.state);
}
