import { Server } from 'rpc-websockets';
import { host } from '../listen.js';

export async function serve({ methods }, { token } = {}) {
  const server = new Server({ host, port: 0 });
  for (const [name, handler] of Object.entries(methods)) {
    const method = server.register(name, handler);
    if (token) method.protected();
  }
  if (token) server.setAuth((given) => given.token === token);
  server.event('news');
  await new Promise((resolve) => server.on('listening', resolve));
  return { port: server.wss.address().port, broadcast: (params) => server.emit('news', params) };
}
