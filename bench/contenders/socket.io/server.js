import { once } from 'node:events';
import { createServer } from 'node:http';
import { Server } from 'socket.io';
import { host } from '../listen.js';

export async function serve({ methods }, { token } = {}) {
  const http = createServer();
  let newest;
  // State recovery is the nearest that it has to resume.
  const server = new Server(http, token ? { connectionStateRecovery: {} } : {});
  if (token) {
    server.use(({ handshake }, next) =>
      next(handshake.auth.token === token ? undefined : new Error('Refused')),
    );
  }
  server.on('connection', (socket) => {
    newest = socket;
    for (const [name, handler] of Object.entries(methods)) {
      socket.on(name, (params, reply) => (reply ? handler(params).then(reply) : handler(params)));
    }
  });
  await once(http.listen(0, host), 'listening');
  return {
    port: http.address().port,
    broadcast: (params) => server.emit('news', params),
    notify: (params) => newest.emit('news', params),
  };
}
