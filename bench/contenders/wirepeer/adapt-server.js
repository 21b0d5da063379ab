// Puts the server of any build of wirepeer into the contenders' shape.

import { withValues } from './adapt-client.js';
import { serveFanOut } from './fan-out.js';

export const adaptServe =
  (build, serve) =>
  async ({ methods, streams }, { token, ...options } = {}) => {
    if (options.fanOut) return serveFanOut(serve, methods, options);
    const server = await serve({
      ...withValues(build, options),
      ...(token && { login: (given) => given === token }),
      port: 0,
      methods: { ...methods, ...streams },
    });
    let newest;
    server.on('connection', (peer) => (newest = peer));
    return {
      port: server.port,
      broadcast: (params) => server.broadcast('news', params),
      notify: (params) => newest.notify('news', params),
      close: (settings) => server.close(settings),
    };
  };
