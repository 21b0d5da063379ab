import { createTRPCClient, createWSClient, wsLink } from '@trpc/client';
import WebSocket from 'isomorphic-ws';

// Node 20 lacks the global that tRPC looks for.
globalThis.WebSocket ??= WebSocket;

export async function connect(url, news) {
  let client;
  await new Promise((onOpen) => (client = createWSClient({ url, onOpen })));
  const trpc = createTRPCClient({ links: [wsLink({ client })] });
  return {
    call: (name, params) => trpc[name].query(params),
    stream: (name, params, onData) =>
      new Promise((onComplete, onError) =>
        trpc[name].subscribe(params, { onData, onComplete, onError }),
      ),
    listen: () =>
      new Promise((onStarted, onError) =>
        trpc.news.subscribe(undefined, { onData: news, onStarted, onError }),
      ),
    close: () => client.close(),
  };
}

export async function logInAndCall(url, token, name, params) {
  const client = createWSClient({ url, connectionParams: { token } });
  const trpc = createTRPCClient({ links: [wsLink({ client })] });
  return { result: await trpc[name].query(params), close: () => client.close() };
}
