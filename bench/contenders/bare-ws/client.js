// The yardstick: one JSON-RPC message to a frame, with no checks, timeouts or errors.

import { connectWith, dial, onMessage } from '../dial.js';

export function link(socket, methods) {
  let pending;
  let lastId = 0;
  const send = (message) => socket.send(JSON.stringify(message));
  onMessage(socket, (data) => {
    const { id, method, params, result } = JSON.parse(data);
    if (!method) {
      pending.get(id)(result);
      pending.delete(id);
    } else if (id) methods[method](params).then((result) => send({ jsonrpc: '2.0', id, result }));
    else methods[method](params);
  });
  return {
    call: (method, params) =>
      new Promise((resolve) => {
        (pending ??= new Map()).set(++lastId, resolve);
        send({ jsonrpc: '2.0', id: lastId, method, params });
      }),
    notify: (method, params) => send({ jsonrpc: '2.0', method, params }),
  };
}

export const connect = connectWith(link);

/** It checks no token. It shows the least that a WebSocket allows: the upgrade, and then the call. */
export async function logInAndCall(url, token, name, params) {
  const socket = await dial(url);
  return { result: await link(socket, {}).call(name, params), close: () => socket.close() };
}
