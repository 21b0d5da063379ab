// Plays the bad network for the "Cut the link" button. A real application has none of this.

import type { IncomingMessage, RequestListener } from 'node:http';

const links = new Map<string | undefined, IncomingMessage['socket']>();

const tabOf = ({ url = '' }: IncomingMessage): string | undefined => /tab=(\w+)/.exec(url)?.[1];

export function trackLink(request: IncomingMessage): void {
  const { socket, url } = request;
  if (!url?.startsWith('/rpc?')) return void socket.destroy();
  const tab = tabOf(request);
  links.set(tab, socket);
  socket.on('close', () => links.get(tab) === socket && links.delete(tab));
}

/** Destroys a tab's TCP connection, with no goodbye. */
export const cutLink: RequestListener = (request, response) => {
  links.get(tabOf(request))?.destroy();
  response.writeHead(204).end();
};
