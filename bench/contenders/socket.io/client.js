import { io } from 'socket.io-client';

export async function connect(url, news) {
  // Straight to WebSocket, which spares it the long-polling that it starts with.
  const socket = io(url, { transports: ['websocket'], forceNew: true }).on('news', news);
  await new Promise((resolve) => socket.once('connect', resolve));
  return {
    call: (name, params) => socket.emitWithAck(name, params),
    notify: (name, params) => socket.emit(name, params),
    close: () => socket.disconnect(),
  };
}

export async function logInAndCall(url, token, name, params) {
  const socket = io(url, { transports: ['websocket'], forceNew: true, auth: { token } });
  return { result: await socket.emitWithAck(name, params), close: () => socket.disconnect() };
}
