import { createORPCClient } from '@orpc/client';
import { RPCLink } from '@orpc/client/websocket';
import { dial } from '../dial.js';

async function read(items, onItem) {
  for await (const item of items) onItem(item);
}

export async function connect(url, news) {
  const websocket = await dial(url);
  const orpc = createORPCClient(new RPCLink({ websocket }));
  return {
    call: (name, params) => orpc[name](params),
    stream: async (name, params, onItem) => read(await orpc[name](params), onItem),
    listen: async () => void read(await orpc.news(), news),
    close: () => websocket.close(),
  };
}
