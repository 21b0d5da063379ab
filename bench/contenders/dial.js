// A client's socket, for the libraries that leave it to their user: `ws` in Node, or the browser's.

import WebSocket from 'isomorphic-ws';

export function dial(url) {
  const socket = new WebSocket(url);
  return new Promise((resolve, reject) => {
    socket.addEventListener('open', () => resolve(socket), { once: true });
    socket.addEventListener('error', () => reject(new Error(`Cannot reach ${url}`)), {
      once: true,
    });
  });
}

/** With `ws`, `on` spares each message the event object that `addEventListener` makes. */
export function onMessage(socket, listener) {
  if (socket.on) socket.on('message', listener);
  else socket.addEventListener('message', ({ data }) => listener(data));
}

/** The `connect` of a library that is the same at both ends, given its `link(socket, methods)`. */
export const connectWith = (link) => async (url, news) => {
  const socket = await dial(url);
  return { ...link(socket, { news }), close: () => socket.close() };
};
